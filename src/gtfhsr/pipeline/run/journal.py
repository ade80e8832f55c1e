"""What a killed run leaves in its work folder, so that the same command can carry on."""

import dataclasses
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration, from_json, to_json
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.write.staging import write_text
from gtfhsr.ops.images.fields import Field
from gtfhsr.version import __version__

_VERSION = 3
_LINE = re.compile(r"^(\d+) (\d+) ([01])(?: ([01]\.\d+))? done$", re.MULTILINE)  # versions 1 and 2 have no share


class CannotResume(Exception):
    """Its text is the reason."""


class Done(NamedTuple):
    """One finished tile."""

    tile: int
    clipped: int = 0
    has_data: int = 1
    coded_share: float = 0.0
    thumbnail: Any = None  # for the report. The journal does not keep it


@dataclass(frozen=True)
class State:
    fingerprint: str
    side: int
    calibration: Calibration
    scale: float | None
    warnings: list[str]
    corrections: Corrections = dataclasses.field(default_factory=Corrections)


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
            json.dumps(
                {
                    "version": _VERSION,
                    "release": __version__,
                    **vars(state),
                    "calibration": calibration,
                    "corrections": [*found],
                }
            ),
        )

    def earlier(self, fingerprint: str) -> State:
        """The state of an interrupted run of the same job. If there is none, `CannotResume` says why."""
        try:
            stored = json.loads(self._state.read_bytes())
            # The estimator changes with each release, and one cube must not mix two. Versions 1 and 2 name none.
            version, release = stored.pop("version"), stored.pop("release", "0.2 or earlier")
            if (version, release) != (_VERSION, __version__):
                raise CannotResume(f"release {release} of gtfhsr began it, whose tiles would differ from this one's")
            if stored["fingerprint"] != fingerprint:
                raise CannotResume("an input file or an option has changed")
            names = [name for name in vars(Corrections()) if name in stored["corrections"]]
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
        done = [
            Done(int(tile), int(clipped), int(data), float(share or 0))
            for tile, clipped, data, share in _LINE.findall(text)
        ]
        return {tile.tile: tile for tile in done}

    def record(self, done: Done) -> None:
        """Call once the tile is on disk. The line starts and ends with marks, so that a torn one is ignored."""
        with self._log.open("a") as log:
            log.write(f"\n{done.tile} {done.clipped} {done.has_data} {done.coded_share:.4f} done")
