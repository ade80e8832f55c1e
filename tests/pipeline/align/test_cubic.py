"""Our cubic convolution between map grids, with GDAL's warper as its oracle."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform
from scipy.ndimage import binary_erosion

from gtfhsr.io.location.warp import projected, resample
from gtfhsr.io.raster import Grid
from gtfhsr.pipeline.align.cubic import cubic_with_gaps, source_positions

from files import NORTH, UTM, WEST, grid

SOURCE, SHAPE = Grid(tuple(grid(10))[:6], UTM), (70, 60)


def holed(seed):
    rng = np.random.default_rng(seed)
    image = rng.random((50, 45, 3), np.float32)
    image[10:17, 20:31] = image[30:32, :, 1] = np.nan
    image[rng.random(image.shape) < 0.003] = np.nan
    return image


@given(st.integers(0, 99), st.floats(0.96, 2), st.floats(-30, 30))
def test_values_and_gaps_are_gdals(seed, scale, angle):
    image = holed(seed)
    cos, sin = 10 / scale * np.cos(np.radians(angle)), 10 / scale * np.sin(np.radians(angle))
    target = Grid((cos, -sin, WEST - 41.3, -sin, -cos, NORTH + 27.7), UTM)
    positions = source_positions(slice(0, SHAPE[0]), slice(0, SHAPE[1]), target, SOURCE, image.shape)
    found, expected = cubic_with_gaps(image, positions), resample(image, SOURCE, target, SHAPE, (scale, scale))

    is_tie = (abs(positions % 1 - 0.5) < 1e-4).any(2) | (abs(positions - positions.round()) < 1e-4).any(2)
    np.testing.assert_array_equal(np.isnan(found)[~is_tie], np.isnan(expected)[~is_tie])
    inner = ((positions > 1) & (positions < np.subtract(image.shape[:2], 2))).all(2) & ~is_tie
    np.testing.assert_allclose(found[inner], expected[inner], atol=1e-4)  # at the border ours mirrors


@pytest.mark.parametrize(("crs", "pixel"), [("EPSG:32632", 10), ("EPSG:4326", 1e-4)])
def test_positions_are_the_projections_in_any_window(crs, pixel):
    (west,), (north,) = transform(UTM, crs, [WEST], [NORTH])
    target = Grid(tuple(grid(pixel, west, north))[:6], crs)
    whole = source_positions(slice(0, 300), slice(0, 200), target, SOURCE, (300, 300))
    exact = projected(np.indices((300, 200))[::-1].reshape(2, -1) + 0.5, target, SOURCE)[::-1] - 0.5
    np.testing.assert_allclose(whole, exact.T.reshape(whole.shape), atol=2e-3)
    window = slice(37, 128), slice(16, 17)
    np.testing.assert_allclose(source_positions(*window, target, SOURCE, (300, 300)), whole[window], atol=1e-9)


@pytest.mark.parametrize("are_shared", [False, True])
def test_the_warper_keeps_each_bands_gaps(are_shared):
    image, target = holed(0), Grid(tuple(grid(10, WEST + 2, NORTH - 2))[:6], UTM)
    image[np.isnan(image).any(2) & are_shared] = np.nan
    moved = resample(image, SOURCE, target, image.shape[:2], (1, 1), "lanczos")
    far_from_gaps = binary_erosion(~np.isnan(image), np.ones((7, 7, 1)))
    assert np.isnan(moved[np.isnan(image)]).all() and not np.isnan(moved[far_from_gaps]).any()


def test_the_warper_leaves_the_warning_filters_of_other_threads_alone(monkeypatch):
    image, target = holed(0), Grid(tuple(grid(20))[:6], UTM)
    resample(image, SOURCE, target, (20, 20), (0.5, 0.5))  # imports may change them
    monkeypatch.setattr(warnings, "simplefilter", lambda *_, **__: pytest.fail("It changed the filters."))
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda _: resample(image, SOURCE, target, (20, 20), (0.5, 0.5)), range(2))
    monkeypatch.undo()
    np.testing.assert_array_equal(one, other)
