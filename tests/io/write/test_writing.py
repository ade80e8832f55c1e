import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import scipy.io
import spectral
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gtfhsr
from gtfhsr.errors import InputError
from gtfhsr.io.formats import matlab
from gtfhsr.io.formats.tiff import header as tiff
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.staging import Staging
from gtfhsr.io.write.writing import check_target, create_sink, reopen_sink, write_raster

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WITH_METADATA = [".tif", ".hdr", ".bsq", ".bil", ".mat", ".npz", ".nc", ".zarr"]
BANDS = Bands((900.5, 800, 700, 600, 500), (9, 8, 7, 6, 5.5), ("é", "b b", "c", "d", "e"), (True,) * 4 + (False,))


@pytest.fixture
def layout(cube, grid):
    cube[1, 2] = np.nan
    return Layout(cube.shape, grid, BANDS, provenance={"settings": '{"method": "bgs",\n"file": "é.tif"}'})


def assert_on_grid(transform, crs, grid):
    assert_allclose(tuple(transform)[:6], grid.transform, rtol=1e-12, atol=1e-12)
    assert rasterio.CRS.from_user_input(crs) == rasterio.CRS.from_wkt(grid.crs)


@pytest.mark.parametrize("suffix", WITH_METADATA)
def test_round_trip(tmp_path, cube, layout, suffix):
    folder = tmp_path / "données à moi"
    folder.mkdir()
    assert write_raster(folder / f"a{suffix}", cube, layout) == 0
    raster = open_raster(folder / f"a{suffix}")
    assert_array_equal(raster.read(), cube)
    assert raster.bands == BANDS
    assert_on_grid(raster.grid.transform, raster.grid.crs, layout.grid)
    assert set(folder.iterdir()) - {folder / "a.qml"} == set(raster.files)


@pytest.mark.parametrize("suffix", WITH_METADATA)
@pytest.mark.parametrize("bands", [1, 4])
def test_round_trip_without_metadata(tmp_path, cube, suffix, bands):
    write_raster(tmp_path / f"a{suffix}", cube[..., :bands], Layout((6, 9, bands)))
    raster = open_raster(tmp_path / f"a{suffix}")
    assert_array_equal(raster.read(), cube[..., :bands])
    assert (raster.grid, raster.bands) == (Grid(), Bands())


@pytest.mark.parametrize("suffix", [".tif", ".img", ".nc", ".zarr"])
@pytest.mark.parametrize(
    ("transform", "epsg"),
    [((0.1, 0, 9, 0, -0.1, 50), 4326), ((30, 0, 4e6, 0, 30, 3e6), 3035), ((4, 3, 5e5, 3, -4, 6e6), 32733)],
)
def test_geographic_south_up_and_rotated_grids(tmp_path, cube, suffix, transform, epsg):
    grid = Grid(transform, rasterio.CRS.from_epsg(epsg).to_wkt())
    write_raster(tmp_path / f"a{suffix}", cube, Layout(cube.shape, grid))
    found = open_raster(tmp_path / f"a{suffix}").grid
    assert_on_grid(found.transform, found.crs, grid)


@pytest.mark.parametrize("suffix", [".tif", ".img", ".bsq", ".nc", ".zarr"])
def test_rasterio_opens_it(tmp_path, cube, layout, suffix):
    write_raster(tmp_path / f"a{suffix}", cube, layout)
    with rasterio.open(tmp_path / f"a{suffix}") as dataset:
        assert_array_equal(dataset.read().transpose(1, 2, 0), cube)
        assert_on_grid(dataset.transform, dataset.crs, layout.grid)
        assert np.isnan(dataset.nodata)
        if suffix not in (".nc", ".zarr"):
            assert dataset.tags(1)["wavelength"] == "900.5"
            assert dataset.tags(1)["wavelength_units"] == "Nanometers"
        if suffix == ".tif":
            assert layout.tags.items() <= dataset.tags().items()


