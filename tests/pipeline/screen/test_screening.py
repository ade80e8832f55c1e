"""Clouds, undeclared fill and bad values do their harm where they are, and nowhere else."""

import numpy as np
import pytest

import gtfhsr
from gtfhsr import FusionWarning, fuse
from gtfhsr.calibration.flags.spectra import completed
from gtfhsr.calibration.scene import chips, survey
from gtfhsr.pipeline.run import budget

from files import grid, read_tif, write_tif
from synthetic import block_means, box_pair, psnr, scene

CUBE = scene()
ROWS, COLS = np.mgrid[:96, :96]
CENTRES = np.s_[2::4, 2::4]


def noisy_pair(cube=CUBE):
    rng = np.random.default_rng(0)
    return [image + 0.003 * rng.standard_normal(image.shape) for image in box_pair(cube)]


def cost(cube, where, method="bgs"):
    return psnr(CUBE[where], fuse(*noisy_pair(), method=method).cube[where]) - psnr(CUBE[where], cube[where])


@pytest.mark.parametrize("method", ["bgs", "guided"])
@pytest.mark.parametrize(("image", "radius", "value"), [(1, 3, 2), (1, 20, 1.2), (1, 12, 0.01), (0, 12, 1.5)])
def test_a_cloud_or_shadow_in_one_image(method, image, radius, value):
    pair, distance = noisy_pair(), np.hypot(ROWS - 40, COLS - 45)
    cover = np.clip((radius + 2 - distance) / 4, 0, 1)[..., None][() if image else CENTRES]
    pair[image] += cover * (value - pair[image])
    with pytest.warns(FusionWarning, match="different things"):
        result = fuse(*pair, method=method)
    assert np.abs(result.calibration.shift).max() < 0.2 and result.agreement > 0.99
    assert cost(result.cube, distance > radius + 12, method) < 1
    if image:
        assert abs(block_means(result.cube, 4) - pair[0]).max() < 0.1


def test_a_cloud_that_leaks_past_its_mask():
    (hsi, msi), distance = noisy_pair(), np.hypot(ROWS - 40, COLS - 45)
    msi[distance < 15], msi[distance < 13] = 1.5, np.nan
    with pytest.warns(FusionWarning, match="different things"):
        assert abs(fuse(hsi, msi).cube - CUBE)[distance < 20].max() < 0.45


def test_a_bright_object_in_both_images_keeps_its_detail():
    cube = CUBE.copy()
    cube[40:43, 41:47] = np.linspace(2, 4, 40)
    assert abs(fuse(*noisy_pair(cube)).cube[40:43, 41:47].mean() - 3) < 0.2


