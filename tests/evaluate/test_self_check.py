import dataclasses

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, zoom
from troubles import noisy, sensed, smooth

import gtfhsr
from gtfhsr.evaluate.baselines import cubic, regression
from gtfhsr.evaluate.self_check import CLEAR_GAIN, self_check
from gtfhsr.evaluate.wald import CalibratedPair, sensor_blur
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.hypersharpen.method import Hypersharpen
from gtfhsr.methods.result import Solution
from gtfhsr.runtime.threads import thread_budget

from files import grid, write_tif
from synthetic import psnr, responses, scene

METHOD = Hypersharpen()
CUBE, SRF = scene(144, 144, 24), responses(4, 24)
HSI, MSI = noisy(sensed(CUBE, 3), 1), noisy(CUBE @ SRF.T, 2)


class Ringing(Hypersharpen):
    def solve(self, problem):
        cube = super().solve(problem).cube.dense()
        return Solution(Factored(cube + 0.1 * np.cos(np.pi * np.arange(len(cube)) / 3)[:, None, None]))


def calibrated(hsi=HSI, msi=MSI):
    blur = sensor_blur(msi.shape, 3)
    return CalibratedPair(hsi, msi, blur, gtfhsr.calibrate(hsi, msi, psf=blur.psf, offset=blur.offset))


def test_the_gain_is_that_of_a_fusion_without_the_band():
    pair = calibrated()
    check = self_check([pair], METHOD)
    for band in range(4):
        others = np.delete(MSI, band, 2)
        cubes = (
            cubic(HSI, pair.blur),
            gtfhsr.fuse(HSI, others, method="hypersharpen").cube,
            regression(HSI, others, pair.blur),
        )
        errors = [(cube - CUBE) @ SRF[band] for cube in cubes]
        plain, *found = ((error - gaussian_filter(error, 3)).std() for error in errors)
        expected = 20 * np.log10(plain / np.array(found))
        assert [check.gains[band], check.regression_gains[band]] == pytest.approx(expected, abs=1)
    assert check.wins and not check.rings and check.warning() is None and check.pixels == 48**2


def test_bands_that_say_nothing_of_each_other_win_nothing():
    cube = 1 + 0.1 * smooth(CUBE.shape, 1, 4).repeat(6, 2)
    check = self_check(
        [calibrated(noisy(sensor_blur(cube.shape, 3).forward(cube), 1), noisy(cube[..., ::6], 2))], METHOD
    )
    assert check.gain < 2 and not check.rings


@pytest.mark.parametrize("msi", [MSI, MSI.mean(2, keepdims=True)], ids=["bands", "pan"])
def test_rings_are_found(msi):
    pair = calibrated(msi=msi)
    clean, ringing = (self_check([pair], method) for method in (METHOD, Ringing()))
    assert not clean.rings and np.isnan(clean.gain) == (msi.shape[2] == 1)
    assert ringing.rings and not ringing.wins and "rings and ripples" in ringing.warning()


def test_a_cube_that_fails_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(Hypersharpen, "solve", lambda self, problem: Solution(Factored(np.tile(HSI, (3, 3, 1)))))
    files = [
        write_tif(tmp_path / name, image, grid(size)) for name, image, size in (("h.tif", HSI, 30), ("m.tif", MSI, 10))
    ]
    with pytest.warns(gtfhsr.FusionWarning, match="fails the self-check"):
        outcome = gtfhsr.fuse_files(*files, tmp_path / "out.tif", method="hypersharpen", report=tmp_path / "out.html")
    assert any("self-check" in text for text in outcome.warnings)
    assert "was worse than interpolation" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_an_unrelated_msi_cannot_be_checked():
    assert self_check([dataclasses.replace(calibrated(), msi=MSI[::-1, ::-1].copy())], METHOD) is None


def test_bands_that_no_msi_band_sees_are_named():
    hsi = np.dstack([HSI, noisy(sensed(1 + 0.1 * smooth(CUBE.shape, 2, 3), 3), 3)])
    unvouched = self_check([calibrated(hsi)], METHOD, bands=np.arange(26)).unvouched.tolist()
    assert unvouched == [24, 25]


def test_gaps_and_too_few_pixels():
    pair = calibrated()
    hsi, msi = HSI.copy(), MSI.copy()
    hsi[:9, :9] = hsi[20:30, 20:30, 7] = msi[-30:, :30] = np.nan
    check = self_check([dataclasses.replace(pair, hsi=hsi, msi=msi)] * 2, METHOD)
    assert check.gain == pytest.approx(self_check([pair], METHOD).gain, abs=1) and check.gain > CLEAR_GAIN
    assert 2 * (48**2 - 81 - 121) <= check.pixels <= 2 * (48**2 - 81 - 100)
    hsi[10:] = hsi[:, 12:] = np.nan
    assert self_check([dataclasses.replace(pair, hsi=hsi)], METHOD) is None


def test_fusions_side_by_side_give_the_same_verdict():
    pair = calibrated()
    with thread_budget(2):
        one, several = (self_check([pair], METHOD, at_once=count) for count in (1, 2))
    for name in "gains", "regression_gains", "ringing":
        np.testing.assert_allclose(getattr(several, name), getattr(one, name), atol=1e-3)


@pytest.mark.parametrize("ratio", [2, 3, 4])
def test_cubic_is_scipys_spline(ratio):
    hsi = sensed(CUBE[:, :96], ratio)
    expected = zoom(hsi, (ratio, ratio, 1), order=3, mode="reflect", grid_mode=True)
    np.testing.assert_allclose(cubic(hsi, sensor_blur(expected.shape, ratio)), expected, atol=2e-3)


def test_the_regression_recovers_a_cube_that_is_linear_in_the_msi():
    blur, cube = sensor_blur(MSI.shape, 4), MSI @ np.random.default_rng(0).random((4, 9)) + 0.3
    msi = np.dstack([MSI * [1, 1e4, 1e-4, 1], np.full(MSI.shape[:2], 7.0), MSI[..., 0]])
    assert psnr(cube, regression(blur.forward(cube), msi, blur)) > 100
