"""What a killed run leaves in its work folder, so that the same command can carry on."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration, from_json, to_json
from gtfhsr.io.write.staging import write_text

_VERSION = 1
_SAMPLES, _SAMPLE_BYTES = 8, 4096


class Done(NamedTuple):
    """One finished tile."""

    tile: int
    clipped: int = 0
    has_data: int = 1


@dataclass(frozen=True)
class State:
    fingerprint: str
    side: int
    calibration: Calibration
    scale: float | None
    warnings: list[str]


class Journal:
    def __init__(self, folder: Path) -> None:
        self._state, self._log = folder / "state.json", folder / "done.log"

    def begin(self, state: State) -> None:
        fields = {"version": _VERSION, **vars(state), "calibration": json.loads(to_json(state.calibration))}
        write_text(self._log, "")
        write_text(self._state, json.dumps(fields))

    def earlier(self, fingerprint: str) -> State | None:
        """The state of an interrupted run of the same job."""
        try:
            fields = json.loads(self._state.read_bytes())
            if fields.pop("version") != _VERSION or fields["fingerprint"] != fingerprint:
                return None
            return State(**{**fields, "calibration": from_json(json.dumps(fields["calibration"]))})
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def finished(self) -> dict[int, Done]:
        text = self._log.read_text(errors="replace") if self._log.exists() else ""
        lines = [line.split() for line in text.split("\n")]
        done = [Done(*map(int, line[:3])) for line in lines if line[3:] == ["done"] and "".join(line[:3]).isdecimal()]
        return {tile.tile: tile for tile in done}

    def record(self, done: Done) -> None:
        """Call once the tile is on disk. The line starts and ends with marks, so that a torn one is ignored."""
        with self._log.open("a") as log:
            log.write(f"\n{done.tile} {done.clipped} {done.has_data} done")


def fingerprint(files: Iterable[Path], *settings: Any) -> str:
    """A digest that changes with any of the files, or any of the settings.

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
    return np.asarray(value, np.float32).tolist()
