"""The cubes that stand for the truth: the demo scene, or the user's files."""

import hashlib
import importlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.preparation import Preparation, Window
from gtfhsr.evaluate.experiment.real_scale import RealScale
from gtfhsr.evaluate.landscape import generated_scene
from gtfhsr.io.raster import Bands, Raster
from gtfhsr.io.read.reading import open_raster
from gtfhsr.runtime.cached import cached_property
from gtfhsr.runtime.extras import install_advice
from gtfhsr.runtime.limits import check_memory

LEAST_SIDE = 3  # pixels of the degraded cube
_DEMO_SIDE = 144
_WORKING_COPIES = 6  # of one cube, while it is fused and scored
_INDIAN_PINES_CREDIT = (
    "Indian Pines: M. F. Baumgardner, L. L. Biehl and D. A. Landgrebe (2015), Purdue University Research "
    "Repository, doi:10.4231/R7RX991C, CC BY 3.0."
)


@dataclass(frozen=True, eq=False)
class Reference:
    name: str
    cube: np.ndarray  # float32, with a maximum of 1 and no NaN
    wavelengths: np.ndarray | None
    srf: np.ndarray | None  # that simulates the MSI, unless there is a real one
    origin: str = ""  # what must be said wherever the scene is shown
    files: tuple[Path, ...] = ()
    msi: np.ndarray | None = None  # a second sensor's image on the cube's pixels
    number: int = 1  # among the study's references
    real_scale: RealScale | None = None  # of a real pair; one of its references holds it

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.cube).data).hexdigest()

    @property
    def msi_bands(self) -> int:
        return len(self.srf) if self.srf is not None else np.atleast_3d(np.asarray(self.msi)).shape[2]


def load_references(
    files: Sequence[str], preparation: Preparation, ratio: int, axes: str | None = None
) -> list[Reference]:
    """One for each file and each crop, or for each crop of the demo scene if no file is given."""
    sources = [(open_raster(file, axes), "") for file in dict.fromkeys(files)] or [_demo_scene()]
    references: list[Reference] = []
    for raster, origin in sources:
        for name, window in _windows(raster, preparation, ratio):
            size = 4 * raster.shape[2] * len(window[0]) * len(window[1])
            held = sum(reference.cube.nbytes for reference in references)
            check_memory(held + _WORKING_COPIES * size, f"An experiment on {name}", "Give a smaller --crop.")
            cube = raster.read(*(slice(span.start, span.stop) for span in window))
            try:
                prepared = preparation.applied(cube, raster.bands)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
            references.append(Reference(name, *prepared, origin, raster.files, number=len(references) + 1))
    return references


def _windows(raster: Raster, preparation: Preparation, ratio: int) -> Iterator[tuple[str, Window]]:
    """Each crop, trimmed to whole HSI pixels, and its name."""
    rows, cols = raster.shape[:2]
    for down, across in dict.fromkeys(preparation.crops) or [(range(rows), range(cols))]:
        where = f"{down.start}:{down.stop},{across.start}:{across.stop}"
        name = f"{raster.name} ({where})" if preparation.crops else raster.name
        if down.stop > rows or across.stop > cols:
            raise InputError(f"{raster.name} has {rows} × {cols} pixels, and no {where}. Change --crop.")
        if min(len(down), len(across)) < LEAST_SIDE * ratio:
            raise InputError(
                f"{name} has {len(down)} × {len(across)} pixels, and ratio {ratio} needs {LEAST_SIDE * ratio} a side. "
                "Give a larger cube or a smaller --ratio."
            )
        yield name, (down[: len(down) // ratio * ratio], across[: len(across) // ratio * ratio])


def _demo_scene() -> tuple[Raster, str]:
    try:
        dataset = importlib.import_module("tensorly.datasets").load_indian_pines()
    except ImportError:
        name, origin = (
            "generated scene",
            f"The scene is generated. The extra demo has a real one. {install_advice('demo')}",
        )
        cube, wavelengths = generated_scene(_DEMO_SIDE, _DEMO_SIDE, 200)
    else:
        name, origin = "Indian Pines", _INDIAN_PINES_CREDIT
        cube, wavelengths = np.asarray(dataset.tensor, np.float32)[:_DEMO_SIDE, :_DEMO_SIDE], dataset.ticks[1]
    bands = Bands(tuple(wavelengths))
    return Raster(name, cube.shape, lambda rows, cols: cube[rows, cols].copy(), bands=bands), origin