def test_a_tile_that_is_all_cloud_follows_the_hsi(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    monkeypatch.setattr(chips, "_MOST_CHIPS", 8)
    monkeypatch.setattr(survey, "_WHOLE_PIXELS", 0)
    cube = scene(384, 384, 12)
    hsi, msi = noisy_pair(cube)
    msi[:160, :160] = 1.5 + 0.1 * scene(160, 160, 4, seed=3)
    files = write_tif(tmp_path / "h.tif", hsi, grid(40)), write_tif(tmp_path / "m.tif", msi, grid(10))
    with pytest.warns(FusionWarning, match="different things"):
        gtfhsr.fuse_files(*files, tmp_path / "out.tif")
    fused, blocks = read_tif(tmp_path / "out.tif")[0], hsi.repeat(4, 0).repeat(4, 1)
    assert psnr(cube[:160, :160], fused[:160, :160]) > psnr(cube[:160, :160], blocks[:160, :160])
    assert psnr(cube[176:], fused[176:]) > psnr(cube[176:], fuse(*noisy_pair(cube)).cube[176:]) - 0.5


@pytest.mark.parametrize(
    "gone",
    [
        (ROWS < 0, ROWS + COLS < 110),
        (ROWS + COLS < 70, ROWS < 0),
        (ROWS + COLS < 70, COLS < 30),
        (ROWS + COLS < 70, ROWS + COLS < 70),
    ],
)
def test_undeclared_zeros_are_fill(gone):
    hsi, msi = noisy_pair()
    masks = gone[0][CENTRES][..., None], gone[1][..., None]
    zeros, declared = (fuse(np.where(masks[0], fill, hsi), np.where(masks[1], fill, msi)).cube for fill in (0, np.nan))
    inside = ~gone[0] & np.isfinite(declared).all(2) & (zeros != 0).all(2)
    assert np.isfinite(zeros).all() and inside.sum() > 0.95 * (~gone[0] & np.isfinite(declared).all(2)).sum()
    assert psnr(CUBE[inside], zeros[inside]) > psnr(CUBE[inside], declared[inside]) - 0.5
    assert not (gone[0].any() and zeros[:24, :24].any())


@pytest.mark.parametrize("value", [5, 1e4])
def test_a_hot_value_stays_in_its_place(value):
    hsi, msi = noisy_pair()
    hsi[4, 4, 20] = value
    cube = fuse(hsi, msi).cube
    assert cost(cube, ROWS > 60) < 0.1 and cube[16:20, 16:20, 20].mean() == pytest.approx(value, rel=0.1)


@pytest.mark.parametrize("everywhere", [0, 0.2])
def test_missing_values_come_from_the_other_bands(everywhere):
    spectra = box_pair(CUBE)[0].reshape(-1, 40)
    missing = np.random.default_rng(0).random(spectra.shape) < everywhere
    missing[np.argsort(spectra[:, 20])[:100], 19:22] = True  # the darkest, as when zeros are declared as nodata
    errors = (completed(np.where(missing, np.nan, spectra), missing) - spectra)[missing]
    assert np.sqrt(np.mean(errors**2)) < 0.1 * spectra.std()


@pytest.mark.filterwarnings("ignore:MSI band 5")
def test_the_papers_method_passes_over_a_dead_msi_band():
    cube = scene(48, 48)
    hsi, msi = box_pair(cube)
    scores = [psnr(cube, fuse(hsi, image, method="paper").cube) for image in (msi, np.dstack([msi, 0 * msi[..., 0]]))]
    assert scores[1] > scores[0] - 0.1


def test_a_reused_calibration_finds_each_scenes_own_shift():
    calibration = gtfhsr.calibrate(*noisy_pair())
    result = fuse(noisy_pair(np.roll(CUBE, (2, -5), (0, 1)))[0], noisy_pair()[1], calibration=calibration)
    assert result.calibration.shift == pytest.approx((-2, 5), abs=0.1)
    np.testing.assert_allclose(result.psf, calibration.psf)


@pytest.mark.parametrize("width", [1, 3])
def test_dropped_lines_of_zeros_are_missing(width):
    hsi, msi = noisy_pair()
    line = ((COLS >= 41) & (41 + width > COLS))[..., None]
    zeros, declared = (fuse(hsi, np.where(line, fill, msi)).cube for fill in (0, np.nan))
    np.testing.assert_allclose(zeros, declared, atol=1e-6)


@pytest.mark.parametrize("shift", [0, 6])
def test_black_ground_is_no_fill(shift):
    cube = CUBE * (np.hypot(ROWS - 48, COLS - 48) < 32)[..., None]
    hsi, msi = box_pair(np.roll(cube, shift, 0))[0], box_pair(cube)[1]
    assert psnr(cube, fuse(hsi, msi).cube) > psnr(cube, fuse(hsi + 1e-6, msi + 1e-6).cube) - 0.3


def test_half_a_spectrum_is_no_worse_than_none():
    hsi, msi = noisy_pair()
    hsi[:, 5:7, 20:] = np.nan
    half = fuse(hsi, msi).cube
    hsi[:, 5:7] = np.nan
    assert psnr(CUBE, half) > psnr(CUBE, fuse(hsi, msi).cube)


def test_a_pattern_that_many_blurs_explain():
    dark, bright = np.linspace(0.2, 0.8, 40), 0.8 - np.linspace(0, 0.7, 40) ** 2
    cube = np.where(((ROWS // 4 + COLS // 4) % 2)[..., None], dark, bright)
    pair = gtfhsr.simulate(cube, gtfhsr.psf.gaussian(1.8), np.eye(40)[::10], 4, offset=2)
    assert abs(fuse(*pair).cube - cube).max() < 0.03
