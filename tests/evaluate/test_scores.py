import dataclasses

import numpy as np
import pytest

import gtfhsr
from gtfhsr.evaluate.scores import consistency, scores
from gtfhsr.evaluate.wald import CalibratedPair

import synthetic

CUBE = synthetic.scene(48, 48)
PSF, SRF = gtfhsr.psf.agk(4), synthetic.responses()
BLUR = gtfhsr.Degradation(PSF, (48, 48), 4)


def recorded(cube):
    """A pair whose MSI has units of its own, and its calibration."""
    hsi, msi = gtfhsr.simulate(cube, PSF, SRF, 4)
    msi = 300 * msi + 20
    return hsi, msi, gtfhsr.calibrate(hsi, msi, psf=PSF, srf=SRF, offset=0)


def test_scores_of_a_known_error():
    found = scores(np.ones((12, 12, 3)), np.full((12, 12, 3), 0.9), 4)
    expected = {"psnr": 20, "rmse": 0.1, "sam": 0, "ssim": 1.8 / 1.81, "ergas": 2.5}
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_small_cube_has_no_ssim():
    found = scores(CUBE[:10], CUBE[:10] + 0.01, 4)
    assert np.isnan(found["ssim"])
    assert found["rmse"] == pytest.approx(0.01)


def test_the_true_cube_explains_its_pair_and_a_brighter_one_does_not():
    hsi, msi, calibration = recorded(CUBE)
    assert max(consistency(CUBE, CalibratedPair(hsi, msi, BLUR, calibration)).values()) < 1e-3
    brighter = consistency(1.1 * CUBE, CalibratedPair(hsi, msi, BLUR, calibration))
    assert brighter["hsi_misfit"] == pytest.approx(0.1)
    assert 0.07 < brighter["msi_misfit"] < 0.1


def test_missing_pixels_and_bands_are_left_out():
    cube = CUBE.copy()
    cube[:6, :6] = cube[..., 7] = np.nan
    hsi, msi, calibration = recorded(cube)
    found = consistency(cube, CalibratedPair(hsi, msi, BLUR, calibration))
    assert found["hsi_misfit"] < 1e-6
    assert found["msi_misfit"] < 1e-3


def test_a_cube_without_data_gives_nan():
    hsi, msi, calibration = recorded(CUBE)
    assert np.isnan(list(consistency(CUBE * np.nan, CalibratedPair(hsi, msi, BLUR, calibration)).values())).all()


def test_the_residuals_allow_for_detectors_tone_and_light():
    hsi, msi, plain = recorded(CUBE)
    hsi[..., 25:] = BLUR.like(PSF, (1, -2)).forward(CUBE[..., 25:])
    light = np.broadcast_to([0.2] * 4 + [7.0] * 4, (12, 12, 8))
    linear = np.linspace(1, 500, 400)
    calibration = dataclasses.replace(
        plain,
        detectors=(np.arange(40) >= 25).astype(int),
        detector_shifts=np.array([[0, 0], [1, -2]]),
        tone=np.array([[np.sqrt(linear), linear]] * 4),
    )
    msi = np.sqrt(1.2 * msi + 7)
    assert max(consistency(CUBE, CalibratedPair(hsi, msi, BLUR, calibration, light)).values()) < 0.01
    assert consistency(CUBE, CalibratedPair(hsi, msi, BLUR, calibration))["msi_misfit"] > 0.1
    assert consistency(CUBE, CalibratedPair(hsi, msi, BLUR, plain))["hsi_misfit"] > 0.05
