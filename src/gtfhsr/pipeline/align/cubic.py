"""Cubic convolution from one map grid to another that is no coarser, of all bands at once.

GDAL's warper gives the same, but takes twenty times as long once an image may have gaps.
"""

import numpy as np

from gtfhsr.io.location.mesh import lattice
from gtfhsr.io.location.warp import projected
from gtfhsr.io.raster import Grid
from gtfhsr.ops.images.filters import interpolated, resampled

LEAST_SCALE = 0.95  # new pixels per source pixel. Below it GDAL widens the filter against aliasing
_EXACT_EVERY = 16  # pixels. Between those a projection is straight
_NOWHERE = -1e4  # the position of a point that cannot be projected


def source_positions(rows: slice, cols: slice, target: Grid, source: Grid, shape: tuple[int, ...]) -> np.ndarray:
    """Locate a window of the target's pixels on a source of this shape, as (rows, cols, 2) of its (row, col)."""
    knots = [np.arange(part.start // _EXACT_EVERY, part.stop // _EXACT_EVERY + 2) for part in (rows, cols)]
    centres = lattice(*(_EXACT_EVERY * numbers + 0.5 for numbers in knots))
    exact = projected(centres, target, source, shape)[::-1].T.reshape(len(knots[0]), len(knots[1]), 2) - 0.5
    places = (np.arange(part.start, part.stop) / _EXACT_EVERY - first for part, (first, *_) in zip((rows, cols), knots))
    return np.nan_to_num(interpolated(np.where(np.isfinite(exact), exact, np.nan), *places), nan=_NOWHERE)


def cubic_with_gaps(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Read an image at these positions. A value is NaN where its nearest pixel is, and bilinear beside a gap."""
    values = resampled(image, positions)
    down, across = (abs(positions[..., axis] - (size - 1) / 2) > size / 2 for axis, size in enumerate(image.shape[:2]))
    values[down | across] = np.nan
    if not np.isnan(image.min()):
        return values

    last = np.subtract(image.shape[:2], 1)
    nearest = np.ravel_multi_index(tuple(np.floor(positions + 0.5).astype(int).transpose(2, 0, 1)), last + 1, "clip")
    is_rim = np.isnan(values) & ~np.isnan(image).reshape(-1, image.shape[2]).take(nearest, 0)
    is_rim[down | across] = False
    rows, cols, bands = np.unravel_index(np.flatnonzero(is_rim), is_rim.shape)
    at, sums, weights = positions[rows, cols].clip(0, last), np.zeros(len(rows)), np.zeros(len(rows))
    for step in np.ndindex(2, 2):
        corner = at.astype(int) + step
        pixels = image[(*np.minimum(corner, last).T, bands)]
        weight = np.prod(1 - abs(at - corner), 1) * ~np.isnan(pixels)
        sums, weights = sums + weight * np.nan_to_num(pixels), weights + weight
    values[rows, cols, bands] = sums / weights
    return values
