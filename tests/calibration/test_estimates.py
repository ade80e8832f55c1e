import warnings

import numpy as np
import pytest

import gtfhsr
from gtfhsr import Calibration, FusionWarning, InputError, calibrate, fuse

from synthetic import box_pair, psnr, responses, scene, wavelengths

SRF = responses()


def spread(psf):
    places = np.indices(psf.shape).reshape(2, -1)
    return np.cov(places, aweights=psf.ravel().clip(0), ddof=0)


@pytest.mark.parametrize("ratio", [2, 3, 4, 8, 16, 32])
def test_psf_and_shift_at_every_ratio(ratio):
    cube = scene(*[max(96, 14 * ratio)] * 2, 16)
    psf, offset = gtfhsr.psf.gaussian((0.55 * ratio, 0.35 * ratio), angle=35), (2.3 * ratio, -1.6 * ratio)
    hsi, msi = gtfhsr.simulate(cube, psf, responses(4, 16), ratio, offset=offset, boundary="periodic")
    found = calibrate(hsi, msi, boundary="periodic")
    np.testing.assert_allclose(np.add(found.shift, (ratio - 1) / 2), offset, atol=0.03 * ratio)
    np.testing.assert_allclose(spread(found.psf), spread(psf), atol=0.03 * ratio**2)
    assert found.agreement > 0.999


@pytest.mark.parametrize("offset", [(0, 0), (1.5, 1.5), (-10, 13), (4.3, -0.6)])
def test_the_offset_of_a_known_psf(offset):
    psf = gtfhsr.psf.agk(3)
    found = calibrate(*gtfhsr.simulate(scene(), psf, SRF, 4, offset=offset), psf=psf)
    np.testing.assert_allclose(found.offset, offset, atol=0.01)


@pytest.mark.parametrize("psf", [gtfhsr.psf.motion(7, 25), np.triu(np.ones((5, 4))), gtfhsr.psf.igk()])
def test_a_free_form_psf_loses_nothing(psf):
    hsi, msi = gtfhsr.simulate(scene(), psf, SRF, 4)
    assert psnr(scene(), fuse(hsi, msi).cube) > psnr(scene(), fuse(hsi, msi, psf=psf, srf=SRF, offset=0).cube) - 0.1


def test_srf_gains_and_dark_offsets_within_known_edges():
    hsi, msi = box_pair(scene())
    gain, dark, edges = np.array([1, 2, 3, 4]) * 1e4, np.array([1000, 0, -50, 7]), 400 + 150 * np.c_[0:4, 1:5]
    found = calibrate(hsi, gain * msi + dark, wavelengths=wavelengths(), band_edges=edges)
    assert not found.srf[SRF == 0].any()
    np.testing.assert_allclose(found.srf, SRF, atol=0.01)
    np.testing.assert_allclose(found.gain, gain, rtol=0.01)
    np.testing.assert_allclose(found.dark, dark, atol=30)


def test_each_bands_noise_is_found_and_removed():
    cube, rng = scene(192, 192), np.random.default_rng(0)
    hsi, msi = box_pair(cube)
    assert not calibrate(hsi, msi).hsi_noise.max() > 1e-4
    hsi_noise, msi_noise = rng.uniform(0.005, 0.03, 40), np.array([0.01, 0.02, 0.015, 0.012])
    noisy = hsi + hsi_noise * rng.standard_normal(hsi.shape), msi + msi_noise * rng.standard_normal(msi.shape)
    result = fuse(*noisy)
    errors = abs(result.calibration.hsi_noise / hsi_noise - 1)
    assert np.median(errors) < 0.1 and errors.max() < 0.7
    np.testing.assert_allclose(result.calibration.msi_noise, msi_noise, rtol=0.8)
    deaf = Calibration(**vars(result.calibration) | {"hsi_noise": 0 * hsi_noise, "msi_noise": 0 * msi_noise})
    assert psnr(cube, result.cube) > psnr(cube, fuse(*noisy, calibration=deaf).cube) + 0.5


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"psf": gtfhsr.psf.agk(4)[::-1]}, "PSF"),
        ({"psf": gtfhsr.psf.gaussian(4)}, "PSF"),
        ({"psf": [[1]]}, "PSF"),
        ({"srf": SRF[::-1]}, "SRF"),
        ({"offset": (0, 2)}, "offset"),
        ({"offset": (9, -7)}, "offset"),
        ({"offset": (3, 0), "psf": None}, "offset"),
        ({"offset": (11, 0), "psf": None}, "offset"),
    ],
)
def test_a_contradiction_is_named(wrong, named):
    right = {"psf": gtfhsr.psf.agk(4), "srf": SRF, "offset": 0}
    with pytest.warns(FusionWarning) as heard:
        cube = fuse(*gtfhsr.simulate(scene(), ratio=4, **right), **right | wrong).cube
    blamed = [name for name in ("PSF", "SRF", "offset") if any(f"given {name}" in str(w.message) for w in heard)]
    assert blamed == [named]
    assert heard[0].filename == __file__
    assert cube.min() >= 0 and cube.max() < 2.5


