import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from gtfhsr import FusionWarning, InputError, metrics

from synthetic import scene

REFERENCE = 3 * scene(32, 24, 8)
ESTIMATE = REFERENCE + np.random.default_rng(0).standard_normal(REFERENCE.shape) * np.linspace(0.01, 0.2, 8)
BANDS = list(zip(REFERENCE.T, ESTIMATE.T))


def test_psnr_and_ssim_agree_with_scikit_image():
    psnrs = [peak_signal_noise_ratio(a, b, data_range=3) for a, b in BANDS]
    ssims = [
        structural_similarity(a, b, data_range=3, gaussian_weights=True, use_sample_covariance=False) for a, b in BANDS
    ]
    for metric, expected in (metrics.psnr, psnrs), (metrics.ssim, ssims):
        np.testing.assert_allclose(metric(REFERENCE, ESTIMATE, per_band=True), expected)
        assert metric(REFERENCE, ESTIMATE) == pytest.approx(np.mean(expected))


def test_worked_values():
    reference, estimate = np.array([[[3, 0], [0, 0]]], np.uint8), np.array([[[4, 4], [0, 2]]], np.uint8)
    assert metrics.sam(reference, estimate) == pytest.approx(45)
    assert metrics.sam(0 * reference, estimate) == 90
    assert metrics.rmse(reference, estimate) == pytest.approx(np.sqrt(21 / 4))
    assert metrics.ergas(reference, estimate, 4) == pytest.approx(25 * np.sqrt(0.5) / 1.5)
    assert metrics.psnr(reference, estimate, peak=10, per_band=True)[1] == pytest.approx(10)
    assert metrics.psnr(reference, reference) == np.inf


@pytest.mark.parametrize("metric", [metrics.psnr, metrics.rmse, metrics.sam, metrics.ssim, metrics.ergas])
def test_missing_values_are_left_out_and_a_gap_in_the_estimate_is_not_hidden(metric):
    gappy = np.pad(REFERENCE, ((0, 5), (0, 0), (0, 1)), constant_values=np.nan)
    padded = np.pad(ESTIMATE, ((0, 5), (0, 0), (0, 1)), constant_values=1)
    assert metric(gappy, padded) == pytest.approx(metric(REFERENCE, ESTIMATE))
    with pytest.warns(FusionWarning, match="not scored"):
        metric(padded, gappy)
    with pytest.raises(InputError, match="same"):
        metric(REFERENCE, padded)


def test_an_estimate_of_zeros_has_no_good_angle():
    ones, zeros = np.ones((2, 2, 3)), np.zeros((2, 2, 3))
    assert (metrics.sam(ones, zeros), metrics.sam(zeros, zeros)) == (90, 0)
