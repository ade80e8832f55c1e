import dataclasses

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, zoom
from scipy.stats import spearmanr
from troubles import noisy, sensed, smooth, warped

import gtfhsr
from gtfhsr.evaluate.baselines import cubic, regression
from gtfhsr.evaluate.self_check import CLEAR_GAIN, self_check
from gtfhsr.evaluate.wald import CalibratedPair, sensor_blur

from synthetic import psnr, responses, scene

SETTINGS = gtfhsr.GuidedSettings()
CUBE = scene(144, 144, 24)
MSI = noisy(CUBE @ responses(4, 24).T, 2)


def calibrated(hsi, msi=MSI):
    blur = sensor_blur(msi.shape, 3)
    return CalibratedPair(hsi, msi, blur, gtfhsr.calibrate(hsi, msi, psf=blur.psf, offset=blur.offset))


def test_bands_are_ranked_as_by_their_true_gain():
    unseen = np.geomspace(0.002, 0.5, 12) * sum(smooth(CUBE.shape, n, 12, seed=n) for n in (1, 3))
    cube = np.dstack([CUBE, CUBE[..., ::2] + unseen + 4])
    pair = calibrated(sensed(cube, 3))
    cubes = cubic(pair.hsi, pair.blur), gtfhsr.fuse(pair.hsi, MSI, settings=SETTINGS).cube
    true = 20 * np.log10(np.divide(*(gtfhsr.metrics.rmse(cube, other, per_band=True) for other in cubes)))
    check = self_check([pair], SETTINGS)
    assert spearmanr(check.gains[24:], true[24:])[0] > 0.9
    assert check.gains[:24].min() > 3 and check.gains[-1] < 1.5 and (check.ratio, check.pixels) == (3, 48**2)


def test_an_unrelated_msi_wins_in_no_band():
    smooth_ground = gaussian_filter(CUBE, (3, 3, 0))  # where undoing the blur gains most
    pair = dataclasses.replace(calibrated(sensed(CUBE, 3)), hsi=sensed(smooth_ground, 3), msi=MSI[::-1, ::-1].copy())
    assert self_check([pair], SETTINGS).gains.max() < CLEAR_GAIN


def test_each_detector_is_checked_where_it_lies():
    aligned = calibrated(sensed(CUBE, 3))
    hsi = np.dstack([aligned.hsi[..., :12], sensed(warped(CUBE[..., 12:], [1.5, 0]), 3)])
    apart = {"detectors": np.arange(24) // 12, "detector_shifts": np.array([[0, 0], [1.5, 0]])}
    ignored = dataclasses.replace(aligned, hsi=hsi)
    allowed = dataclasses.replace(ignored, calibration=dataclasses.replace(aligned.calibration, **apart))
    gains = [self_check([pair], SETTINGS).gains[12:].mean() for pair in (aligned, allowed, ignored)]
    assert gains[1] == pytest.approx(gains[0], abs=1.5) and gains[2] < gains[0] - 3


def test_gaps_flat_bands_and_too_few_pixels():
    pair = calibrated(sensed(CUBE, 3))
    hsi, msi = pair.hsi.copy(), MSI.copy()
    hsi[..., 3] = hsi[:9, :9] = hsi[20:30, 20:30, 7] = msi[-30:, :30] = np.nan
    hsi[..., 4] *= 0
    check = self_check([dataclasses.replace(pair, hsi=hsi, msi=msi)] * 2, SETTINGS, bands=np.arange(23))
    assert np.flatnonzero(np.isnan(check.gains)).tolist() == [3, 4, 23]
    assert np.nanmin(check.gains) > 3 and check.pixels == 2 * (48**2 - 81 - 100)
    hsi[10:] = hsi[:, 12:] = np.nan
    assert self_check([dataclasses.replace(pair, hsi=hsi)], SETTINGS) is None


@pytest.mark.parametrize("ratio", [2, 3, 4])
def test_cubic_is_scipys_spline(ratio):
    hsi = sensed(CUBE[:, :96], ratio)
    expected = zoom(hsi, (ratio, ratio, 1), order=3, mode="reflect", grid_mode=True)
    np.testing.assert_allclose(cubic(hsi, sensor_blur(expected.shape, ratio)), expected, atol=2e-3)


def test_the_regression_recovers_a_cube_that_is_linear_in_the_msi():
    blur, cube = sensor_blur(MSI.shape, 4), MSI @ np.random.default_rng(0).random((4, 9)) + 0.3
    msi = np.dstack([MSI * [1, 1e4, 1e-4, 1], np.full(MSI.shape[:2], 7.0), MSI[..., 0]])
    assert psnr(cube, regression(blur.forward(cube), msi, blur)) > 100