def test_one_calibration_serves_another_scene_through_its_file(tmp_path):
    psf = gtfhsr.psf.agk(2)
    first, second = (gtfhsr.simulate(scene(seed=n), psf, SRF, 4, offset=(3, -2)) for n in (0, 1))
    found, path = calibrate(*first), tmp_path / "sensors.json"
    found.save(path)
    loaded = Calibration.load(path)
    np.testing.assert_equal(vars(loaded), vars(found))
    np.testing.assert_allclose(fuse(*first, calibration=loaded).cube, fuse(*first).cube, atol=1e-6)
    assert psnr(scene(seed=1), fuse(*second, calibration=loaded).cube) > psnr(scene(seed=1), fuse(*second).cube) - 0.1
    with pytest.raises(InputError, match="exists"):
        found.save(path)
    with pytest.raises(InputError, match="same sensors"):
        fuse(second[0][..., :9], second[1], calibration=loaded)


@pytest.mark.parametrize("snr", [None, 40, 30])
def test_a_good_pair_gives_no_warning(snr):
    known = {"psf": gtfhsr.psf.agk(3), "srf": SRF, "offset": 0}
    pair = gtfhsr.simulate(scene(), ratio=4, hsi_snr=snr, msi_snr=snr, **known)
    with warnings.catch_warnings(action="error"):
        assert min(fuse(*pair, **given).agreement for given in ({}, known, {"offset": 0}, {"psf": known["psf"]})) > 0.98


def test_a_sharp_psf_is_found_from_few_pixels_at_a_large_ratio():
    psf = gtfhsr.psf.agk(4)
    found = calibrate(*gtfhsr.simulate(scene(64, 64), psf, SRF, 8, boundary="periodic"), boundary="periodic")
    np.testing.assert_allclose(spread(found.psf), spread(psf), atol=0.3)
    assert found.agreement > 0.999


def test_the_srf_is_smooth_with_fewer_noisy_pixels_than_bands():
    rng = np.random.default_rng(0)
    hsi, msi = box_pair(scene(48, 48, 200))
    srf = gtfhsr.calibrate(hsi, msi + 0.05 * rng.standard_normal(msi.shape)).srf
    assert abs(np.diff(srf)).sum(1).max() < 0.4


@pytest.mark.parametrize("trouble", [None, "tone", "cloud"])
def test_only_a_pair_that_its_srf_explains_exactly_is_not_searched(monkeypatch, trouble):
    # White spectra: no few components of the HSI hold all that the MSI sees.
    cube = scene() + 0.02 * np.random.default_rng(0).random(scene().shape)
    psf, searched = gtfhsr.psf.agk(3), []
    hsi, msi = gtfhsr.simulate(cube, psf, SRF, 4)
    if trouble == "tone":
        msi[..., 1] **= 0.95
    if trouble == "cloud":
        msi[40:44, 40:44] = msi.max()
    monkeypatch.setattr("gtfhsr.calibration.choice.with_tone", searched.append)
    with warnings.catch_warnings(action="ignore", category=FusionWarning):
        calibrate(hsi, 1e4 * msi + 1000, psf=psf, srf=SRF, offset=0)
    assert bool(searched) == (trouble is not None)
