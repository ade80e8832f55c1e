"""What goes wrong in real pairs, and what each may cost."""

import functools

import numpy as np
import pytest
from scipy.ndimage import laplace, zoom

from gtfhsr import FusionWarning, fuse

from synthetic import block_means, box_pair, psnr, scene

CUBE = scene()
HSI, MSI = box_pair(CUBE)
INNER = np.s_[12:-12, 12:-12]
pytestmark = pytest.mark.parametrize("method", ["bgs", "guided"])


@functools.cache
def untroubled(method):
    return fuse(HSI, MSI, method=method).cube


def cost(method, cube, where=INNER, bands=slice(None)):
    truth, best, found = (image[where][..., bands] for image in (CUBE, untroubled(method), cube))
    return psnr(truth, best) - psnr(truth, found)


def test_msi_in_counts(method):
    assert cost(method, fuse(HSI, np.uint16(MSI * [9e3, 1.2e4, 1e4, 8e3] + 1000), method=method).cube) < 0.5


def test_shifted_hsi(method):
    assert cost(method, fuse(block_means(np.roll(CUBE, (6, -3), (0, 1)), 4), MSI, method=method).cube) < 1.5


def test_bands_out_of_order(method):
    order = np.random.default_rng(0).permutation(40)
    assert cost(method, fuse(HSI[..., order], MSI, method=method).cube[..., np.argsort(order)]) < 0.1


@pytest.mark.parametrize("extra", [MSI[..., 1], 3 * MSI[..., 1] + 1])
def test_a_repeated_msi_band(method, extra):
    assert cost(method, fuse(HSI, np.dstack([MSI, extra]), method=method).cube) < 0.5


@pytest.mark.parametrize("value", [0, 5, np.nan])
def test_a_dead_msi_band_is_named(method, value):
    with pytest.warns(FusionWarning, match="MSI band 5 has one value"):
        assert cost(method, fuse(HSI, np.dstack([MSI, np.full((96, 96), value)]), method=method).cube) < 0.5


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_dead_bands_stay_so(method, noise):
    hsi = HSI + noise * np.random.default_rng(0).standard_normal(HSI.shape)
    hsi[..., 20:22], hsi[..., -1] = np.nan, 0
    cube = fuse(hsi, MSI, method=method).cube
    assert np.isnan(cube[..., 20:22]).all() and not cube[..., -1].any()
    assert cost(method, cube, bands=np.r_[:20, 22:39]) < 1


@pytest.mark.parametrize(("coarse_edge", "edge", "most"), [("any", 70, 3), ("centre", 70, 1), ("centre", 67, 1)])
def test_a_swath_edge_stays_where_it_is(method, coarse_edge, edge, most):
    distance = np.add.outer(np.arange(96), np.arange(96)) - edge
    outside = distance[..., None] < 0
    gone = block_means(outside, 4) > (0 if coarse_edge == "any" else 0.5)
    cube = fuse(np.where(gone, np.nan, HSI), np.where(outside, np.nan, MSI), method=method).cube
    np.testing.assert_array_equal(np.isnan(cube), np.broadcast_to(outside, cube.shape))
    assert cost(method, cube, (distance >= 0) & (distance < 12)) < most


@pytest.mark.parametrize(
    ("image", "hole", "least"),
    [
        (0, np.s_[8:14, 5:12], 30),
        (0, np.s_[:4, :4], 30),
        (0, np.s_[::2, ::3, 7], 33),
        (1, np.s_[30:50, 40:55], 27),
        (1, np.s_[::7, ::5, 2], 30),
    ],
)
def test_holes_in_one_image_are_filled(method, image, hole, least):
    pair = [np.ma.array(HSI.copy()), np.ma.array(MSI.copy())]
    pair[image][hole] = np.ma.masked
    assert psnr(CUBE, fuse(*pair, method=method).cube) > least


def test_beyond_the_hsis_swath_nothing_is_made_up(method):
    hsi = HSI.copy()
    hsi[:, 12:] = np.nan
    cube = fuse(hsi, MSI, method=method).cube
    assert np.isfinite(cube[:, :48]).all() and np.isnan(cube[:, 48:]).all()


def test_fewer_pixels_than_bands(method):
    cube = scene(32, 32, 200)
    assert psnr(cube, fuse(*box_pair(cube), method=method).cube) > 32


@pytest.mark.parametrize("fill", [0, 0.05])
def test_a_large_uniform_area_stays_uniform(method, fill):
    cube = CUBE.copy()
    cube[:, 32:] = fill
    fused = fuse(*box_pair(cube), method=method).cube
    assert abs(fused[:, 56:] - fill).max() < 5e-3
    assert psnr(cube[:, :28], fused[:, :28]) > psnr(cube[:, :28], untroubled(method)[:, :28]) - 1.5


def test_unrelated_images_give_a_smooth_upsampling(method):
    with pytest.warns(FusionWarning, match="agree poorly"):
        result = fuse(HSI, box_pair(scene(seed=5))[1], method=method)
    smooth = zoom(HSI, (4, 4, 1), mode="reflect", grid_mode=True)
    assert result.agreement < 0.7 and result.cube.min() >= 0 and result.cube.max() < 1.1
    assert psnr(CUBE, result.cube) > psnr(CUBE, smooth) - 1.5
    assert laplace(result.cube[..., 9]).std() < 2 * laplace(smooth[..., 9]).std()


def test_an_msi_band_beyond_the_hsis_range_does_not_condemn_the_pair(method):
    assert cost(method, fuse(HSI, np.dstack([MSI, scene(seed=5)[..., 0]]), method=method).cube) < 1
