"""A scene that is surveyed in parts gets one continuous field, in tiles, arrays and resumed runs alike."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import binary_erosion, map_coordinates
from troubles import noisy, pair_of, sensed, smooth, warped

import gtfhsr
from gtfhsr import FusionWarning
from gtfhsr.calibration.scene import blocks, chips, survey
from gtfhsr.pipeline.run import budget

from files import grid, read_tif, write_tif
from synthetic import block_means, psnr, scene

CUBE = scene(384, 300, 16)
INNER = np.s_[36:-36, 36:-36]


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    monkeypatch.setattr(blocks, "_MOST_SIDE", 64)
    monkeypatch.setattr(chips, "_MOST_CHIPS", 5)
    monkeypatch.setattr(survey, "_WHOLE_PIXELS", 0)


@functools.cache
def aligned():
    return gtfhsr.fuse(*pair_of(CUBE, 3)).cube


def written(folder, hsi, msi):
    return write_tif(folder / "h.tif", hsi, grid(30)), write_tif(folder / "m.tif", msi, grid(10))


@pytest.mark.parametrize(("shift", "amplitude"), [(0, 1), ((-14, 17), 4)])
def test_one_field_in_tiles_and_in_arrays(tmp_path, shift, amplitude):
    flow = np.add(shift, amplitude * smooth(CUBE.shape, 60, 2))
    pair = pair_of(CUBE, 3, warped(CUBE, flow))
    whole = gtfhsr.fuse(*pair)
    errors = whole.displacement + whole.calibration.shift - block_means(flow, 3)
    assert np.sqrt(np.mean(errors[12:-12, 12:-12] ** 2)) < 0.06

    outcome = gtfhsr.fuse_files(*written(tmp_path, *pair), tmp_path / "out.tif")
    assert outcome.tiles == 9 and " m on average" in outcome.corrections[0]
    tiled = read_tif(tmp_path / "out.tif")[0]
    assert psnr(CUBE[INNER], tiled[INNER]) > psnr(CUBE[INNER], aligned()[INNER]) - 0.5
    assert np.std((tiled - CUBE)[126:130, 36:-36]) < 1.1 * np.std((whole.cube - CUBE)[126:130, 36:-36])


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_corner_that_the_search_misses_is_reached_from_the_ground_around(seed):
    flow = np.add((-14, 17), 4 * smooth(CUBE.shape, 60, 2, seed))
    result = gtfhsr.fuse(*pair_of(CUBE, 3, warped(CUBE, flow)))
    errors = result.displacement + result.calibration.shift - block_means(flow, 3)
    assert abs(errors[12:, :-12]).max() < 0.5
    assert psnr(CUBE[INNER], result.cube[INNER]) > psnr(CUBE[INNER], aligned()[INNER]) - 0.5


def test_narrow_blocks_find_the_fields_as_square_ones_do(monkeypatch):
    hsi, msi = pair_of(CUBE, 3, warped(CUBE, smooth(CUBE.shape, 30, 2)))
    msi *= 1 + 0.1 * smooth(CUBE.shape, 25, 1, seed=3)
    square = gtfhsr.fuse(hsi, msi)
    monkeypatch.setattr(blocks, "_WIDEST", 44)
    assert blocks.block_shape((3, 3)) == (92, 44)
    narrow = gtfhsr.fuse(hsi, msi)
    assert 0 < np.std(narrow.displacement - square.displacement) < 0.05
    assert psnr(CUBE[INNER], narrow.cube[INNER]) > psnr(CUBE[INNER], square.cube[INNER]) - 0.2


def test_every_trouble_at_once_resumes_to_the_same_cube(tmp_path):
    seen = warped(np.dstack([CUBE[..., :9], warped(CUBE[..., 9:], np.array([1, 0]))]), smooth(CUBE.shape, 30, 2))
    hsi, msi = pair_of(CUBE, 3, seen)
    msi *= 1 + 0.1 * smooth(CUBE.shape, 25, 1, seed=3)
    msi[..., 3:] = sensed(msi[..., 3:], 2, 0.15).repeat(2, 0).repeat(2, 1)
    files = written(tmp_path, hsi, msi)

    def interrupt(done, _):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gtfhsr.fuse_files(*files, tmp_path / "a.tif", progress=interrupt)
    resumed, straight = (gtfhsr.fuse_files(*files, tmp_path / name) for name in ("a.tif", "b.tif"))
    assert resumed.resumed == 4 and resumed.corrections == straight.corrections
    assert all(word in " ".join(resumed.corrections) for word in ("displacement", "detector", "wide", "light"))
    cube = read_tif(tmp_path / "a.tif")[0]
    np.testing.assert_array_equal(cube, read_tif(tmp_path / "b.tif")[0])
    plain = gtfhsr.fuse(pair_of(CUBE, 3)[0], pair_of(CUBE, 3)[1][..., :3]).cube
    assert psnr(CUBE[INNER], cube[INNER]) > psnr(CUBE[INNER], plain[INNER]) - 0.5


def test_a_part_that_cannot_be_matched_is_named():
    hsi, msi = pair_of(CUBE, 3, warped(CUBE, 1.5 * smooth(CUBE.shape, 60, 2)))
    msi[230:] = pair_of(scene(384, 300, 16, seed=1), 3)[1][230:]
    with pytest.warns(FusionWarning) as warnings:
        result = gtfhsr.fuse(hsi, msi)
    assert any("could not be found" in str(warning.message) for warning in warnings)
    assert abs(result.displacement).max() < 6
    assert psnr(CUBE[12:180], result.cube[12:180]) > psnr(CUBE[12:180], aligned()[12:180]) - 1


@pytest.mark.parametrize(("side", "lazy"), [(40, False), (76, False), (76, True)])
def test_a_turned_swath_whose_coordinates_are_a_little_off(side, lazy):
    turn = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
    fine = (np.indices((3 * side, 3 * side)).T - 1.5 * side + 0.5).swapaxes(0, 1) @ turn * 1.03 + (190, 150)
    ground = np.dstack([map_coordinates(band, np.moveaxis(fine, 2, 0)) for band in np.moveaxis(CUBE, 2, 0)])
    stated = block_means(fine, 3) + np.array([2.2, -1.3])
    place = {"lon": (("y", "x"), 10 + 1e-4 * stated[..., 1]), "lat": (("y", "x"), -1e-4 * stated[..., 0])}
    hsi = xr.DataArray(noisy(sensed(ground, 3), 1), dims=("y", "x", "band"), coords=place)
    axes = {"lat": -1e-4 * np.arange(384), "lon": 10 + 1e-4 * np.arange(300)}
    msi = xr.DataArray(pair_of(CUBE, 3)[1], dims=("lat", "lon", "band"), coords=axes)

    cube = gtfhsr.fuse(hsi.chunk() if lazy else hsi, msi).cube.compute()
    window = np.ix_(*(np.round(1e4 * degrees.values).astype(int) for degrees in (-cube.lat, cube.lon - 10)))
    truth, inside = CUBE[window], np.isfinite(cube.values).all(2)
    assert inside.sum() == pytest.approx((3.09 * (side + 1)) ** 2, rel=0.05)
    within = binary_erosion(inside, iterations=5)
    assert psnr(truth[within], cube.values[within]) > psnr(truth[within], aligned()[window][within]) - 1
