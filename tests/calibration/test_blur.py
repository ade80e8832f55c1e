"""The border rule, PSFs of any sign, and a given PSF that does not fit."""

import numpy as np
import pytest
from scipy.signal import convolve2d
from troubles import noisy, sensed, smooth, warped

import gtfhsr

from synthetic import psnr, responses, scene

CUBE, SRF = scene(128, 128, 24), responses(4, 24)
MSI = noisy(CUBE @ SRF.T, 2)
RADIUS = np.hypot(*np.mgrid[-7:8, -7:8])
WIDE = gtfhsr.psf.gaussian(2.5)


def hsi_of(psf, boundary="reflect", offset=1, cube=CUBE):
    return noisy(gtfhsr.Degradation(psf, cube.shape[:2], 4, offset, boundary).forward(cube), 1)


@pytest.mark.parametrize("psf", [None, WIDE], ids=["blind", "given"])
@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
def test_the_border_rule_is_found(boundary, psf):
    cube = CUBE * np.linspace(0.6, 1, 128)[:, None, None]
    hsi, msi = hsi_of(WIDE, boundary, 0, cube), 50 * noisy(cube @ SRF.T, 2) + 7
    found, told = gtfhsr.fuse(hsi, msi, psf=psf), gtfhsr.fuse(hsi, msi, psf=WIDE, offset=0, boundary=boundary)
    assert found.calibration.boundary == boundary and psnr(cube, found.cube) > psnr(cube, told.cube) - 0.5


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
def test_the_border_rule_of_a_large_scene_is_found_from_its_corners(boundary):
    cube = np.pad(scene(220, 220, 12), [(0, 220), (0, 220), (0, 0)], "symmetric") * np.linspace(0.6, 1, 440)[:, None]
    assert gtfhsr.calibrate(hsi_of(WIDE, boundary, 0, cube), cube @ responses(4, 12).T).boundary == boundary


def test_a_given_border_rule_stays():
    assert gtfhsr.calibrate(hsi_of(WIDE, "periodic"), MSI, boundary="reflect").boundary == "reflect"


@pytest.mark.parametrize(
    "psf",
    [np.sinc(RADIUS / 3), RADIUS * np.exp(-(RADIUS**2) / 18), np.outer(np.sinc(np.arange(-7, 8) / 4), np.hanning(7))],
    ids=["ringing", "ring", "lopsided"],
)
def test_a_psf_of_any_sign_is_found(psf):
    hsi = hsi_of(psf)
    blind, told = gtfhsr.fuse(hsi, MSI), gtfhsr.fuse(hsi, MSI, psf=psf, offset=1)
    assert psnr(CUBE, blind.cube) > psnr(CUBE, told.cube) - 0.5


def test_a_psf_without_the_pixels_area_gets_it():
    whole = convolve2d(WIDE, np.full((4, 4), 1 / 16))
    hsi = hsi_of(whole)
    with pytest.warns(gtfhsr.FusionWarning, match="area of the HSI's pixel. The PSF that fits was used"):
        mended = gtfhsr.fuse(hsi, MSI, psf=WIDE)
    assert psnr(CUBE, mended.cube) > psnr(CUBE, gtfhsr.fuse(hsi, MSI, psf=whole, offset=1).cube) - 0.1
    with pytest.warns(gtfhsr.FusionWarning, match="contradict the given PSF"):
        np.testing.assert_allclose(gtfhsr.fuse(hsi, MSI, psf=WIDE, corrections=False).psf, WIDE)


def test_a_psf_that_fits_is_used_as_given():
    np.testing.assert_allclose(gtfhsr.fuse(hsi_of(WIDE), MSI, psf=WIDE).psf, WIDE)


@pytest.mark.parametrize("shift", [(1.6, -2.4), (-3.0, 1.0)])
def test_the_shift_is_found_where_the_finest_detail_disagrees(shift):
    astray = 2.2 * smooth(CUBE.shape, 1.5, 2)
    found = gtfhsr.calibrate(noisy(sensed(warped(CUBE, np.add(shift, astray)), 4, 0.05), 1), MSI)
    assert found.agreement > 0.6 and found.shift == pytest.approx(shift, abs=0.5)


@pytest.mark.parametrize("gain, dark", [(1, 0), (40, 0), (40, 9)])
def test_the_gains_of_a_given_srf(gain, dark):
    found = gtfhsr.calibrate(noisy(hsi_of(WIDE), 3, 0.01), gain * MSI + dark, psf=WIDE, offset=1, srf=SRF)
    assert found.srf_is_stated and found.gain == pytest.approx(gain, rel=0.03 if dark else 0.002)
    assert found.dark == pytest.approx(dark, abs=0.6 if dark else 0)
