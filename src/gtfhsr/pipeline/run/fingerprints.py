"""Digests that tell whether two jobs would write the same output."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.pipeline.options import Option, Options, file_named

_SAMPLES, _SAMPLE_BYTES = 8, 4096
_TABLE_BYTES = 16 << 20  # a file up to this size is known by its bytes alone


def job_fingerprint(images: Iterable[Path], options: Options, *more: Any) -> str:
    """Digest the images, the method, and every option that changes the output.

    An option at its default adds nothing, so a new one leaves earlier fingerprints as they are. The journal holds
    the release beside this, and a finished row of a batch stays finished in the next.
    """
    method = options.chosen_method()
    given = {name: _effect(option, value) for name, option, value in options.given() if option.changes_output}
    return fingerprint(images, method.name, method.settings, given, *more)


def _effect(option: Option, value: Any) -> Any:
    """Stand in for a file by what it holds, since its path changes when the folder is moved."""
    if option.file == "written":
        return True
    if option.file == "read" and (name := file_named(value)):
        path = Path(name)
        is_table = path.stat().st_size <= _TABLE_BYTES
        digest = hashlib.sha256(path.read_bytes()).hexdigest() if is_table else fingerprint([path])
        return digest, os.fspath(value).removeprefix(name)
    return value


def fingerprint(files: Iterable[Path], *settings: Any) -> str:
    """Compute a digest that changes with any of the files, or any of the settings.

    It is stored, so it must come out the same on another CPU and in a later release.
    """
    digest = hashlib.sha256()
    for path in files:
        inside = sorted(Path(folder, name) for folder, _, names in os.walk(path) for name in names)
        for file in inside or [path]:
            status = file.stat()
            digest.update(repr((file.name, status.st_size, status.st_mtime_ns)).encode())
        if path.is_file():  # the scenes of one archive can share their names, sizes and dates
            with path.open("rb") as stream:
                for number in range(_SAMPLES):
                    stream.seek(status.st_size * number // _SAMPLES)
                    digest.update(stream.read(_SAMPLE_BYTES))
    digest.update(json.dumps(settings, default=_plain, sort_keys=True).encode())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    """Without fields that are at their default, as a new one would be, and without the digits that CPUs differ in."""
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        given = {field.name: now for field, now in fields if isinstance(now, np.ndarray) or now != field.default}
        return type(value).__name__, given
    if isinstance(value, os.PathLike):
        return Path(value).name
    array = np.asarray(value)
    return array.astype(np.float32).tolist() if array.dtype.kind in "biuf" else repr(array.tolist())
