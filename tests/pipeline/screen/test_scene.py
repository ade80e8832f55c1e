"""What the screen decides for a whole scene: fill, junk bands and repeated pixels."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import uniform_filter

import gtfhsr
from gtfhsr import FusionWarning, fuse
from gtfhsr.pipeline.align.arrays import scene_of_arrays
from gtfhsr.pipeline.align.views import read
from gtfhsr.pipeline.screen import sample
from gtfhsr.pipeline.screen.scene import screen_scene

from files import NORTH, WEST, grid, read_tif, write_tif
from synthetic import box_pair, psnr, scene

CUBE = scene(192, 144)
FACTORS = 1 + 0.03 * np.random.default_rng(0).standard_normal(40)
FILLS = {"zero": 0, "scaled": -0.9999, "by band": -0.9999 * FACTORS, "offset": 0.001 * FACTORS, "top": 6.5535}
quietly = pytest.mark.filterwarnings("ignore::gtfhsr.errors.FusionWarning")


def noisy_pair(cube=CUBE, ratio=4):
    rng = np.random.default_rng(0)
    return [np.float32(image + 0.003 * rng.standard_normal(image.shape)) for image in box_pair(cube, ratio)]


def screened(hsi, msi):
    cleaned, screen = screen_scene(scene_of_arrays(hsi, msi))
    return read(cleaned.hsi), read(cleaned.msi), screen


def corner(image, share=0.5):
    rows, cols = np.indices(image.shape[:2])
    return rows / len(rows) + cols / rows.shape[1] < share


@pytest.fixture(params=["whole", "windows"])
def any_size(request, monkeypatch):
    if request.param == "windows":
        monkeypatch.setattr(sample, "WHOLE_BYTES", 0)
        monkeypatch.setattr(sample, "_MOST_SIDE", 12)


@quietly
@pytest.mark.parametrize("image", [0, 1])
@pytest.mark.parametrize("fill", FILLS)
def test_a_collar_of_any_value_is_missing_and_nothing_else(any_size, image, fill):
    pair = noisy_pair()
    gone, bands = corner(pair[image]), pair[image].shape[2]
    pair[image][gone] = np.broadcast_to(FILLS[fill], 40)[:bands]
    before, cleaned = pair[image].copy(), screened(*pair)
    np.testing.assert_array_equal(cleaned[image], np.where(gone[..., None], np.nan, before))
    assert np.isfinite(cleaned[1 - image]).all() and np.array_equal(pair[image], before)


@pytest.mark.parametrize("value", [0, -0.9999])
@pytest.mark.parametrize(("image", "width", "first", "words"), [(0, 2, 25, "band 26-40"), (1, 7, 3, "band 4 over")])
def test_a_strip_in_some_bands_is_missing_and_named(any_size, value, image, width, first, words):
    pair = noisy_pair()
    pair[image][:, -width:, first:] = value
    with pytest.warns(FusionWarning, match=words):
        np.testing.assert_array_equal(np.isnan(screened(*pair)[image]), pair[image] == np.float32(value))


@pytest.mark.parametrize("ground", [0, 0.02 * FACTORS, 1.2 * FACTORS], ids=["black", "dark", "bright"])
def test_flat_ground_that_both_images_show_is_no_fill(any_size, ground):
    hsi, msi = box_pair(np.where(corner(CUBE)[..., None], ground, CUBE))
    assert all(np.isfinite(image).all() for image in screened(hsi, msi)[:2])


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_shadows_that_a_camera_clips_in_some_bands_are_no_fill(share):
    hsi, msi = noisy_pair()
    assert np.isfinite(screened(hsi, np.round(255 * (msi - np.quantile(msi, share, (0, 1))).clip(0) ** 0.5))[1]).all()


def test_clipped_water_and_clipped_sand_are_no_fill():
    water = np.linspace(0.1, -0.1, 40).clip(0) + 0.02 * CUBE * (np.arange(40) < 20)
    cube = np.where(corner(CUBE)[..., None], water, np.where(corner(CUBE)[::-1, ::-1, None], CUBE + 1.5, CUBE))
    hsi, msi = box_pair(cube)
    assert not hsi[:5, :5, 25:].any()
    assert all(np.isfinite(image).all() for image in screened(hsi, np.minimum(msi, 1.2))[:2])


@quietly
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("value", [0, 255])
def test_the_specks_of_a_jpeg_collar_go_and_any_window_reads_alike(declared, value):
    hsi, msi = noisy_pair()
    picture, file, gone = np.uint8(60 + 150 * msi[..., :3].clip(0, 1)), io.BytesIO(), corner(msi, 0.7)
    picture[gone] = value
    Image.fromarray(picture).save(file, "jpeg", quality=85)
    stored = np.float32(Image.open(file))
    assert (stored[gone] != value).any(1).sum() > 200
    cleaned = screen_scene(scene_of_arrays(hsi, np.where(declared & (stored == value), np.nan, stored)))[0].msi
    whole = read(cleaned)
    assert np.isnan(whole[gone]).all() and np.isfinite(whole[~corner(msi, 0.76)]).all()
    np.testing.assert_array_equal(read(cleaned, slice(60, 90), slice(45, 70)), whole[60:90, 45:70])


@quietly
@pytest.mark.parametrize("value", [-9999, -9.999])
def test_fill_that_was_resampled_with_the_ground_goes_with_its_rim(value):
    hsi, msi = noisy_pair()
    blended = uniform_filter(np.where(corner(hsi)[..., None], value, hsi).astype(float), (2, 2, 1))
    cleaned = screened(blended, msi)[0]
    assert np.nanmin(cleaned) > 0 and np.isfinite(cleaned[~corner(hsi, 0.75)]).all()


def test_scattered_pixels_of_a_scaled_fill_are_missing():
    hsi, msi = noisy_pair()
    hsi[[7, 20, 31], [9, 4, 22]] = -0.9999
    with pytest.warns(FusionWarning, match="-0.9999"):
        np.testing.assert_array_equal(np.isnan(screened(hsi, msi)[0]), hsi < -0.9)


@pytest.mark.filterwarnings("error::gtfhsr.errors.FusionWarning")
@pytest.mark.parametrize("mode", ["symmetric", "wrap"])
def test_a_negative_pixel_of_a_repeated_scene_is_ground(mode):
    hsi, msi = noisy_pair(CUBE[:96, :72])
    msi[40, 30], msi[41, 30] = -0.02, -0.01
    pair = [np.pad(image, [(0, len(image)), (0, image.shape[1]), (0, 0)], mode) for image in (hsi, msi)]
    np.testing.assert_array_equal(screened(*pair)[1], pair[1])


@pytest.mark.parametrize("noise", ["heavy tails", "normal", "stripes"])
def test_junk_bands_harm_neither_the_others_nor_the_calibration(noise):
    (hsi, msi), rng, junk = noisy_pair(CUBE[:96, :96]), np.random.default_rng(1), [17, 18, 19, 33]
    clean = fuse(np.delete(hsi, junk, 2), msi)
    values = {"heavy tails": 0.1 * rng.standard_cauchy((24, 24, 4)), "normal": rng.normal(0, 3, (24, 24, 4))}
    hsi[..., junk] = values.get(noise, rng.normal(0, 3, (24, 4)) * (-1) ** np.arange(24)[:, None])
    with pytest.warns(FusionWarning, match="strong noise in band 18-20, 34"):
        result = fuse(hsi, msi)
    truth = np.delete(CUBE[:96, :96], junk, 2)
    assert psnr(truth, np.delete(result.cube, junk, 2)) > psnr(truth, clean.cube) - 0.1
    assert result.calibration.shift == pytest.approx(clean.calibration.shift, abs=0.02)
    np.testing.assert_allclose(result.cube[2::4, 2::4, junk], hsi[..., junk], 1e-5)


def test_bright_bands_and_hot_values_are_no_junk():
    hsi, msi = noisy_pair()
    hsi[..., :10] *= 100
    hsi[5, 5, 30] = hsi[20, 8, 30] = 1e4
    assert not len(screened(hsi, msi)[2].junk)


@pytest.mark.parametrize(("true", "stored", "cut"), [(4, 2, 0), (6, 2, 1), (6, 2, 2), (8, 4, 1), (3, 2, 0), (3, 2, 1)])
def test_repeated_pixels_give_the_cube_of_the_true_ones(tmp_path, true, stored, cut):
    """The export has pixels of `stored` MSI pixels, and begins `cut` of them into the scene."""
    hsi, msi = noisy_pair(CUBE[:144], true)
    nearest = (np.arange(cut, 144 // stored) * stored + stored // 2 - 0.25) // true
    export, first = hsi[np.ix_(nearest.astype(int), nearest.astype(int))], cut * stored
    files = (
        write_tif(tmp_path / "h.tif", export, grid(10 * stored, WEST + 10 * first, NORTH - 10 * first)),
        tmp_path / "m.tif",
    )
    write_tif(files[1], msi, grid(10))
    with pytest.warns(FusionWarning, match=f"repeats its pixels.*{true} × {true}"):
        outcome = gtfhsr.fuse_files(*files, tmp_path / "out.tif", quality=tmp_path / "q.tif")
    truth, best = CUBE[first:144, first:], fuse(hsi, msi).cube[first:, first:]
    assert psnr(truth, read_tif(tmp_path / "out.tif")[0]) > psnr(truth, best) - 0.3
    assert outcome.calibration.shift == pytest.approx((0, 0), abs=0.1) or true % stored


@quietly
def test_repeats_along_one_axis_in_arrays_lazy_cubes_and_with_a_calibration(tmp_path):
    hsi, msi = noisy_pair(CUBE[:96, :96])
    result = fuse(hsi.repeat(2, 1), msi)
    np.testing.assert_allclose(result.cube, fuse(hsi, msi).cube, atol=1e-5)
    files = write_tif(tmp_path / "h.tif", hsi.repeat(2, 0).repeat(2, 1), grid(20)), tmp_path / "m.tif"
    write_tif(files[1], msi, grid(10))
    gtfhsr.fuse_files(*files, tmp_path / "out.tif", calibration=result.calibration)
    lazy = fuse(*(gtfhsr.read(name).chunk(x=20) for name in files), calibration=result.calibration).cube
    np.testing.assert_allclose(lazy, read_tif(tmp_path / "out.tif")[0], atol=1e-5)


def test_repeats_that_fit_no_whole_ratio_are_named():
    hsi, msi = noisy_pair()
    with pytest.warns(FusionWarning, match="repeats its pixels.*no whole ratio"):
        assert screened(hsi[(np.arange(48) / 1.37).astype(int)], msi)[0].shape == hsi.shape


def test_a_chart_of_flat_materials_is_ground():
    chart = np.where(CUBE[..., :1] > CUBE[..., 0].mean(), CUBE[0, 0], CUBE[40, 40])
    assert psnr(chart, fuse(*box_pair(chart)).cube) > 60
