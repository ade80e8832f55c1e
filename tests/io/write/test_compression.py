import itertools
import subprocess
import sys
import tracemalloc
from pathlib import Path

import netCDF4
import numcodecs
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gtfhsr
from gtfhsr.errors import InputError
from gtfhsr.io.formats.tiff import header as tiff
from gtfhsr.io.raster import Bands
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import create_sink, write_raster

from files import read_tif, write_pair
from synthetic import scene

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
SIDES = st.integers(2, 40) | st.integers(100, 300)
PACKINGS = [("a.tif", "cog"), ("a.tif", "compress"), ("a.nc", "compress"), ("a.zarr", "compress")]


def size_of(path):
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())


@pytest.fixture(scope="module")
def gdal_has_blosc(tmp_path_factory):
    """Blosc is optional in a build of GDAL. Ask with a store that is none of ours."""
    path = tmp_path_factory.mktemp("probe") / "probe.zarr"
    zarr.create_array(path, shape=(2, 2), dtype="f4", compressors=numcodecs.Blosc("zstd"), zarr_format=2)
    try:
        rasterio.open(path).close()
    except rasterio.RasterioIOError as error:
        assert "blosc" in str(error)
        return False
    return True


@pytest.mark.parametrize(("name", "option"), PACKINGS)
@settings(max_examples=5)
@given(st.tuples(SIDES, SIDES, st.integers(1, 3)), st.sampled_from([None, 0.5]))
@example((130, 257, 2), None)
@example((130, 257, 2), 0.5)
def test_nothing_is_lost(tmp_path_factory, gdal_has_blosc, grid, name, option, shape, scale):
    path, random = tmp_path_factory.mktemp("packed") / name, np.random.default_rng(0)
    cube = (random.integers(-32767, 32768, shape) / 2 if scale else random.normal(size=shape)).astype("f4")
    cube[0, 1] = np.nan
    bands = Bands(tuple(500.0 + np.arange(shape[2])))
    write_raster(path, cube, Layout(shape, grid, bands, scale, **{option: True}))
    raster = open_raster(path)
    assert_array_equal(raster.read(), cube)
    assert (raster.grid.transform, raster.bands) == (grid.transform, bands)
    assert {*path.parent.iterdir()} <= {path, path.with_suffix(".qml")}
    if name != "a.zarr" or gdal_has_blosc:
        with rasterio.open(path) as dataset:
            stored = dataset.read(masked=True).astype("f4").filled(np.nan)
        assert_array_equal(stored.transpose(1, 2, 0) * (scale or 1), cube)


@pytest.mark.parametrize(("name", "option"), PACKINGS)
def test_it_is_smaller(tmp_path, name, option):
    cube = (1000 * scene(256, 256)[..., :4]).round()
    gtfhsr.write(tmp_path / name, cube, **{option: True})
    assert size_of(tmp_path / name) < 0.6 * 4 * cube.size
    if name == "a.nc":
        with netCDF4.Dataset(tmp_path / name) as data:
            assert_array_equal(data["cube"][:], cube.transpose(2, 0, 1))
    if name == "a.zarr":
        assert_array_equal(xr.open_zarr(tmp_path / name).cube, cube.transpose(2, 0, 1))


@pytest.mark.parametrize("name", ["a.tif", "a.nc", "a.zarr"])
def test_a_small_cube_is_a_small_file(tmp_path, name):
    gtfhsr.write(tmp_path / name, np.ones((10, 10, 224)))
    assert size_of(tmp_path / name) < 300_000


@pytest.fixture(params=["classic", "big"])
def cog(request, tmp_path, grid, monkeypatch):
    if request.param == "big":
        monkeypatch.setattr(tiff, "MAX_CLASSIC_BYTES", 0)
    cube = np.random.default_rng(0).random((264, 600, 3), np.float32)
    cube[:101, :301] = np.nan
    write_raster(tmp_path / "a.tif", cube, Layout(cube.shape, grid, cog=True))
    return tmp_path / "a.tif", cube


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_overviews_average_the_valid_pixels(cog):
    path, cube = cog
    with rasterio.open(path) as dataset, rasterio.open(path, overview_level=0) as half:
        assert dataset.tags(ns="IMAGE_STRUCTURE").items() >= {"LAYOUT": "COG", "COMPRESSION": "DEFLATE"}.items()
        assert dataset.overviews(3) == [2, 4, 8]
        assert_allclose(half.read().transpose(1, 2, 0), np.nanmean(cube.reshape(132, 2, 300, 2, 3), (1, 3)), 2**-8)


