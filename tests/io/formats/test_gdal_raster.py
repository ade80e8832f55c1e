import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.formats import gdal_pixels
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.raster import Grid
from gtfhsr.io.read.reading import open_raster

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_scale_nodata_and_band_tags(save_tiff, cube, grid):
    def edit(dataset):
        dataset.scales, dataset.offsets = [0.5] * 5, [1] * 5
        for band in dataset.indexes:
            dataset.update_tags(band, wavelength=band / 2, wavelength_units="um", fwhm=0.01, bbl=band % 2)

    cube[1, 2] = -9999
    raster = open_raster(save_tiff("a.tif", cube.astype(np.int16), edit=edit, nodata=-9999))
    assert_array_equal(raster.read(), np.where(cube < 0, np.nan, cube / 2 + 1))
    assert raster.grid == grid
    assert raster.bands.wavelengths == (500, 1000, 1500, 2000, 2500)
    assert raster.bands.fwhm == (10,) * 5
    assert raster.bands.good == (True, False, True, False, True)


def test_mask_band(save_tiff, cube):
    shown = cube[..., 0] > 50
    values = open_raster(save_tiff("a.tif", cube, edit=lambda dataset: dataset.write_mask(shown))).read()
    assert_array_equal(values, np.where(shown[..., None], cube, np.nan))


def test_alpha_masks_and_is_no_band(save_tiff, cube):
    shown = cube[..., :1] > 50
    rgba = np.dstack([cube[..., :3], shown * 255]).astype(np.uint8)
    raster = open_raster(save_tiff("a.png", rgba, None, driver="PNG"))
    assert_array_equal(raster.read(), np.where(shown, cube[..., :3], np.nan))
    assert raster.grid == Grid()


def test_near_infrared_marked_as_alpha_stays_a_band(save_tiff, cube):
    with pytest.warns(FusionWarning, match="transparency"):
        raster = open_raster(save_tiff("a.tif", cube[..., :4].astype(np.uint8)))
    assert_array_equal(raster.read(), cube[..., :4])


def test_threads_read_a_pickled_raster(save_tiff):
    image = np.random.default_rng(0).random((200, 150, 3), np.float32)
    raster = open_raster(save_tiff("a.tif", image, compress="deflate", tiled=True, blockxsize=16, blockysize=16))
    raster.read()
    copy = pickle.loads(pickle.dumps(raster))
    with ThreadPoolExecutor(4) as pool:
        strips = list(pool.map(lambda row: copy.read(slice(row, row + 5)), range(0, 200, 5)))
    assert_array_equal(np.concatenate(strips), image)


@pytest.mark.parametrize("options", [{}, {"compress": "lzw"}, {"driver": "PNG"}, {"driver": "JPEG"}])
@pytest.mark.parametrize("kept", [0.001, 0.6])
def test_truncated(save_tiff, options, kept, capfd):
    image = np.random.default_rng(0).integers(0, 255, (200, 150, 3), np.uint8)
    path = save_tiff("a.tif", image, **options)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(InputError, match=r"a\.tif is (truncated|no image)"):
        open_raster(path).read()
    assert capfd.readouterr() == ("", "")


def test_bad_files(tmp_path, save_tiff, cube):
    (tmp_path / "notes.tif").write_text("not an image")
    for path, message in [
        (tmp_path / "notes.tif", "no image"),
        (tmp_path / "absent.tif", "does not exist"),
        (tmp_path, "folder"),
        (save_tiff("c.tif", cube.astype(np.complex64)), "complex"),
        (f"{save_tiff('a.tif', cube)}:cube", "no named arrays"),
    ]:
        with pytest.raises(InputError, match=message):
            open_raster(path)


def test_cache_limit_reaches_all_threads_and_is_restored():
    def limit():
        return rasterio.env.get_gdal_config("GDAL_CACHEMAX")

    before = limit()
    with limit_cache(2**23), ThreadPoolExecutor(1) as pool:
        assert pool.submit(limit).result() == 2**23
    assert limit() == before


