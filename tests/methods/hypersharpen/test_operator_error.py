"""HSIs that our operator did not make: gridded, resampled by GDAL, with other borders and kernels."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion, map_coordinates
from troubles import noisy, pair_of, sensed, smooth

import gtfhsr
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.evaluate.baselines import cubic, regression
from gtfhsr.evaluate.wald import sensor_blur
from gtfhsr.methods.hypersharpen.guide import prepare_guide
from gtfhsr.methods.hypersharpen.operator_error import remove_operator_error

from synthetic import psnr, responses, scene

CUBE = scene(144, 144, 24)
MSI = noisy(CUBE @ responses(4, 24).T, 2).astype("f4")
BLUR = sensor_blur(MSI.shape, 3)
INNER = np.s_[6:-6, 6:-6]


def turned(image, degrees, side, order):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    at = np.tensordot([[cos, -sin], [sin, cos]], np.indices((side, side)) - (side - 1) / 2, 1) + (len(image) - 1) / 2
    return np.dstack([map_coordinates(band, at, order=order, mode="reflect") for band in np.moveaxis(image, 2, 0)])


def gridded(cube, degrees, order):
    """Sensed off north, and resampled onto the map grid."""
    wide = np.pad(cube, [(36, 36), (36, 36), (0, 0)], "symmetric")
    swath = noisy(sensed(turned(wide, degrees, len(wide), 3), 3), 1)
    return turned(swath, -degrees, len(cube) // 3, order).astype("f4")


def cleaned(hsi):
    guide = prepare_guide(MSI, Pair.of(hsi, MSI).flags, BLUR, np.zeros(4))
    return remove_operator_error(hsi, guide, BLUR, np.full(hsi.shape[2], 0.002))


@pytest.mark.parametrize("method", ["bgs", "guided"])
@pytest.mark.parametrize("degrees, order", [(8, 0), (33, 0), (20, 1), (41, 3)])
def test_a_gridded_hsi_beats_the_regression(method, degrees, order):
    hsi = gridded(CUBE, degrees, order)
    ours, plain = gtfhsr.fuse(hsi, MSI, method=method).cube, regression(hsi, MSI, BLUR)
    assert psnr(CUBE[INNER], ours[INNER]) > psnr(CUBE[INNER], plain[INNER]) + (1.5 if order == 0 else 0.3)


@pytest.mark.parametrize("seed", range(4))
def test_pixels_that_lie_astray_are_put_back(seed):
    exact = BLUR.forward(CUBE)
    astray = np.random.default_rng(seed).uniform(-1.5, 1.5, (2, 48, 48))
    at = np.moveaxis(BLUR.positions(), 2, 0) + astray
    blurred = gtfhsr.Degradation(BLUR.psf, CUBE.shape[:2], 1).forward(CUBE)
    hsi = np.dstack([map_coordinates(band, at, mode="reflect") for band in np.moveaxis(blurred, 2, 0)]).astype("f4")
    found, share = cleaned(hsi)
    assert share > 0.1 and np.std(found - exact) < 0.6 * np.std(hsi - exact)
    np.testing.assert_allclose(found.mean((0, 1)), hsi.mean((0, 1)), atol=1e-4)


def test_an_exact_operator_is_trusted():
    hsi = noisy(BLUR.forward(CUBE), 1).astype("f4")
    found, share = cleaned(hsi)
    assert share == 0 and found is hsi


@pytest.mark.parametrize("band, place", [(3, 10), (12, 23), (20, 31)])
def test_a_rare_absorption_survives_the_smoothing(band, place):
    usual = gridded(CUBE, 12, 0)
    odd = usual.copy()
    odd[place : place + 2, place : place + 2, band] *= 0.7
    change = np.subtract(*(gtfhsr.fuse(hsi, MSI).cube[..., band] for hsi in (odd, usual)))
    ground = slice(3 * place - 2, 3 * place + 8)
    assert change[ground, ground].sum() / 9 / (odd - usual).sum() > 0.7


@pytest.mark.parametrize("resampling", ["nearest", "bilinear", "cubic", "cubic_spline", "lanczos", "average"])
def test_an_hsi_that_gdal_shrank(resampling):
    import rasterio.warp

    hsi, grids = np.empty((24, 48, 48), "f4"), [rasterio.Affine(size, 0, 0, 0, -size, 0) for size in (10, 30)]
    rasterio.warp.reproject(
        np.moveaxis(CUBE, 2, 0).astype("f4"),
        hsi,
        src_transform=grids[0],
        dst_transform=grids[1],
        src_crs="EPSG:32633",
        dst_crs="EPSG:32633",
        resampling=rasterio.warp.Resampling[resampling],
    )
    blur = BLUR.like([[1]], 1) if resampling == "nearest" else BLUR
    slack = 3 if resampling == "lanczos" else 1  # at this ratio GDAL's is not the smooth textbook filter
    reference = psnr(CUBE, gtfhsr.fuse(noisy(blur.forward(CUBE), 1), MSI, psf=blur.psf, offset=blur.offset).cube)
    assert psnr(CUBE, gtfhsr.fuse(noisy(np.moveaxis(hsi, 0, 2), 1), MSI).cube) > reference - slack


@pytest.mark.parametrize("mode", ["edge", "reflect", "linear_ramp"])
def test_a_border_rule_that_we_lack_does_little_harm(mode):
    def score(mode):
        wide = np.pad(CUBE, [(9, 9), (9, 9), (0, 0)], mode)
        return psnr(CUBE, gtfhsr.fuse(noisy(sensed(wide, 3, 0.6)[3:-3, 3:-3], 1), MSI).cube)

    assert score(mode) > score("symmetric") - 1.5


def test_few_noisy_pixels_gain_from_smooth_spectra_and_from_the_srf():
    cube, srf = scene(192, 192, 40), responses(6, 40)
    hsi, msi = noisy(sensed(cube, 16, 0.1), 1, 0.04), noisy(cube @ srf.T, 2)
    regressors = [np.dstack([image, np.ones(image.shape[:2])]) for image in (sensed(msi, 16, 0.1), msi)]
    plain = regressors[1] @ np.linalg.lstsq(regressors[0].reshape(144, -1), hsi.reshape(144, -1))[0]
    blind, stated = (psnr(cube, gtfhsr.fuse(hsi, msi, srf=given).cube) for given in (None, srf))
    assert blind > psnr(cube, plain) + 1 and stated > blind + 0.3


def test_glint_stays_out_of_the_water():
    water = smooth(CUBE.shape, 14, 1, seed=3)[..., 0] > 0.6
    cube = np.where(water[..., None], np.linspace(0.06, 0.005, 24) * (1 + 0.1 * CUBE), CUBE * np.linspace(0.1, 1, 24))
    hsi, msi = pair_of(cube, 3)
    glint = 0.007 * np.exp(0.8 * smooth(CUBE.shape, 0.8, 1)) * water[..., None]
    inner = binary_erosion(water, iterations=4)
    error = (gtfhsr.fuse(hsi, msi + glint).cube - cube)[inner].std()
    assert error < 0.3 * glint[inner].std() and error < 2 * (cubic(hsi, BLUR) - cube)[inner].std()


def test_a_cameras_deep_shadows_and_highlights_stay_within_reach():
    """The camera has far more contrast within an HSI pixel than the ground has."""
    hsi = gridded(CUBE, 12, 0) + 0.03 * smooth((48, 48), 2, 1).astype("f4") + 0.2
    grain = smooth(CUBE.shape, 0.4, 1, seed=5)
    msi = MSI + 0.25 * (grain - cubic(BLUR.forward(grain), BLUR))
    cube, plain = gtfhsr.fuse(hsi, msi).cube, regression(hsi, msi.astype("f4"), BLUR)
    crushed = [np.mean(image < hsi.min((0, 1)) / 3) for image in (cube, plain)]
    assert crushed[0] < 0.01 and crushed[0] < crushed[1] / 3
    assert (cube.max((0, 1)) < 1.6 * hsi.max((0, 1))).all()


@pytest.mark.parametrize("size, phase", [(2, 0), (2, 1), (3, 0)])
def test_a_thinned_out_band_is_worth_having(size, phase):
    hsi, msi = pair_of(CUBE, 6)
    msi[..., 3] = msi[phase::size, phase::size, 3].repeat(size, 0).repeat(size, 1)
    found, without = (psnr(CUBE, gtfhsr.fuse(hsi, image).cube) for image in (msi, msi[..., :3]))
    assert found > without


def test_texture_in_a_shadow_is_not_taken_for_glint():
    shadow = smooth(CUBE.shape, 14, 1, seed=3)[..., 0] > 0.6
    hsi, msi = pair_of(np.where(shadow[..., None], 0.02 * CUBE, CUBE), 3)
    texture = 0.02 * np.exp(0.8 * smooth(CUBE.shape, 0.8, 1)) * shadow[..., None]
    inner = binary_erosion(shadow, iterations=4)
    assert np.corrcoef(gtfhsr.fuse(hsi, msi + texture).cube[inner].mean(1), texture[inner][:, 0])[0, 1] > 0.5
