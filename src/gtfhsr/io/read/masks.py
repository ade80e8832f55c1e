"""Leaving out what an image's masks mark."""

from dataclasses import replace
from functools import partial

import numpy as np

from gtfhsr.io.raster import Raster


def without_masked(raster: Raster) -> Raster:
    """The raster with NaN wherever its masks have a bit. Its `mask_reader` still tells why."""
    return replace(raster, reader=partial(_read_unmasked, raster)) if raster.mask_reader else raster


def _read_unmasked(raster: Raster, rows: slice, cols: slice) -> np.ndarray:
    assert raster.mask_reader
    values, bits = raster.reader(rows, cols), raster.mask_reader(rows, cols)
    if bits.any():
        values[bits[..., 0] != 0 if bits.shape[2] == 1 else bits != 0] = np.nan
    return values
