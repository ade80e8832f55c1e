"""The finished runs of an experiment, from which it resumes. Each file is named by a hash of its inputs."""

import contextlib
import dataclasses
import hashlib
import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.evaluate.report.figures import Portrait
from gtfhsr.io.write.staging import write_bytes
from gtfhsr.methods.result import Iteration
from gtfhsr.version import __version__

_VERSION = 1
_FOLDER = ".gtfhsr-experiment.partial"


@dataclass(frozen=True, eq=False)
class Run:
    """What is kept of a trial. Only those that the figures show have more than `figures`."""

    figures: dict[str, float]
    portrait: Portrait | None = None
    history: tuple[Iteration, ...] = ()
    core: np.ndarray | None = None


class Journal:
    """A run of another release, or a damaged one, is not found, and so is made again."""

    def __init__(self, output: Path) -> None:
        self._folder = output / _FOLDER

    @property
    def is_begun(self) -> bool:
        return self._folder.is_dir()

    def find(self, key: str) -> Run | None:
        try:
            with self._path(key).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return _unpack(dict(stored))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def add(self, key: str, run: Run) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **_pack(run))
        self._folder.mkdir(exist_ok=True)
        write_bytes(self._path(key), buffer.getvalue())

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            for path in [*self._folder.glob("*.npz"), *self._folder.glob(".gtfhsr-*.partial")]:
                path.unlink()
            self._folder.rmdir()

    def _path(self, key: str) -> Path:
        digest = hashlib.sha256(f"{_VERSION} {__version__} {key}".encode(errors="replace")).hexdigest()
        return self._folder / f"{digest[:32]}.npz"


def _pack(run: Run) -> dict[str, Any]:
    arrays: dict[str, Any] = {"version": _VERSION, "names": list(run.figures), "values": list(run.figures.values())}
    arrays["history"] = [dataclasses.astuple(step) for step in run.history]
    if run.core is not None:
        arrays["core"] = run.core
    if run.portrait is not None:
        spectra = run.portrait.spectra
        arrays |= vars(run.portrait) | {"pixels": list(spectra), "spectra": list(spectra.values())}
    return arrays


def _unpack(arrays: dict[str, np.ndarray]) -> Run:
    portrait = None
    if "picture" in arrays:
        spectra = {(row, col): spectrum for (row, col), spectrum in zip(arrays["pixels"].tolist(), arrays["spectra"])}
        portrait = Portrait(arrays["picture"], spectra, arrays["angles"], arrays["band_psnr"])
    history = tuple(Iteration(int(number), *rest) for number, *rest in arrays["history"].tolist())
    return Run(dict(zip(arrays["names"].tolist(), arrays["values"].tolist())), portrait, history, arrays.get("core"))