def test_overlapping_cache_limits_leave_the_cache_as_it_was():
    def limit():
        return rasterio.env.get_gdal_config("GDAL_CACHEMAX")

    before, first, second = limit(), limit_cache(2**24), limit_cache(2**23)
    first.__enter__(), second.__enter__()
    assert limit() == 2**24
    first.__exit__(None, None, None)
    assert limit() == 2**23
    second.__exit__(None, None, None)
    assert limit() == before


@pytest.mark.parametrize("options", [{"compress": "deflate", "tiled": True}, {"compress": "lzw", "nodata": 7}])
def test_windows_across_the_datasets_that_share_a_file(save_tiff, options):
    rng = np.random.default_rng(0)
    image, shown = rng.integers(8, 999, (300, 530, 2), np.uint16), rng.random((300, 530)) > 0.1
    raster = open_raster(save_tiff("a.tif", image, edit=lambda dataset: dataset.write_mask(shown), **options))
    windows = [tuple(slice(*sorted(rng.integers(0, size + 1, 2))) for size in (300, 530)) for _ in range(30)]
    with ThreadPoolExecutor(4) as pool:
        for window, values in zip(windows, pool.map(lambda window: raster.read(*window), windows)):
            assert_array_equal(values, np.where(shown[..., None], image, np.nan)[window])


def test_a_thread_that_reads_one_place_does_not_hold_up_another(save_tiff):
    image = np.ones((300, 600, 1), np.uint16)
    raster = open_raster(save_tiff("a.tif", image, compress="deflate", tiled=True))
    with ThreadPoolExecutor(1) as pool, raster.reader.array._borrow(0):
        assert pool.submit(raster.read, slice(0, 9), slice(300, 309)).result(timeout=20).all()


def test_many_compressed_files_do_not_run_out_of_descriptors(save_tiff, monkeypatch):
    monkeypatch.setattr(gdal_pixels, "MOST_OPEN", 0)
    image = np.random.default_rng(0).integers(1, 99, (600, 600, 1), np.uint8)
    raster = open_raster(save_tiff("a.tif", image, compress="deflate", tiled=True))
    before = psutil.Process().num_fds()
    assert_array_equal(raster.read(), image)
    assert psutil.Process().num_fds() <= before + 1


def test_wavelengths_as_earth_engine_tags_them(save_tiff, cube):
    def edit(dataset):
        for band in dataset.indexes:
            dataset.update_tags(band, center_wavelength=band / 2, full_width_half_max=0.03)

    bands = open_raster(save_tiff("a.tif", cube, edit=edit)).bands
    assert (bands.wavelengths, bands.fwhm) == ((500, 1000, 1500, 2000, 2500), (30,) * 5)


def test_band_files_keep_their_order_and_stems(save_tiff, cube, grid):
    raster = open_raster([save_tiff("B04.tif", cube[..., 2:3]), save_tiff("B02.tif", cube[..., :1])])
    assert_array_equal(raster.read(), cube[..., [2, 0]])
    assert (raster.bands.names, raster.grid, len(raster.files)) == (("B04", "B02"), grid, 2)


@pytest.mark.parametrize("ratio", [2, 3])
def test_coarser_band_files_land_on_their_map_position(save_tiff, ratio):
    def ramp(name, size):
        y, x = (np.mgrid[: 120 // size, : 180 // size] + 0.5) * size
        return save_tiff(name, (x + 7 * y)[..., None], (size, 0, 500, 0, -size, 900))

    raster = open_raster([ramp("coarse.tif", 10 * ratio), ramp("fine.tif", 10)])
    values = raster.read()
    assert values.shape == (12, 18, 2) and np.isfinite(values).all()
    means = values.reshape(12 // ratio, ratio, 18 // ratio, ratio, 2).mean((1, 3))
    assert_allclose(means[..., 0], means[..., 1], rtol=1e-6)
    assert_array_equal(raster.read(slice(3, 8), slice(5, 6)), values[3:8, 5:6])


def test_band_files_of_different_scenes(save_tiff, cube):
    for options, message in [
        ({"transform": (30, 0, 0, 0, -30, 0)}, "overlap"),
        ({"crs": "EPSG:32632"}, "CRS"),
    ]:
        with pytest.raises(InputError, match=message):
            open_raster([save_tiff("B02.tif", cube[..., :1]), save_tiff("B03.tif", cube[..., :1], **options)])
