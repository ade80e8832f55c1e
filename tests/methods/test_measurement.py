"""The cube keeps what the HSI measured, and the warnings tell the truth."""

import numpy as np
import pytest
from troubles import noisy, pair_of, sensed

import gtfhsr
from gtfhsr import FusionWarning, fuse

from synthetic import psnr, responses, scene

CUBE = scene(96, 96, 60)
HSI, MSI = pair_of(CUBE)
both_methods = pytest.mark.parametrize("method", ["bgs", "guided"])


@both_methods
@pytest.mark.parametrize(("bands", "odd_bands", "side"), [(60, [41], 16), (60, [10, 11], 8), (5, [4], 16)])
def test_a_rare_absorption_survives_a_poor_pair(method, bands, odd_bands, side):
    usual = scene(96, 96, bands)
    msi, odd, patch = usual[..., :2] ** 0.6 + 0.1 * scene(96, 96, 2, seed=1), usual.copy(), np.s_[40 : 40 + side]
    odd[patch, patch, odd_bands] *= 0.7
    with_it, without = (fuse(noisy(sensed(truth, 4), 1, 0.004), msi, method=method).cube for truth in (odd, usual))
    kept = (with_it - without)[32:64, 32:64, odd_bands].sum() / (odd - usual).sum()
    assert kept == pytest.approx(1, abs=0.1)


@both_methods
@pytest.mark.parametrize("sigma", [0.001, 0.01])
def test_the_hsi_comes_back_to_within_its_noise_at_every_pixel(method, sigma):
    hsi = noisy(sensed(CUBE, 4), 3, sigma)
    hsi[7, 9] += 8 * sigma * np.sin(np.arange(60) / 2)
    result = fuse(hsi, np.sqrt(abs(MSI)) + 0.05 * scene(96, 96, 4, seed=2), method=method, corrections=False)
    misses = gtfhsr.Degradation(result.psf, (96, 96), 4, result.offset).forward(result.cube) - hsi
    assert np.sqrt(np.mean(misses**2, 2))[1:-1, 1:-1].max() < 1.7 * sigma + 5e-4


@both_methods
def test_shadows_are_dark_but_not_black(method):
    cube = CUBE * np.where(scene(96, 96, 1, seed=7) > 0.75, 0.02, 1)
    hsi, msi = sensed(cube, 8), noisy(cube @ responses(3, 60).T, 1, 0.02)
    floored, free = (fuse(hsi, msi, method=method, non_negative=switch).cube for switch in (True, False))
    assert free.min() < 0 < floored.min() and psnr(cube, floored) > psnr(cube, free) - 0.1
    assert fuse(hsi - 0.3, msi, method=method).cube.min() < -0.25


@pytest.mark.parametrize(("kept_rows", "words"), [(0, "blank"), (12, "saturated in 88%")])
def test_a_blank_or_saturated_msi_is_named(kept_rows, words):
    counts = np.where(np.arange(96)[:, None, None] < kept_rows, 1e4 * MSI, 65535).astype("u2")
    with pytest.warns(FusionWarning, match=words):
        result = fuse(HSI, counts)
    assert psnr(CUBE, result.cube) > psnr(CUBE, HSI.repeat(4, 0).repeat(4, 1))
    assert kept_rows or result.agreement == 0


@pytest.mark.parametrize("value", [65535, 51234, np.nan])
@pytest.mark.parametrize("where", [np.s_[20::17, 5::23, 2], np.s_[30, 30:33, 0]])
def test_a_bad_value_of_the_msi_costs_only_that_value(value, where):
    counts = np.round(1e4 * MSI)
    clean = fuse(HSI, counts).cube
    counts[where] = value
    cube = fuse(HSI, counts).cube
    assert psnr(CUBE, cube) > psnr(CUBE, clean) - 0.2 and abs(cube - CUBE)[where[:2]].max() < 0.15


def test_pixels_that_lack_one_band_get_detail_from_the_others():
    msi = MSI.copy()
    msi[:, :40, 1] = np.nan
    three = fuse(HSI, MSI[..., [0, 2, 3]]).cube
    assert psnr(CUBE[:, :40], fuse(HSI, msi).cube[:, :40]) > psnr(CUBE[:, :40], three[:, :40]) - 1.5


def test_msi_bands_beyond_the_hsis_range_raise_no_alarm():
    assert fuse(HSI[..., 30:], MSI).agreement > 0.99


@pytest.mark.parametrize(("side", "snr"), [(24, 15), (32, 25), (96, 10), (96, 20)])
@pytest.mark.parametrize("seed", range(2))
def test_an_exact_srf_is_never_contradicted(side, snr, seed, recwarn):
    srf = np.eye(60)[[5, 25, 50]]
    pair = gtfhsr.simulate(scene(side, side, 60, seed), gtfhsr.psf.box(3), srf, 4, hsi_snr=snr, seed=seed)
    fuse(*pair, srf=srf)
    assert not [warning for warning in recwarn if "SRF" in str(warning.message)]
