"""Outputs lie the right way up and in the right place in other programs, whatever locates them."""

import sys

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import reproject

from gtfhsr.io.formats.output import cf_output
from gtfhsr.io.location.crs import converted
from gtfhsr.io.location.mesh import lattice, mesh_of
from gtfhsr.io.raster import Grid, Swath
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import write_raster

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning",
    "ignore::PendingDeprecationWarning",
    "ignore:angle from rectified",
)
CUBE = np.random.default_rng(0).random((12, 16, 2), np.float32)
NORTH_UP, TURNED = (30, 0, 4e5, 0, -30, 5e6), (4, 3, 5e5, 3, -4, 6e6)


def wkt(code):
    return rasterio.CRS.from_epsg(code).to_wkt()


GRIDS = {
    "none": Grid(),
    "crs only": Grid(None, wkt(32633)),
    "no crs": Grid(NORTH_UP),
    "utm": Grid(NORTH_UP, wkt(32633)),
    "feet": Grid((30, 0, 6e6, 0, -30, 2e6), wkt(2227)),
    "web": Grid(NORTH_UP, wkt(3857)),
    "swiss": Grid((30, 0, 26e5, 0, -30, 12e5), wkt(2056)),
    "polar": Grid((30, 0, 1e5, 0, -30, -2e6), wkt(3413)),
    "degrees": Grid((0.1, 0, 9, 0, -0.1, 50), wkt(4326)),
    "south up": Grid((30, 0, 4e6, 0, 30, 3e6), wkt(3035)),
    "turned": Grid(TURNED, wkt(32733)),
    "turned, no crs": Grid(TURNED),
}


def written(path, grid, cube=CUBE, **options):
    write_raster(path, cube, Layout(cube.shape, grid, **options))
    return {".nc": f'netcdf:"{path}":cube', ".zarr": f'ZARR:"{path}":/cube'}.get(path.suffix, path)


def transform_in(dataset):
    points = dataset.gcps[0]
    return rasterio.transform.from_gcps(points) if points else dataset.transform


def assert_placed(planes, transform, grid, cube):
    """A program may turn a south-up image over, if it turns the transform too."""
    if grid.transform and grid.transform[4] > 0 > transform.e:
        planes, transform = planes[:, ::-1], transform @ rasterio.Affine(1, 0, 0, 0, -1, len(cube))
    assert_array_equal(planes.transpose(1, 2, 0), cube)
    if grid.transform:
        assert_allclose(transform[:6], grid.transform, 1e-9, 1e-7)


@pytest.mark.parametrize("suffix", [".tif", ".img", ".nc", ".zarr"])
@pytest.mark.parametrize("name", GRIDS)
def test_grids(tmp_path, name, suffix):
    grid, path = GRIDS[name], tmp_path / f"a{suffix}"
    source = written(path, grid)
    with rasterio.open(path) as dataset, rioxarray.open_rasterio(source) as image:
        assert_placed(dataset.read(), transform_in(dataset), grid, CUBE)
        points = image.rio.get_gcps()
        assert bool(points) == (suffix == ".zarr" and grid.transform == TURNED)
        assert_placed(
            image.values, rasterio.transform.from_gcps(points) if points else image.rio.transform(), grid, CUBE
        )
        if grid.crs and grid.transform:
            assert dataset.crs.to_epsg() == image.rio.crs.to_epsg() == rasterio.CRS.from_wkt(grid.crs).to_epsg()
    if suffix in (".nc", ".zarr"):
        with xr.open_dataset(path) as data:
            assert_placed(data.cube.values, data.cube.rio.transform(), grid, CUBE)
    found = open_raster(path).grid
    assert (found.transform, bool(found.crs)) == (grid.transform and pytest.approx(grid.transform), bool(grid.crs))


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("name", ["none", "no crs", "utm"])
def test_one_column(tmp_path, name, suffix):
    with rasterio.open(written(tmp_path / f"a{suffix}", GRIDS[name], CUBE[:, :1])) as dataset:
        assert_placed(dataset.read(), transform_in(dataset), GRIDS[name], CUBE[:, :1])


def test_one_band_of_a_turned_zarr(tmp_path):
    with rasterio.open(written(tmp_path / "a.zarr", GRIDS["turned"]) + ":1") as dataset:
        assert_placed(dataset.read(), transform_in(dataset), GRIDS["turned"], CUBE[..., 1:])


