"""Compiled kernels on disk.

Numba's own cache raises where nothing is writable, ignores a read-only install, and keeps an index that
concurrent jobs race on. Here each kernel, signature and CPU has one checksummed file, written by
rename. Every folder is searched, and the first writable one is filled.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from gtfhsr.runtime.process import announce_compiling

_PACKAGE = Path(__file__).parents[1]
_INSTALL_FOLDER = _PACKAGE / "kernels" / "__pycache__"
_IMPORT_OF_COMPILED_CODE = re.compile(rb"^from gtfhsr\.(kernels|runtime(?=\.jit|\.internals))\.(\w+) import", re.M)


def folders() -> Iterator[Path]:
    """Where compiled kernels are looked for, in order."""
    if chosen := os.environ.get("GTFHSR_CACHE_DIR"):
        yield Path(chosen)
        return
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "gtfhsr"
    yield _INSTALL_FOLDER
    with contextlib.suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gtfhsr"
    if not hasattr(os, "getuid"):  # nothing would tell who owns a temporary folder
        return
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"gtfhsr-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # The files are code: never take them from a folder that someone else could have filled.
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


def writable_folder() -> Path | None:
    """The folder that newly compiled kernels go to."""
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _source_digest(path: Path) -> str:
    """Of a file, and of the files whose code is compiled into it."""
    source = path.read_bytes()
    imported = (_PACKAGE / os.fsdecode(b"%s/%s.py" % found) for found in _IMPORT_OF_COMPILED_CODE.findall(source))
    return hashlib.sha256(source + "".join(map(_source_digest, imported)).encode()).hexdigest()


class KernelFiles:
    """The files of one function. A variant is whatever else decides its machine code: the signature and the CPU."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load(self, variant: Any) -> bytes | None:
        name = self._name(variant)
        for folder in folders():
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
        announce_compiling()
        return None

    def save(self, variant: Any, payload: bytes) -> None:
        if (folder := writable_folder()) is None:
            return
        target = folder / self._name(variant)
        draft = target.with_suffix(f".{os.urandom(8).hex()}")
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(target)
        except OSError:  # a full disk costs a compile next time, no more
            draft.unlink(missing_ok=True)

    def _name(self, variant: Any) -> str:
        source = _source_digest(Path(self._function.__code__.co_filename))
        key = repr((source, sys.version_info[:2], numba.__version__, np.__version__, variant))
        return f"{self._function.__name__.lstrip('_')}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"
