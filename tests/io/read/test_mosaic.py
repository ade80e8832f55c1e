import pickle
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform as project
from scipy.ndimage import map_coordinates

import gtfhsr
from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.raster import CLOUD, SATURATED, Bands, Grid
from gtfhsr.io.read.arrays import from_array
from gtfhsr.io.read.reading import open_pair, open_raster
from gtfhsr.io.read.several.mosaic import mosaic

import stand_ins
from files import NORTH, UTM, WEST, grid, read_tif, write_pair, write_tif
from synthetic import box_pair, psnr, scene

IMAGE = np.random.default_rng(0).uniform(0.1, 0.9, (24, 36, 3)).astype("f4")
CENTRES = (490, 560, 665)


def tile(path, image, first, stop, centres=()):
    return write_tif(path, image[:, first:stop], grid(10, WEST + 10 * first), centres=centres)


@pytest.mark.parametrize("seed", range(8))
def test_each_pixel_comes_from_the_first_tile_that_shows_it_best(seed):
    rng, rasters = np.random.default_rng(seed), []
    expected, expected_bits, best = np.full((30, 30, 2), np.nan), np.zeros((30, 30, 2)), np.full((30, 30), 5)
    for top, left in [(0, 0), *rng.integers(0, 16, (2, 2)), (15, 15)]:
        values, grades = rng.uniform(1, 2, (15, 15, 2)).astype("f4"), rng.integers(0, 5, (15, 15))
        bits = np.zeros((15, 15, 2), "u1")
        bits[grades == 1, 0], bits[grades == 2], values[grades == 3], values[grades == 4] = SATURATED, CLOUD, 0, np.nan
        raster = from_array(values, "tile", Grid((10, 0, 10 * left, 0, -10, -10 * top)), Bands())
        rasters.append(replace(raster, mask_reader=lambda rows, cols, bits=bits: bits[rows, cols]))
        for row, col in np.ndindex(15, 15):
            if grades[row, col] < best[place := (top + row, left + col)]:
                expected[place], expected_bits[place], best[place] = values[row, col], bits[row, col], grades[row, col]

    joined = mosaic(rasters)
    window = tuple(slice(*sorted(rng.choice(31, 2, replace=False))) for _ in range(2))
    assert_array_equal(joined.read(), expected)
    assert_array_equal(joined.read(*window), expected[window])
    assert_array_equal(joined.mask_reader(*window) + np.zeros(2), expected_bits[window])


@pytest.mark.parametrize("cut", [(18, 18), (22, 14)])
@pytest.mark.parametrize("centres", [(), CENTRES])
def test_tiles_side_by_side(tmp_path, cut, centres):
    files = tile(tmp_path / "e.tif", IMAGE, cut[1], 36, centres), tile(tmp_path / "w.tif", IMAGE, 0, cut[0], centres)
    raster = pickle.loads(pickle.dumps(open_raster(files, bands="3,1")))
    assert_array_equal(raster.read(), IMAGE[..., [2, 0]])
    assert raster.grid.transform == tuple(grid(10))[:6] and len(raster.files) == 2


