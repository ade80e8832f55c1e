"""Each trouble of real pairs is found without being named, and a clean pair is left alone."""

import functools

import numpy as np
import pytest
from scipy.ndimage import shift, zoom
from troubles import pair_of, sensed, smooth, warped

import gtfhsr
from gtfhsr import Calibration, FusionWarning, fuse

from synthetic import block_means, psnr, scene

CUBE = scene(128, 128, 24, seed=4)
HSI, MSI = pair_of(CUBE)
FLOW = 1.4 * smooth(CUBE.shape, 20, 2)
INNER = np.s_[8:-8, 8:-8]


@functools.cache
def clean():
    return fuse(HSI, MSI)


def cost(result, where=INNER):
    return psnr(CUBE[where], clean().cube[where]) - psnr(CUBE[where], result.cube[where])


def found(result):
    return " ".join(result.corrections)


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_pair_is_left_alone(seed):
    pair = pair_of(scene(96, 96, 24, seed=seed))
    result = fuse(*pair)
    assert result.corrections == () and result.displacement is None
    np.testing.assert_array_equal(result.cube, fuse(*pair, corrections=False).cube)


def test_a_displacement_field():
    hsi = pair_of(CUBE, seen=warped(CUBE, FLOW))[0]
    result = fuse(hsi, MSI)
    errors = result.displacement + result.calibration.shift - block_means(FLOW, 4)
    assert np.sqrt(np.mean(errors[2:-2, 2:-2] ** 2)) < 0.1 and cost(result) < 0.7
    assert "displacement" in found(result) and "MSI pixels" in found(result)
    for rigid in {"corrections": False}, {"offset": 1.5}:
        assert fuse(hsi, MSI, **rigid).displacement is None


def test_a_displacement_is_carried_across_water():
    cube = CUBE.copy()
    cube[44:84, 44:84] = 0.05
    result = fuse(*pair_of(cube, seen=warped(cube, FLOW)))
    errors = result.displacement + result.calibration.shift - block_means(FLOW, 4)
    assert np.sqrt(np.mean(errors[12:20, 12:20] ** 2)) < 0.4


@pytest.mark.parametrize("far", [(14, -3), (-9, 11)])
def test_a_far_displacement(far):
    cube = scene(192, 192, 16)
    result = fuse(*pair_of(cube, 3, warped(cube, 3 * np.array(far) + 2 * smooth(cube.shape, 40, 2))))
    assert result.calibration.shift == pytest.approx(3 * np.array(far), abs=2)
    inner, aligned = np.s_[54:-54, 54:-54], fuse(*pair_of(cube, 3)).cube
    assert psnr(cube[inner], result.cube[inner]) > psnr(cube[inner], aligned[inner]) - 1


def test_a_displacement_beyond_reach_is_not_made_up():
    cube = scene(192, 192, 16)
    with pytest.warns(FusionWarning, match="no displacement of up to 15"):
        result = fuse(*pair_of(cube, 3, np.roll(cube, 75, 0)))
    assert result.corrections == ()


@pytest.mark.parametrize("cut", [7, 15])
def test_a_second_detector(cut, tmp_path):
    hsi = pair_of(CUBE, seen=np.dstack([CUBE[..., :cut], warped(CUBE[..., cut:], np.array([1.2, -0.6]))]))[0]
    result = fuse(hsi, MSI)
    assert result.calibration.detectors.tolist() == [0] * cut + [1] * (24 - cut)
    assert result.calibration.detector_shifts[1] == pytest.approx((1.2, -0.6), abs=0.15) and cost(result) < 1.2
    result.calibration.save(tmp_path / "c.json")
    np.testing.assert_equal(vars(Calibration.load(tmp_path / "c.json")), vars(result.calibration))


@pytest.mark.parametrize(
    ("size", "order", "moved"), [(2, 0, 0), (2, 1, 0), (2, 3, 0), (4, 0, 0), (4, 1, 0), (2, 3, 0.5)]
)
def test_coarser_bands_on_the_fine_grid_do_no_harm(size, order, moved):
    coarse = sensed(shift(MSI[..., 2:], (moved, moved, 0), mode="reflect"), size, 0.15)
    enlarged = zoom(coarse, (size, size, 1), order=order, mode="reflect", grid_mode=True)
    result = fuse(HSI, np.dstack([MSI[..., :2], shift(enlarged, (-moved, -moved, 0), mode="reflect")]))
    assert "times as wide in MSI band 3, 4" in found(result)
    assert cost(result) < cost(fuse(HSI, MSI[..., :2])) + (0.25 if moved else 0.05)


def test_other_light_leaves_the_hsis_radiometry():
    fields = smooth(CUBE.shape, 18, 5, seed=1)
    result = fuse(HSI, MSI * (1 + 0.1 * fields[..., :1] + 0.03 * fields[..., 1:]) + 0.02 * fields[..., -1:])
    assert "light" in found(result) and "displacement" not in found(result) and cost(result) < 0.7


def test_a_cameras_tone_curve_and_clipping():
    picture = np.round(255 * np.clip(MSI / np.quantile(MSI, 0.99, (0, 1)), 0, 1) ** (1 / 2.2)).astype("u1")
    result = fuse(HSI, picture)
    assert "tone" in found(result) and cost(result) < min(1.5, cost(fuse(HSI, picture, corrections=False)) - 0.5)
    assert cost(fuse(HSI, picture, calibration=result.calibration)) == pytest.approx(cost(result), abs=0.1)


@pytest.mark.filterwarnings("ignore::gtfhsr.FusionWarning")
def test_the_papers_method_corrects_nothing():
    result = fuse(pair_of(CUBE, seen=warped(CUBE, FLOW))[0], MSI, settings=gtfhsr.PaperSettings(iterations=1))
    assert result.displacement is None