@pytest.mark.parametrize("name", GRIDS)
def test_cf_is_claimed_where_it_holds(tmp_path, name):
    grid = GRIDS[name]
    written(tmp_path / "a.nc", grid)
    with netCDF4.Dataset(tmp_path / "a.nc") as data:
        claimed = "Conventions" in data.ncattrs()
        assert claimed == (name in ("utm", "feet", "polar", "degrees", "south up"))
        if claimed:
            mapping = vars(data[data["cube"].grid_mapping])
            stated = pyproj.CRS.from_cf({key: mapping[key] for key in mapping.keys() - {"crs_wkt", "spatial_ref"}})
            metres = float(data["x"].units.removesuffix("m") or 1) if stated.is_projected else 1
            if metres != 1:  # pyproj takes the false origin for metres, and CF gives it in the axes' unit
                assert mapping["false_easting"] * metres == pytest.approx(2e6)
                return
            corner = grid.transform[2], grid.transform[5]
            moved = pyproj.Transformer.from_crs(grid.crs, stated, always_xy=True).transform(*corner)
            assert_allclose(moved, corner, 1e-9)


def test_without_pyproj_cf_is_not_claimed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    written(tmp_path / "a.nc", GRIDS["utm"])
    with netCDF4.Dataset(tmp_path / "a.nc") as data:
        assert "Conventions" not in data.ncattrs()


def bent(row, col, code):
    x, y = col + 0.3 * row + 0.01 * row**2, 0.2 * col - row + 0.01 * col**2
    return (9 + x / 1e3, 50 + y / 1e3) if code == 4326 else (4e5 + 30 * x, 5e6 + 30 * y)


def curved(kind, code):
    if kind == "swath":
        return Grid(None, wkt(code), Swath(*bent(*np.indices(CUBE.shape[:2]) + 0.5, code)))
    points = tuple((row, col, *bent(row, col, code)) for row in (0.0, 4.0, 8.0, 12.0) for col in (0.0, 8.0, 16.0))
    return Grid(None, wkt(code), control_points=points)


@pytest.mark.parametrize("name", ["a.tif", "cog.tif", "a.img", "a.nc", "a.zarr", "a.mat", "big.mat", "a.npz"])
@pytest.mark.parametrize("code", [4326, 32633])
@pytest.mark.parametrize("kind", ["swath", "points"])
def test_swaths_and_control_points_are_kept(tmp_path, monkeypatch, name, code, kind):
    monkeypatch.setattr(cf_output, "STRIP_PIXELS", 80)
    if name == "big.mat":
        monkeypatch.setattr("gtfhsr.io.formats.matlab.MAX_V5_BYTES", 0)
    source = written(tmp_path / name, curved(kind, code), cog=name == "cog.tif")
    centres, pixel = lattice(np.arange(12) + 0.5, np.arange(16) + 0.5), 1e-3 if code == 4326 else 30
    ground = np.array(bent(*centres[::-1], code))

    if not name.endswith((".mat", ".npz")):
        with rasterio.open(source) as dataset:
            assert_array_equal(dataset.read().transpose(1, 2, 0), CUBE)
            transform = rasterio.Affine(pixel / 8, 0, ground[0].min() - pixel, 0, -pixel / 8, ground[1].max() + pixel)
            warped = np.zeros((2, 200, 200), np.float32)
            reproject(rasterio.band(dataset, [1, 2]), warped, dst_transform=transform, dst_crs=wkt(code))
        cols, rows = (np.reshape(~transform, (3, 3))[:2] @ [*ground, np.ones(ground.shape[1])]).astype(int)
        assert_array_equal(warped[:, rows, cols].T, CUBE.reshape(-1, 2))
    if name.endswith((".nc", ".zarr")):
        with xr.open_dataset(tmp_path / name) as data:
            assert list(data.data_vars) == ["cube"]
            planes = [data.cube[axis].values.ravel() for axis in (("lon", "lat") if code == 4326 else ("xc", "yc"))]
            assert_allclose(planes, ground, 0, 0.02 * pixel)
            assert kind == "swath" or len(data.cube.rio.get_gcps()) == 12

    raster = open_raster(tmp_path / name)
    assert_array_equal(raster.read(), CUBE)
    assert rasterio.CRS.from_wkt(raster.grid.crs).to_epsg() == (4326 if name == "a.img" else code)
    found = converted(mesh_of(raster.grid, CUBE.shape).ground(centres), raster.grid.crs, wkt(code))
    assert_allclose(found, ground, 0, 0.02 * pixel)


@pytest.mark.parametrize("name", ["a.tif", "cog.tif", "a.img", "a.nc"])
def test_rpcs_are_kept(tmp_path, name):
    terms = " ".join(["1", "0.5"] + ["0"] * 18)
    rpcs = {f"{axis}_{key}": "7" for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT") for key in ("OFF", "SCALE")}
    rpcs |= {f"{axis}_{part}_COEFF": terms for axis in ("LINE", "SAMP") for part in ("NUM", "DEN")}
    with rasterio.open(written(tmp_path / name, Grid(rpcs=tuple(rpcs.items())), cog=name == "cog.tif")) as dataset:
        assert (dataset.rpcs.lat_off, dataset.rpcs.samp_den_coeff[1]) == (7, 0.5)
