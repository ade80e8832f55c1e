"""Two plain arrays as a scene. They cover the same ground, and keep their precision."""

import functools
import os
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.io.storage.encoding import HUGE, USUAL_FILLS
from gtfhsr.ops.checks import real_array
from gtfhsr.ops.sensors.ratio import corner_offset, ratio_of
from gtfhsr.ops.stencil import working_type
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import Crop


def scene_of_arrays(hsi: Any, msi: Any, ratio: tuple[int, int] | None = None) -> Scene:
    """Check the shapes, and read no pixel. The ratio follows from them unless it is given."""
    if isinstance(hsi, str | os.PathLike) or isinstance(msi, str | os.PathLike):
        raise InputError("An image is given by name, not as an array. For files use gtfhsr.fuse_files or gtfhsr.read.")
    hsi, msi = real_array(hsi, "HSI"), real_array(msi, "MSI")
    if hsi.ndim == 2 and msi.ndim == 3:
        raise InputError(
            "The HSI has one band and the MSI many: they look swapped. Give the hyperspectral image first."
        )
    if hsi.ndim != 3 or msi.ndim not in (2, 3):
        raise InputError(f"The HSI has shape {hsi.shape} and the MSI {msi.shape}. Give each as (rows, cols, bands).")
    msi = np.atleast_3d(msi)
    ratio, dtype = ratio or ratio_of(hsi.shape, msi.shape), working_type(hsi)
    return Scene(_whole(hsi, "The HSI", dtype), _whole(msi, "the MSI", dtype), ratio, corner_offset(ratio))


def _whole(image: np.ndarray, name: str, dtype: type) -> Crop:
    raster = Raster(name, image.shape, functools.partial(_read, image, name, dtype))
    return Crop(raster, range(image.shape[0]), range(image.shape[1]), Grid())


def _read(image: np.ndarray, name: str, dtype: type, rows: slice, cols: slice) -> np.ndarray:
    """Give a window that nobody may write to, with NaN for the values that files use as fill."""
    with np.errstate(over="ignore"):
        window: np.ndarray = image[rows, cols].astype(dtype, copy=False)
    if image.dtype.kind not in "if":
        return window
    low, high = np.fmin.reduce(window, None), np.fmax.reduce(window, None)
    if np.isinf(image[rows, cols] if np.isinf([low, high]).any() else 0).any():
        raise InputError(f"The {name[4:]} holds infinite values. Replace them with NaN, which marks missing data.")
    if low <= max(USUAL_FILLS) or high >= HUGE:
        fills = np.isin(window, USUAL_FILLS) | (abs(window) >= HUGE)
        if fills.any() and not (abs(window[~fills]) >= HUGE / 1e3).any():  # else they are the data, in odd units
            warn(f"The {name[4:]} holds the value {window[fills][0]:g}. It is taken to mark missing data, as NaN does.")
            return np.where(fills, np.nan, window)
    return window
