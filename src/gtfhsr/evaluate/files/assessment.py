"""Scores of a cube's file: against a reference, or against the two images that it was made from."""

import dataclasses
import math
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, prefix_errors, warn
from gtfhsr.evaluate.scores import consistency
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.evaluate.windows import calibrated_tiling, pair_of
from gtfhsr.io.location.warp import projected
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.io.read.band_choice import candidates_of, chosen_indices, take_bands
from gtfhsr.io.read.description import extent_of
from gtfhsr.io.read.provenance import recorded_ratio
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import Crop, read
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.subset import choose
from gtfhsr.runtime.limits import check_memory

_SIDE = 1024  # MSI pixels of the window on which a larger scene is held against its inputs
_SAME_NM = 1  # by which two files may differ on one band's wavelength
_NEGLIGIBLE_RESPONSE = 1e-3  # the share of an MSI band's response that may lie in bands that the cube lacks


def matched_cubes(reference: Raster, cube: Raster, bands: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The reference where the cube lies and in its bands, and the cube."""
    with prefix_errors(cube.name, reference.name):
        row, col = _corner_on(cube, reference.grid, reference.shape)
        if (chosen := _bands_within(cube, reference, bands)) != list(range(reference.shape[2])):
            reference = take_bands(reference, chosen)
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
    """The pair's agreement, and how well the cube explains each image where it lies, and in the bands that it has."""
    with prefix_errors(cube.name):
        bands = _bands_within(cube, scene.hsi.source, options.bands, is_input=True)
        _corner_on(cube, scene.msi.grid, scene.shape)
        if cube.shape[:2] != scene.shape[:2]:  # calibrate on the context that `fuse --bounds` took
            if cube.grid.transform is None or scene.msi.grid.transform is None:
                raise InputError(
                    f"it has shape {cube.shape}, these inputs give {scene.shape}, and no map grid says where it lies. "
                    "Give the pair that it was made from."
                )
            scene = choose(scene, dataclasses.replace(options, bounds=extent_of(cube.grid, cube.shape)))[0]
        corner = _corner_on(cube, scene.msi.grid, scene.shape)
    tiling = calibrated_tiling(scene, options, _SIDE)

    def shared(index: int) -> list[range]:
        """Return the scene's rows and columns that both the cube and this tile have."""
        spans = zip(tiling.tile(index), corner, cube.shape)
        return [range(max(span.fine.start, at), min(span.fine.stop, at + size)) for span, at, size in spans]

    by_overlap = sorted(tiling.from_the_middle(), key=lambda n: -math.prod(min(len(s), _SIDE) for s in shared(n)))
    readable = ((n, found) for n in by_overlap if all(shared(n)) and (found := tiling.read(n)) is not None)
    if (chosen := next(readable, None)) is None:
        raise InputError(f"{scene.names[0]} has no data where {cube.name} lies. Give the pair that it was made from.")
    pair, window = pair_of(tiling, *chosen), shared(chosen[0])
    rows, cols = (slice(span.start - at, span.stop - at) for span, at in zip(window, corner))
    if tuple(map(len, window)) != cube.shape[:2]:
        warn(f"The scene is large: rows {rows.start}:{rows.stop} and columns {cols.start}:{cols.stop} stand for it.")

    placed = np.full((*pair.msi.shape[:2], scene.shape[2]), np.nan, np.float32)
    down, across = (
        slice(s.start - t.fine.start, s.stop - t.fine.start) for s, t in zip(window, tiling.tile(chosen[0]))
    )
    placed[down, across, bands] = cube.read(rows, cols)
    return {"agreement": tiling.calibration.agreement, **consistency(placed, _judged_by(pair, bands, cube.name))}


def _judged_by(pair: CalibratedPair, bands: list[int], name: str) -> CalibratedPair:
    """Leave out the MSI bands that see HSI bands which the cube lacks."""
    weights = abs(pair.calibration.srf)
    unseen = np.delete(weights, bands, 1).sum(1) > _NEGLIGIBLE_RESPONSE * weights.sum(1)
    if not unseen.any():
        return pair
    warn(f"{name} lacks bands that {unseen.sum()} of the MSI's {len(unseen)} see, so it is not held against those.")
    return dataclasses.replace(pair, msi=np.where(unseen, np.nan, np.atleast_3d(pair.msi)))


def _bands_within(cube: Raster, whole: Raster, choice: Any, is_input: bool = False) -> list[int]:
    """Find which of an image's bands the cube has: those of `--bands`, or else by their wavelengths."""
    wanted, offered = cube.bands.wavelengths, whole.bands.wavelengths
    if choice is not None:
        bands = list(chosen_indices(whole.name, choice, candidates_of(whole.bands, whole.shape[2])))
    elif (
        wanted is None
        or offered is None
        or (len(wanted) == len(offered) and np.allclose(wanted, offered, atol=_SAME_NM))
    ):
        bands = list(range(whole.shape[2]))
    else:
        bands = abs(np.subtract.outer(wanted, offered)).argmin(1).tolist()
    if len(bands) != cube.shape[2]:
        raise InputError(
            f"a cube of {cube.shape[2]} bands does not fit {len(bands)} of {whole.name}. If it was made with --bands, "
            "give the same --bands."
        )
    if wanted is None or offered is None or np.allclose(wanted, np.take(offered, bands), atol=_SAME_NM):
        return bands
    if is_input and len(bands) == whole.shape[2]:  # the fusion was told other wavelengths than the file's
        return list(range(len(bands)))
    raise InputError(f"its wavelengths differ from those of {whole.name}. Give two images with the same bands.")


def _corner_on(cube: Raster, grid: Grid, shape: tuple[int, int, int]) -> tuple[int, int]:
    corners = np.array([[0, cube.shape[1]], [0, cube.shape[0]]], float)
    located = cube.grid.transform is not None and grid.transform is not None
    at = projected(corners, cube.grid, grid) if located else corners
    col, row = np.round(at[:, 0]).astype(int).tolist()
    if not np.allclose(at - corners, [[col], [row]], atol=0.01):
        raise InputError("the grids differ. Resample one to the other's.")
    if min(row, col) < 0 or row + cube.shape[0] > shape[0] or col + cube.shape[1] > shape[1]:
        raise InputError(
            f"a cube of shape {cube.shape}, whose grid starts at row {row} and column {col} of the other's, does not "
            f"fit within {shape}. Give two of the same ground."
        )
    return row, col