def test_a_tile_with_its_bands_in_another_order(tmp_path):
    west = tile(tmp_path / "w.tif", IMAGE, 0, 20, CENTRES)
    assert_array_equal(
        open_raster([west, tile(tmp_path / "e.tif", IMAGE[..., ::-1], 9, 36, CENTRES[::-1])]).read(), IMAGE
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_band_files_of_two_tiles_and_two_dates_in_any_order(tmp_path, seed):
    gappy, files = np.where(np.eye(24, 36)[..., None], np.nan, IMAGE), []
    for name, image, span in ("TA_0601", gappy, (0, 20)), ("TA_0719", IMAGE, (0, 20)), ("TB_0601", IMAGE, (16, 36)):
        files += [tile(tmp_path / f"{name}_B0{band + 2}.tif", image[..., [band]], *span) for band in range(3)]
    files = files[:3] + list(np.random.default_rng(seed).permutation(files[3:]))
    assert_array_equal(open_raster(files).read(), IMAGE)
    with pytest.raises(InputError, match="differ in their bands"):
        open_raster([file for file in files if file.name != "TB_0601_B03.tif"])


def test_files_that_could_be_bands_or_tiles(tmp_path):
    hsi = write_tif(tmp_path / "hsi.tif", np.ones((6, 9, 20)), grid(40))
    files = [tile(tmp_path / f"{name}.tif", IMAGE, 0, 36) for name in "ac"]
    with pytest.warns(FusionWarning, match="are stacked.*--msi-files"):
        assert open_pair(hsi, files)[1].shape[2] == 6
    assert [open_pair(hsi, files, msi_files=kind)[1].shape[2] for kind in ("bands", "tiles")] == [6, 3]
    with pytest.warns(FusionWarning, match="taken for the tiles.*--msi-files"):
        assert_array_equal(open_raster([files[0], tile(files[1], IMAGE, 5, 36)]).read(), IMAGE)


def test_of_two_sentinel2_dates_the_clear_one_is_taken_at_the_brightness_of_the_first(tmp_path):
    image, cloud = scene(72, 72, 13) / 2, np.zeros((72, 72), bool)
    cloud[12:36, 24:48] = True
    first = stand_ins.sentinel2(tmp_path / "a", np.where(cloud[..., None], 0.9, image), cloud)
    second = stand_ins.sentinel2(tmp_path / "b", 1.2 * image + 0.02, cloud[::-1])
    hsi = write_tif(tmp_path / "hsi.tif", np.ones((24, 24, 20)), grid(30))
    msi = open_pair(hsi, [first, second], msi_bands="B02,B01")[1]
    assert_allclose(msi.read()[..., 0], image[..., 1], atol=3e-4)
    assert msi.product == "Sentinel-2 L2A" and not msi.mask_reader(slice(0, 72), slice(0, 72)).any()
    assert_allclose(open_raster([first, second]).read()[cloud, 0], 1.2 * image[cloud, 1] + 0.02, atol=1e-4)


def test_changed_ground_and_unmasked_cloud_do_not_spoil_the_match(tmp_path):
    image = box_pair(scene())[1]
    later = 0.8 * image + 0.01
    later[:24, 32:64], later[80:, 32:64] = 2, later[:16, :32]
    files = (
        tile(tmp_path / "w.tif", image, 0, 64, (*CENTRES, 800)),
        tile(tmp_path / "e.tif", later, 32, 96, (*CENTRES, 800)),
    )
    assert_allclose(open_pair(write_pair(tmp_path)[0], files)[1].read(), image, atol=1e-3)


def test_a_fusion_across_two_utm_zones(tmp_path):
    cube = scene()
    hsi = write_pair(tmp_path, cube)[0]
    image, other = box_pair(cube)[1], "EPSG:32632"
    (west,), (north,) = project(UTM, other, [WEST + 400], [NORTH + 60])
    rows, cols = np.indices((112, 72)) + 0.5
    x, y = np.reshape(project(other, UTM, (west + 10 * cols).ravel(), (north - 10 * rows).ravel()), (2, 112, 72))
    at = (NORTH - y) / 10 - 0.5, (x - WEST) / 10 - 0.5
    east = np.dstack([map_coordinates(band, at, mode="reflect") for band in image.transpose(2, 0, 1)])
    files = (
        write_tif(tmp_path / "e.tif", 1.1 * east, grid(10, west, north), other),
        tile(tmp_path / "w.tif", image, 0, 60),
    )

    with pytest.warns(FusionWarning, match="e.tif was resampled"):
        gtfhsr.fuse_files(hsi, files[::-1], tmp_path / "mosaic.tif")
        assert rasterio.CRS.from_wkt(open_pair(hsi, files)[1].grid.crs) == UTM
    fused, transform, _ = read_tif(tmp_path / "mosaic.tif")
    assert transform == grid(10) and psnr(cube, fused) > psnr(cube, gtfhsr.fuse(*box_pair(cube)).cube) - 1.5