@pytest.mark.parametrize(("suffix", "engine"), [(".nc", "netcdf4"), (".nc", "h5netcdf"), (".zarr", "zarr")])
def test_xarray_opens_it(tmp_path, cube, layout, suffix, engine):
    write_raster(tmp_path / f"a{suffix}", cube, layout)
    with xr.open_dataset(tmp_path / f"a{suffix}", engine=engine) as data:
        assert list(data.data_vars) == ["cube"]
        assert_array_equal(data.cube.transpose("y", "x", "band"), cube)
        assert_array_equal(data.cube.wavelength, BANDS.wavelengths)
        assert_on_grid(data.cube.rio.transform(), data.cube.rio.crs, layout.grid)
        assert layout.tags.items() <= data.attrs.items()


def test_other_programs_open_it(tmp_path, cube, layout):
    for suffix in (".hdr", ".mat", ".npy", ".npz", ".nc"):
        write_raster(tmp_path / f"a{suffix}", cube, layout)
    image = spectral.open_image(str(tmp_path / "a.hdr"))
    assert_array_equal(image[:, :, :], cube)
    assert (tuple(image.bands.centers), image.metadata["gtfhsr_format"]) == (BANDS.wavelengths, "1")
    assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["cube"], cube)
    assert_array_equal(np.load(tmp_path / "a.npy"), cube)
    with np.load(tmp_path / "a.npz") as archive, netCDF4.Dataset(tmp_path / "a.nc") as data:
        assert_array_equal(archive["cube"], cube)
        assert data["cube"].dimensions == ("band", "y", "x")


def test_large_outputs_change_their_format(tmp_path, cube, layout, monkeypatch):
    monkeypatch.setattr(matlab, "MAX_V5_BYTES", 0)
    monkeypatch.setattr(tiff, "MAX_CLASSIC_BYTES", 0)
    for name, mark in [("a.mat", b"MATLAB 7.3"), ("a.tif", b"II+")]:
        write_raster(tmp_path / name, cube, layout)
        raster = open_raster(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(mark)
        assert_array_equal(raster.read(), cube)
        assert (raster.grid, raster.bands) == (layout.grid, BANDS)


def test_text_cannot_add_fields_to_an_envi_header(tmp_path, cube):
    bands = Bands(names=("a}\nlines = 1", "b, c", "{d", "; e", "f"))
    write_raster(tmp_path / "a.hdr", cube, Layout(cube.shape, bands=bands, provenance={"bands": "{\nx"}))
    raster = open_raster(tmp_path / "a.hdr")
    assert raster.bands.names == ("a) lines = 1", "b; c", "(d", "; e", "f")
    assert raster.shape == spectral.open_image(str(tmp_path / "a.hdr")).shape == cube.shape


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".nc", ".zarr"])
def test_int16_is_clipped_and_counted(tmp_path, cube, suffix):
    cube[0, :4, 0] = np.nan, 1e9, -np.inf, -99.99
    assert write_raster(tmp_path / f"a{suffix}", cube, Layout(cube.shape, int16_scale=0.01)) == 2
    assert_allclose(open_raster(tmp_path / f"a{suffix}").read(), cube.clip(-327.67, 327.67), rtol=1e-6)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_int16_needs_a_place_for_the_scale(tmp_path, cube, suffix):
    with pytest.raises(InputError, match="scale"):
        write_raster(tmp_path / f"a{suffix}", cube, Layout(cube.shape, int16_scale=0.01))


@pytest.mark.parametrize("suffix", [*WITH_METADATA, ".npy"])
def test_blocks_in_any_order_from_any_copy_after_reopening(tmp_path, suffix):
    cube = np.random.default_rng(0).random((300, 401, 3), np.float32)
    layout, path = Layout(cube.shape), tmp_path / f"a{suffix}"
    with Staging(path) as staging:
        sink = create_sink(staging.output, layout)
        sink.write(256, 256, cube[256:, 256:])
        sink.write(0, 256, cube[:256, 256:])
        sink.sync()
    with Staging(path) as staging, ThreadPoolExecutor(2) as pool:
        sink = pickle.loads(pickle.dumps(reopen_sink(staging.output, layout)))
        list(pool.map(lambda row: sink.write(row, 0, cube[row : row + 256, :256]), [256, 0]))
        sink.write_empty(0, 256, 256, 145)
        with pytest.raises(ValueError, match="whole tiles"):
            sink.write(0, 0, cube[:100])
        sink.finish()
        assert not path.exists() and sink.distributed == (suffix == ".zarr")
        staging.publish(overwrite=False)
    cube[:256, 256:] = np.nan
    assert_array_equal(open_raster(path).read(), cube)


