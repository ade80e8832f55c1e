"""Scores of a cube's file: against a reference, or against the two images that it was made from."""

import math

import numpy as np

from gtfhsr.errors import InputError, prefix_errors, warn
from gtfhsr.evaluate.scores import consistency
from gtfhsr.evaluate.windows import calibrated_tiling, pair_of
from gtfhsr.io.location.warp import projected
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.io.read.band_choice import take_bands
from gtfhsr.io.read.provenance import recorded_ratio
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import Crop, read
from gtfhsr.pipeline.options import Options
from gtfhsr.runtime.limits import check_memory

_SIDE = 1024  # MSI pixels of the window on which a larger scene is held against its inputs


def matched_cubes(reference: Raster, cube: Raster) -> tuple[np.ndarray, np.ndarray]:
    """The reference where the cube lies, and the cube."""
    with prefix_errors(cube.name, reference.name):
        reference = _in_bands_of(cube, reference)
        row, col = _corner_on(cube, reference.grid, reference.shape)
        if None not in (cube.bands.wavelengths, reference.bands.wavelengths) and not np.allclose(
            np.array(cube.bands.wavelengths), np.array(reference.bands.wavelengths), atol=1
        ):
            raise InputError("their wavelengths differ. Give two cubes with the same bands, in the same order.")
        check_memory(14 * int(np.prod(cube.shape)), "Scoring", "Crop both cubes.")
    if cube.shape != reference.shape:
        warn(f"{cube.name} covers only {cube.shape[0]} × {cube.shape[1]} pixels of the reference. Those are scored.")
    window = Crop(reference, range(row, row + cube.shape[0]), range(col, col + cube.shape[1]), cube.grid)
    return read(window), cube.read()


def ergas_ratio(cube: Raster, scene: Scene | None) -> float | None:
    """That of the pair's grids, or else the one that the cube's file records."""
    ratio = math.sqrt(math.prod(scene.ratio)) if scene else recorded_ratio(cube)
    if ratio is None:
        warn(f"{cube.name} does not record its ratio, so ERGAS is left out. Give --ratio, or --hsi and --msi.")
    return ratio


def explained(cube: Raster, scene: Scene, options: Options) -> dict[str, float]:
    """The pair's agreement, and how well the cube explains each image."""
    with prefix_errors(cube.name):
        if _corner_on(cube, scene.msi.grid, scene.shape) != (0, 0) or cube.shape != scene.shape:
            raise InputError(
                f"it has shape {cube.shape}, and these inputs give {scene.shape}. Give the pair that it was made "
                "from, and a cube made without --bounds and --bands."
            )
    tiling = calibrated_tiling(scene, options, _SIDE)
    index, inputs = next((n, found) for n in tiling.from_the_middle() if (found := tiling.read(n)) is not None)
    rows, cols = (slice(span.fine.start, span.fine.stop) for span in tiling.tile(index))
    if len(tiling) > 1:
        warn(f"The scene is large: rows {rows.start}:{rows.stop} and columns {cols.start}:{cols.stop} stand for it.")
    fit = consistency(cube.read(rows, cols), pair_of(tiling, index, inputs))
    return {"agreement": tiling.calibration.agreement, **fit}


def _in_bands_of(cube: Raster, reference: Raster) -> Raster:
    """For a cube that has only some of the reference's wavelengths."""
    wanted, offered = cube.bands.wavelengths, reference.bands.wavelengths
    if wanted is None or offered is None or len(wanted) >= len(offered):
        return reference
    return take_bands(reference, abs(np.subtract.outer(wanted, offered)).argmin(1).tolist())


def _corner_on(cube: Raster, grid: Grid, shape: tuple[int, int, int]) -> tuple[int, int]:
    corners = np.array([[0, cube.shape[1]], [0, cube.shape[0]]], float)
    located = cube.grid.transform is not None and grid.transform is not None
    at = projected(corners, cube.grid, grid) if located else corners
    col, row = np.round(at[:, 0]).astype(int).tolist()
    if not np.allclose(at - corners, [[col], [row]], atol=0.01):
        raise InputError("the grids differ. Resample one to the other's.")
    if (
        cube.shape[2] != shape[2]
        or min(row, col) < 0
        or row + cube.shape[0] > shape[0]
        or col + cube.shape[1] > shape[1]
    ):
        raise InputError(
            f"a cube of shape {cube.shape}, whose grid starts at row {row} and column {col} of the other's, does not "
            f"fit within {shape}. Give two of the same ground and bands."
        )
    return row, col
