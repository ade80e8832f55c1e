import numpy as np
import pytest
from scipy.stats import pearsonr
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


@pytest.mark.parametrize("metric", [getattr(metrics, name) for name in metrics.__all__ if name != "q2n"])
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


def test_cc_and_uiqi_agree_with_their_definitions():
    def quality(a, b):
        correlation = pearsonr(a.ravel(), b.ravel()).statistic
        return np.prod([2 * x * y / (x**2 + y**2) for x, y in ((a.mean(), b.mean()), (a.std(), b.std()))]) * correlation

    assert metrics.cc(REFERENCE, ESTIMATE) == pytest.approx(
        np.mean([pearsonr(a.ravel(), b.ravel())[0] for a, b in BANDS])
    )
    a, b = BANDS[5]
    windows = [quality(a[i : i + 8, j : j + 8], b[i : i + 8, j : j + 8]) for i, j in np.ndindex(24 - 7, 32 - 7)]
    assert metrics.uiqi(REFERENCE, ESTIMATE, per_band=True)[5] == pytest.approx(np.mean(windows))
    assert metrics.uiqi(a, b, window=100) == pytest.approx(quality(a, b))


def test_flat_and_black_ground_has_a_quality():
    flat = np.full((9, 9), 0.1)
    assert (metrics.uiqi(flat, flat), metrics.uiqi(0 * flat, 0 * flat)) == (1, 1)
    assert metrics.uiqi(flat, 2 * flat) == pytest.approx(0.8)
    assert metrics.cc(REFERENCE, 0 * ESTIMATE) == 0


@pytest.mark.parametrize("bands", [1, 3, 8, 20])
def test_q2n_and_ergas_agree_with_sewar(bands):
    sewar = pytest.importorskip("sewar.full_ref")
    reference = 1000 * scene(40, 32, 20)[..., :bands]
    estimate = (
        reference + 0.3 * np.roll(reference, (1, 1), (0, 2)) + np.random.default_rng(0).normal(-99, 30, reference.shape)
    )
    assert metrics.q2n(reference, estimate, block=16) == pytest.approx(sewar.q2n(reference, estimate, 16))
    assert metrics.ergas(reference, estimate, 4) == pytest.approx(sewar.ergas(reference, estimate, 1 / 4))


def test_q2n_leaves_out_missing_values():
    assert metrics.q2n(REFERENCE, REFERENCE) == pytest.approx(1)
    gappy = np.pad(REFERENCE[..., :7], ((0, 8), (0, 0), (0, 1)), constant_values=np.nan)
    found = metrics.q2n(gappy, np.pad(ESTIMATE, ((0, 8), (0, 0), (0, 0))), block=8)
    assert found == pytest.approx(metrics.q2n(REFERENCE[..., :7], ESTIMATE[..., :7], block=8))


@pytest.mark.parametrize("name", metrics.__all__)
def test_dataarrays_go_by_the_names_of_their_dimensions(name):
    xr, metric = pytest.importorskip("xarray"), getattr(metrics, name)
    coordinates = {"y": np.arange(32.0), "band": np.arange(1, 9)}
    reference, estimate = (xr.DataArray(x, coordinates, ("y", "x", "band")) for x in (REFERENCE, ESTIMATE))
    reference = reference.transpose("band", "y", "x")
    for other in ESTIMATE, estimate.transpose("x", "band", "y").expand_dims("time"), estimate[::-1, :, ::-1]:
        assert metric(reference, other) == pytest.approx(metric(REFERENCE, ESTIMATE))