@pytest.mark.parametrize("suffix", WITH_METADATA)
def test_a_huge_skeleton_costs_no_disk(tmp_path, suffix):
    with Staging(tmp_path / f"a{suffix}") as staging:
        layout = Layout((10000, 10000, 48))
        with pytest.raises(InputError):
            reopen_sink(staging.output, layout)
        create_sink(staging.output, layout)
        assert sum(path.stat().st_blocks * 512 for path in staging.folder.rglob("*")) < 2**25
        staging.discard()


def test_the_core_install_suffices(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["rasterio", "h5py", "h5netcdf", "zarr", "xarray"]))
import numpy as np
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import write_raster
for name in ["a.npy", "a.npz", "a.mat", "a.hdr"]:
    with limit_cache(1):
        write_raster(name, np.ones((4, 5, 3)), Layout((4, 5, 3)))
        assert open_raster(name).read().sum() == 60
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize(("suffix", "cog"), [(".tif", True), *((suffix, False) for suffix in WITH_METADATA)])
def test_names_that_are_not_utf8(tmp_path, grid, suffix, cog):
    (folder := tmp_path / "donn\udce9es").mkdir()
    cube = np.random.default_rng(0).random((130, 9, 2), np.float32)
    write_raster(folder / f"\udce9t\udce9{suffix}", cube, Layout(cube.shape, grid, cog=cog))
    assert_array_equal(open_raster(folder / f"\udce9t\udce9{suffix}").read(), cube)
    assert {path.stem for path in folder.iterdir()} == {"\udce9t\udce9"}


def test_envi_refuses_a_grid_that_gdal_would_misplace(tmp_path, cube, grid):
    layout = Layout(cube.shape, Grid((8, 12, 5e5, 6, -16, 58e5), grid.crs))
    with pytest.raises(InputError, match="not square"):
        check_target(tmp_path / "a.hdr", [], False, layout)


@pytest.mark.parametrize("transform", [(10, 0, 5e5, 0, -10, 58e5), (8, 6, 5e5, 6, -8, 58e5)])
@pytest.mark.parametrize("scale", [None, 0.5])
def test_xarray_turns_a_zarr_into_netcdf(tmp_path, cube, grid, transform, scale):
    write_raster(tmp_path / "a.zarr", cube, Layout(cube.shape, grid := Grid(transform, grid.crs), BANDS, scale))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "endian-ness")  # netCDF4 says so, and writes the right values
        xr.open_zarr(tmp_path / "a.zarr").to_netcdf(tmp_path / "a.nc")
    copy = open_raster(tmp_path / "a.nc")
    assert_array_equal(copy.read(), cube)
    assert_on_grid(copy.grid.transform, copy.grid.crs, grid)
    assert copy.bands == BANDS


def test_netcdf_has_what_cf_recommends(tmp_path, cube, layout):
    write_raster(tmp_path / "a.nc", cube, layout)
    data = xr.load_dataset(tmp_path / "a.nc")
    assert data.attrs.keys() >= {"Conventions", "title", "history"}
    assert all(variable.attrs.keys() & {"long_name", "standard_name"} for variable in data.variables.values())


def test_a_scale_that_leaves_few_values(tmp_path, cube):
    with pytest.raises(InputError, match=r"about 2 distinct values.*--scale 0\.0001"):
        gtfhsr.write(tmp_path / "a.tif", cube / 120, scale=1)
    with pytest.warns(gtfhsr.FusionWarning, match="about 41 distinct"):
        gtfhsr.write(tmp_path / "b.tif", cube / cube.max(), scale=0.025)
    gtfhsr.write(tmp_path / "mask.tif", cube > 60, scale=1)
