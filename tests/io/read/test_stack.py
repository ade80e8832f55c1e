import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gtfhsr.errors import FusionWarning
from gtfhsr.io.raster import CLOUD, SATURATED, Bands, Grid, Raster
from gtfhsr.io.read.masks import without_masked
from gtfhsr.io.read.several.stack import stack


class Windows:
    def __init__(self, array):
        self.array = array

    def __call__(self, rows, cols):
        return self.array[rows, cols].copy()


def band(values, pixel, bits=None, west=0, edges=(400, 500)):
    values = np.float32(values)[..., None]
    grid = Grid((pixel, 0, west, 0, -pixel, 0))
    raster = Raster(f"{pixel} m", values.shape, Windows(values), grid, Bands(edges=(edges,)), (Path(f"{pixel}.tif"),))
    return raster if bits is None else replace(raster, masks=("cloud",), mask_reader=Windows(np.uint8(bits)[..., None]))


@pytest.mark.parametrize(("pixel", "west"), [(20, 5), (25, 0), (10, 5)])
def test_only_grids_that_do_not_nest_get_a_warning(pixel, west):
    fine = band(np.ones((12, 12)), 10)
    assert stack([fine, band(np.ones((2, 2)), 60, west=-10, edges=(7, 8))]).bands.edges == ((400, 500), (7, 8))
    with pytest.warns(FusionWarning, match="Interpolated"):
        stack([fine, band(np.ones((6, 6)), pixel, west=west)])


@pytest.mark.parametrize("seed", range(5))
def test_masking_the_stack_blanks_what_blank_band_files_would(seed):
    rng = np.random.default_rng(seed)
    bits = [rng.choice([0, CLOUD, SATURATED], (n, n), p=[0.9, 0.05, 0.05]) for n in (12, 6, 4)]
    bands = [band(rng.random(b.shape), 120 // len(b), b) for b in bits]
    expected = stack([without_masked(raster) for raster in bands]).read()
    clouds = stack([band(b == CLOUD, 120 // len(b)) for b in bits]).read().any(2)
    expected[clouds] = np.nan

    masked = pickle.loads(pickle.dumps(without_masked(stack(bands))))
    assert_array_equal(masked.read(), expected)
    assert_array_equal(masked.read(slice(3, 8), slice(5, 6)), expected[3:8, 5:6])
    assert_array_equal(masked.mask_reader(slice(0, 12), slice(0, 12))[..., 0] & CLOUD, CLOUD * clouds)
    assert np.isfinite(stack(bands).read()).all()


@pytest.mark.parametrize("size", [2, 3, 6])
def test_pixels_that_nest_are_repeated(size):
    coarse = np.random.default_rng(size).random((12 // size, 12 // size), "f4")
    coarse[0, 0] = np.nan
    expected = np.full((12, 12), np.nan, "f4")
    expected[:, 1:] = coarse.repeat(size, 0).repeat(size, 1)[:, :-1]

    stacked = stack([band(np.ones((12, 12)), 10), band(coarse, 10 * size, west=10)])
    assert_array_equal(stacked.read()[..., 1], expected)
    assert_array_equal(stacked.read(slice(3, 8), slice(5, 10))[..., 1], expected[3:8, 5:10])
