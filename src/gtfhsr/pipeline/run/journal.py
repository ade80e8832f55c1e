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
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.write.staging import write_text
from gtfhsr.ops.images.fields import Field

_VERSION = 2
_SAMPLES, _SAMPLE_BYTES = 8, 4096


class CannotResume(Exception):
    """Its text is the reason."""


class Done(NamedTuple):
    """One finished tile."""

    tile: int
    clipped: int = 0
    has_data: int = 1
    thumbnail: Any = None  # for the report. The journal does not keep it


@dataclass(frozen=True)
class State:
    fingerprint: str
    side: int
    calibration: Calibration
    scale: float | None
    warnings: list[str]
    corrections: Corrections = dataclasses.field(default_factory=Corrections)  # version 1 has none


class Journal:
    def __init__(self, folder: Path) -> None:
        self._state, self._log = folder / "state.json", folder / "done.log"

    def begin(self, state: State) -> None:
        found = {name: field for name, field in vars(state.corrections).items() if field is not None}
        for name, field in found.items():
            np.save(self._field_file(name), field.knots)
            flush_to_disk(self._field_file(name))
        calibration = json.loads(to_json(state.calibration))
        write_text(self._log, "")
        write_text(
            self._state,
            json.dumps({"version": _VERSION, **vars(state), "calibration": calibration, "corrections": [*found]}),
        )

    def earlier(self, fingerprint: str) -> State:
        """The state of an interrupted run of the same job. If there is none, `CannotResume` says why."""
        try:
            stored = json.loads(self._state.read_bytes())
            if stored.pop("version") not in (1, _VERSION):
                raise CannotResume("a later release of gtfhsr began it")
            if stored["fingerprint"] != fingerprint:
                raise CannotResume("an input file or an option has changed")
            names = [name for name in vars(Corrections()) if name in stored.get("corrections", ())]
            fields = {name: Field(np.load(self._field_file(name), allow_pickle=False)) for name in names}
            calibration = from_json(json.dumps(stored["calibration"]))
            return State(**{**stored, "calibration": calibration, "corrections": Corrections(**fields)})
        except CannotResume:
            raise
        except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise CannotResume("its saved state is damaged") from error

    def _field_file(self, name: str) -> Path:
        return self._state.with_name(f"{name}.field.npy")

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