@settings(max_examples=8)
@given(st.tuples(st.integers(129, 700), st.integers(1, 700)), st.sampled_from([128, 256, 384]), st.booleans())
def test_the_file_is_the_same_from_blocks_of_any_size(tmp_path_factory, shape, side, is_int16):
    folder, layout = (
        tmp_path_factory.mktemp("blocks"),
        Layout((*shape, 2), int16_scale=1e-3 * is_int16 or None, cog=True),
    )
    cube = np.random.default_rng(0).random(layout.shape, np.float32)
    cube[:side, :side] = np.nan
    whole, parts = (create_sink(folder / name, layout) for name in ("whole.tif", "parts.tif"))
    whole.write(0, 0, cube)
    parts.write_empty(0, 0, *cube[:side, :side].shape[:2])
    for row, col in list(itertools.product(range(0, shape[0], side), range(0, shape[1], side)))[:0:-1]:
        parts.write(row, col, cube[row : row + side, col : col + side])
    for sink in whole, parts, parts:
        sink.finish()
    assert parts.path.read_bytes() == whole.path.read_bytes()


@pytest.mark.parametrize(("name", "option"), PACKINGS[:3])
def test_a_missing_tile_is_never_published(tmp_path, name, option):
    sink = create_sink(tmp_path / name, Layout((128, 256, 1), **{option: True}))
    sink.write(0, 0, np.ones((128, 128, 1)))
    with pytest.raises(OSError, match="tiles are missing"):
        sink.finish()


def test_a_cog_is_smaller_than_the_plain_file(tmp_path):
    cube = scene(512, 512)[..., :4] * np.random.default_rng(0).normal(1, 0.01, (512, 512, 4))
    gtfhsr.write(tmp_path / "a.tif", cube, cog=True)
    assert size_of(tmp_path / "a.tif") < 4 * cube.size


def test_tags_come_first_and_then_the_smallest_overview(cog):
    with tifffile.TiffFile(cog[0]) as file:
        tiles = [n for page in file.pages[::-1] for n in np.reshape(page.dataoffsets, (3, -1)).T.ravel()]
        order = [page.offset for page in file.pages] + tiles
        assert [page.is_reduced for page in file.pages] == [False, True, True, True]
    assert order == sorted(order)


def test_gdal_calls_it_valid(cog):
    """The check comes with GDAL's own Python package, which Debian has as python3-gdal."""
    for python in filter(Path.exists, map(Path, [sys.executable, "/usr/bin/python3"])):
        check = [python, "-I", "-m", "osgeo_utils.samples.validate_cloud_optimized_geotiff", "--full-check=yes"]
        result = subprocess.run([*check, cog[0]], capture_output=True, text=True)
        if "No module named" not in result.stderr:
            assert result.returncode == 0 and "warning" not in result.stdout, result.stdout + result.stderr
            return
    pytest.skip("GDAL's Python package is not installed")


@pytest.mark.parametrize(("name", "option"), [("a.tif", "cog"), ("a.nc", "compress")])
def test_packing_holds_only_a_few_tiles(tmp_path, name, option):
    layout = Layout((512, 512, 40), **{option: True})
    sink = create_sink(tmp_path / name, layout)
    sink.write(0, 0, cube := np.random.default_rng(0).random(layout.shape, np.float32))
    tracemalloc.start()
    sink.finish(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < layout.n_bytes / 2
    assert_array_equal(open_raster(tmp_path / name).read(), cube)


@pytest.mark.parametrize(("name", "option"), [("a.nc", "cog"), ("a.hdr", "compress"), ("a.npy", "compress")])
def test_formats_that_cannot_are_refused(tmp_path, cube, name, option):
    with pytest.raises(InputError, match=f"leave out --{option}"):
        gtfhsr.write(tmp_path / name, cube, **{option: True})


@pytest.mark.parametrize(("name", "option"), [("a.tif", "cog"), ("a.nc", "compress")])
def test_a_kill_while_packing_loses_no_tile(tmp_path, command, name, option):
    arguments = ["fuse", *map(str, write_pair(tmp_path, scene(144, 32))), "--psf", "box:4", "--method", "guided", "-o"]
    assert command(*arguments, "plain.tif")[0] == 0
    script = (
        "import os, sys; from gtfhsr.cli import main; from gtfhsr.io.formats.output import deflate\n"
        "deflate.flush_to_disk = lambda _: os._exit(9)\n"
        "main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", script, *arguments, name, f"--{option}"]).returncode == 9
    assert not Path(name).exists()
    status, _, messages = command(*arguments, name, f"--{option}")
    assert status == 0 and "1 of 1 tiles came from an earlier run" in messages
    assert_allclose(read_tif(name)[0], read_tif("plain.tif")[0], rtol=1e-4, atol=1e-5)
    assert not list(tmp_path.glob(".*"))
