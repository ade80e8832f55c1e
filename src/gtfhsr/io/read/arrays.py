"""Arrays in memory as Rasters."""

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.checks import check_real
from gtfhsr.io.raster import Bands, Grid, Raster
from gtfhsr.io.storage.stored import StoredImage


def from_array(array: np.ndarray, name: str, grid: Grid = Grid(), bands: Bands = Bands()) -> Raster:  # noqa: B008
    """Wrap a (rows, cols, bands) or (rows, cols) array without copying it. Masked values read as NaN."""
    array = np.asanyarray(array)
    if array.ndim not in (2, 3):
        raise InputError(f"{name} has {array.ndim} axes. Give an array of shape (rows, cols, bands).")
    check_real(name, array.dtype)
    axes = "rcb"[: array.ndim]
    return StoredImage(name, array, array.shape, axes, lambda _: bands, grid=grid).raster(axes)
