import h5py
import numpy as np
import pyproj
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr import FusionWarning, InputError
from gtfhsr.io.location.crs import WGS84, is_geographic, same_crs
from gtfhsr.io.raster import Grid
from gtfhsr.io.read.labelled import from_dataarray
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import write_raster
from gtfhsr.pipeline.align.alignment import align

ROWS, COLS = np.indices((6, 9))
LON, LAT = 15 + 1e-3 * COLS + 2e-4 * ROWS, 52 - 1e-3 * ROWS + 1e-5 * COLS**2


@pytest.fixture(params=["NETCDF4", "NETCDF3_CLASSIC", "zarr"])
def saved(request, tmp_path):
    def saved(array, **encoding):
        dataset, path = array.to_dataset(name="r"), tmp_path / "a"
        if request.param == "zarr":
            dataset.to_zarr(path, encoding=encoding, zarr_format=2, consolidated=False)
        else:
            dataset.to_netcdf(path, encoding=encoding, format=request.param)
        return open_raster(path)

    return saved


def on_axes(x, y, mapping=None, names=("y", "x"), **attrs):
    coords = {names[1]: (names[1], x, attrs), names[0]: (names[0], y, attrs)}
    coords |= {"crs": ((), np.int32(0), mapping)} if mapping else {}
    return xr.DataArray(np.ones((len(y), len(x), 3), "f4"), coords, (*names, "band"))


@pytest.mark.parametrize("wkt", [True, False], ids=["wkt", "parameters"])
def test_axes_in_kilometres(saved, grid, wkt):
    mapping = pyproj.CRS(grid.crs).to_cf()
    if not wkt:
        mapping = {key: value for key, value in mapping.items() if key != "crs_wkt"} | {"false_easting": 500.0}
    found = saved(on_axes(366.03 + 0.03 * COLS[0], 5809.95 - 0.03 * ROWS[:, 0], mapping, units="km")).grid
    assert_allclose(found.transform, grid.transform, rtol=0, atol=1e-6)
    assert same_crs(found.crs, grid.crs)


def test_axes_packed_as_integers(saved, grid):
    array = on_axes(366030.0 + 30 * COLS[0], 5809950.0 - 30 * ROWS[:, 0], {"crs_wkt": grid.crs})
    packed = {"dtype": "i2", "scale_factor": 30.0, "_FillValue": -1}
    assert saved(array, x=packed | {"add_offset": 366030.0}, y=packed | {"add_offset": 5809500.0}).grid == grid


def test_longitudes_that_jump_at_the_antimeridian(saved):
    lon = (179.9965 + 1e-3 * COLS[0] + 180) % 360 - 180
    found = saved(on_axes(lon, -17.0005 - 1e-3 * ROWS[:, 0], names=("lat", "lon"))).grid
    assert_allclose(found.transform, (1e-3, 0, 179.996, 0, -1e-3, -17), rtol=0, atol=1e-9)


@pytest.mark.parametrize("store", [np.float32, lambda v: v.round(5), lambda v: v.round(5).astype("f4")])
@pytest.mark.parametrize("seed", range(4))
def test_rounded_axes_still_nest(store, seed):
    west, north, pixel = np.random.default_rng(seed).uniform((130, 30, 8e-5), (170, 60, 1e-4))

    def image(size, step):
        centres = step * (np.arange(size) + 0.5)
        return from_dataarray(on_axes(store(west + centres), store(north - centres), names=("lat", "lon")), "image")

    scene = align(image(24, 4 * pixel), image(96, pixel))
    assert (scene.ratio, scene.shape[:2], scene.positions) == ((4, 4), (96, 96), None)
    assert_allclose(scene.offset, 1.5, atol=0.05)


@pytest.mark.parametrize("dims", [("y", "x", "band"), ("k", "nj", "ni")])
def test_per_pixel_coordinates(saved, cube, dims):
    first = dims[0] == "k"
    plane = dims[1:] if first else dims[:2]
    coords = {
        "longitude": (plane, np.where(ROWS == 2, np.nan, LON)),
        "phi": (plane[::-1], LAT.T, {"units": "degrees_north"}),
    }
    array = xr.DataArray(cube.transpose(2, 0, 1) if first else cube, coords, dims)
    raster = saved(array, longitude={"dtype": "i4", "scale_factor": 1e-6, "_FillValue": -999})
    assert_array_equal(raster.read(), cube)
    assert_allclose([raster.grid.swath.x, raster.grid.swath.y], np.where(ROWS == 2, np.nan, [LON, LAT]), rtol=1e-9)
    assert is_geographic(raster.grid.crs) and raster.grid.transform is None


def test_per_pixel_coordinates_without_dimensions(tmp_path, cube):
    scipy.io.savemat(tmp_path / "a.mat", {"data": cube.transpose(0, 2, 1), "lon": LON, "lat": LAT})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data/pan"], file["geo/Longitude"], file["geo/Latitude"] = cube[..., 0], LON, LAT
    for name, image in ("a.mat", cube), ("a.h5", cube[..., :1]):
        raster = open_raster(tmp_path / name)
        assert_array_equal(raster.read(), image)
        assert_array_equal(raster.grid.swath.x, LON)


def test_an_unknown_crs_is_named_and_never_fetched(server):
    array = on_axes(366030 + 30 * COLS[0], 5809950 - 30 * ROWS[:, 0], {"crs_wkt": f"{server.url}/crs"})
    with pytest.warns(FusionWarning, match="not understood"):
        assert from_dataarray(array, "hsi").grid.crs is None
    assert not server.was_called()


@pytest.mark.parametrize("crs", ["epsg:32633", 32633, "+init=epsg:32633", "+proj=utm +zone=33 +datum=WGS84"])
def test_a_crs_among_the_attributes(grid, crs):
    found = from_dataarray(on_axes(366030 + 30 * COLS[0], 5809950 - 30 * ROWS[:, 0]).assign_attrs(crs=crs), "a").grid
    assert found.crs and same_crs(found.crs, grid.crs) and not same_crs(found.crs, WGS84)


def test_a_time_series_is_refused_as_one(tmp_path):
    xr.Dataset({"r": (("time", "y", "x", "band"), np.ones((2, 3, 4, 5)))}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="one date"):
        open_raster(tmp_path / "a.nc")


@pytest.mark.parametrize("limits", [np.array([10, 100], "i2"), [0.001, 0.01]], ids=["packed", "physical"])
def test_valid_range_in_either_unit(saved, cube, limits):
    array = xr.DataArray(
        cube.astype("i2"), dims=("y", "x", "band"), attrs={"scale_factor": 1e-4, "valid_range": limits}
    )
    assert_allclose(saved(array).read(), np.where((cube < 10) | (cube > 100), np.nan, cube / 1e4), rtol=1e-6)


def test_odd_but_sound_hdf5(tmp_path, cube):
    with h5py.File(tmp_path / "a.he5", "w", userblock_size=512) as file:
        file["r"], file[b"caf\xe9"] = cube, [1, 2]
        file["r"].attrs.update({b"\xb5m": 1, "missing_value": "NA"})
    with pytest.warns(FusionWarning, match="missing_value is 'NA'"):
        assert_array_equal(open_raster(tmp_path / "a.he5").read(), cube)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.mat", "a.npz"])
def test_an_outputs_rpcs_are_read_back(tmp_path, cube, name):
    grid = Grid(rpcs=(("LINE_OFF", "3"), ("SAMP_OFF", "4.5")))
    write_raster(tmp_path / name, cube, Layout(cube.shape, grid), False, [])
    assert open_raster(tmp_path / name).grid.rpcs == grid.rpcs
