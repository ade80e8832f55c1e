"""Compiled kernels on disk.

Numba's own cache raises where nothing is writable, ignores a read-only install, and keeps an index that
concurrent jobs race on. Here each kernel, signature and CPU has one checksummed file, written by
rename. Every folder is searched, and the first writable one is filled.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys

_INSTALL_FOLDER = Path(__file__).parents[1] / "kernels" / "__pycache__"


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
def _source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


class KernelCache(NullCache):
    """The two methods that a Numba dispatcher calls on its cache."""

    def __init__(self, function: Callable[..., Any], flags: str) -> None:
        self._function = function
        self._flags = flags

    def _file_name(self, signature: Any, codegen: Any) -> str:
        source = _source_digest(self._function.__code__.co_filename)
        versions = sys.version_info[:2], numba.__version__, np.__version__
        key = repr((source, self._flags, versions, signature, codegen.magic_tuple()))
        return f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._file_name(sig, target_context.codegen())
        for folder in folders():
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                # Loading needs Numba's allocator, not the compiler that `refresh` would import.
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        folder = writable_folder()
        if folder is None or cres.library.has_dynamic_globals:
            return
        payload = serialize.dumps(cres._reduce())
        target = folder / self._file_name(sig, cres.codegen)
        draft = target.with_suffix(f".{os.urandom(8).hex()}")
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(target)
        except OSError:  # a full disk costs a compile next time, no more
            draft.unlink(missing_ok=True)
