import pickle

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.raster import Grid
from gtfhsr.io.read.arrays import from_array
from gtfhsr.io.read.labelled import from_dataarray, image_dims
from gtfhsr.io.read.reading import open_pair, open_raster
from gtfhsr.io.storage import raw

WAVELENGTHS = np.array([0.9, 0.8, 0.7, 0.6, 0.5])


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(f"group/{name}", data=array, **options)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_zarr(path, arrays):
    group = zarr.open_group(path, mode="w")
    for name, array in arrays.items():
        group[name] = array


SAVERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
    "plain.h5": save_hdf5,
    "packed.h5": lambda path, arrays: save_hdf5(path, arrays, compression="gzip"),
    "a.zarr": save_zarr,
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_the_one_cube_with_its_wavelengths(tmp_path, cube, name, order):
    arrays = {"data": cube.transpose(order), "labels": cube[..., 0], "wavelength": WAVELENGTHS}
    SAVERS[name](tmp_path / name, arrays)
    raster = pickle.loads(pickle.dumps(open_raster(tmp_path / name)))
    assert_array_equal(raster.read(), cube)
    assert_array_equal(raster.read(slice(2, 5), slice(1, 3)), cube[2:5, 1:3])
    assert raster.bands.wavelengths == (900, 800, 700, 600, 500)


@pytest.mark.parametrize("name", SAVERS)
def test_several_images_are_listed_named_or_paired(tmp_path, cube, name):
    path, pan = tmp_path / name, np.kron(cube[..., 0], np.ones((3, 3)))
    SAVERS[name](path, {"hs": cube, "pan": pan})
    with pytest.raises(InputError, match=r"hs \(6 × 9 × 5\)"):
        open_raster(path)
    with pytest.raises(InputError, match="Choose from"):
        open_raster(f"{path}:other")
    assert_array_equal(open_raster(f"{path}:pan").read(), pan[..., None])
    assert [raster.shape for raster in open_pair(path, path)] == [(6, 9, 5), (18, 27, 1)]


@pytest.mark.parametrize("name", [name for name in SAVERS if name != "a.zarr"])
def test_truncated(tmp_path, cube, name):
    SAVERS[name](tmp_path / name, {"data": cube})
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(InputError, match=f"{name} is truncated"):
        open_raster(tmp_path / name).read()


@pytest.mark.parametrize("name", ["packed.npz", "v5.mat"])
def test_arrays_that_load_whole_say_so_and_pickle_small(tmp_path, name):
    SAVERS[name](tmp_path / name, {"data": np.ones((60, 50, 40))})
    raster = open_raster(tmp_path / name)
    raster.read()
    assert raster.resident_bytes == 60 * 50 * 40 * 8
    assert len(pickle.dumps(raster)) < 2000


def test_objects_and_complex_numbers_are_refused(tmp_path, cube):
    np.save(tmp_path / "objects.npy", cube.astype(object))
    scipy.io.savemat(tmp_path / "complex.mat", {"data": cube * 1j})
    for name, message in [("objects.npy", "no image"), ("complex.mat", "complex numbers")]:
        with pytest.raises(InputError, match=message):
            open_raster(tmp_path / name).read()


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(data=st.data(), axes=st.permutations("rcb"), order=st.sampled_from("CF"), gap=st.sampled_from([0, 99]))
def test_any_window_of_any_layout(tmp_path_factory, data, axes, order, gap):
    shape = data.draw(st.tuples(st.integers(2, 12), st.integers(2, 12), st.integers(1, 6)))
    cube = np.arange(np.prod(shape), dtype=">i4").reshape(shape)
    path = tmp_path_factory.getbasetemp() / "window.npy"
    np.save(path, np.array(cube.transpose(["rcb".index(axis) for axis in axes]), order=order))
    rows, cols = (slice(*sorted(data.draw(st.integers(0, n)) for _ in "ab")) for n in shape[:2])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "CHEAP_GAP_BYTES", gap)
        patch.setattr(raw, "SCRATCH_BYTES", 64)
        assert_array_equal(open_raster(path, "".join(axes)).read(rows, cols), cube[rows, cols])


@pytest.fixture
def pair(tmp_path):
    def save(hsi, msi):
        for name, shape in [("hsi.npy", hsi), ("msi.npy", msi)]:
            np.save(tmp_path / name, np.ones(shape))
        return tmp_path / "hsi.npy", tmp_path / "msi.npy"

    return save


@pytest.mark.parametrize("hsi", [(8, 10, 31), (31, 8, 10)])
@pytest.mark.parametrize("msi", [(32, 40, 3), (3, 32, 40)])
def test_the_shapes_settle_the_axes_even_when_swapped(pair, hsi, msi):
    assert [raster.shape for raster in open_pair(*pair(hsi, msi))] == [(8, 10, 31), (32, 40, 3)]
    assert [raster.shape for raster in open_pair(*pair(msi, hsi))] == [(32, 40, 3), (8, 10, 31)]


@pytest.mark.parametrize("bands", [41, 66])
def test_bands_between_rows_and_columns(pair, bands):
    assert open_pair(*pair((40, bands, 40), (120, 120)))[0].shape == (40, 40, bands)


def test_unsettled_axes_are_asked_for(pair):
    files = pair((16, 16, 16), (64, 64))
    with pytest.raises(InputError, match="--hsi-axes"):
        open_pair(*files)
    assert open_pair(*files, hsi_axes="brc")[0].shape == (16, 16, 16)
    with pytest.raises(InputError, match="no axis order"):
        open_pair(*files, hsi_axes="xyz")


def test_a_lone_array_with_bands_first_warns(pair):
    with pytest.warns(FusionWarning, match="first"):
        assert open_raster(pair((31, 8, 8), (2, 2))[0]).shape == (8, 8, 31)


@pytest.fixture
def labelled(cube, grid):
    coords = {
        "x": 366030.0 + 30 * np.arange(9),
        "y": 5809950.0 - 30 * np.arange(6),
        "wavelength": ("band", WAVELENGTHS, {"units": "um"}),
        "crs": ((), 0, {"crs_wkt": grid.crs}),
    }
    cube[0, 1] = np.nan
    return xr.DataArray(cube, coords, ("y", "x", "band"), "reflectance", {"grid_mapping": "crs"})


CF_SAVERS = {
    "classic.nc": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "records.nc": lambda data, path: data.to_netcdf(path, engine="scipy", unlimited_dims=["time"]),
    "four.nc": lambda data, path: data.to_netcdf(path, engine="netcdf4"),
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "three.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}


@pytest.mark.parametrize("name", CF_SAVERS)
@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("dims", [("band", "y", "x"), ("x", "y", "band")])
def test_cf_files(tmp_path, labelled, cube, grid, name, dtype, dims):
    data = labelled.transpose(*dims).expand_dims("time")
    data.encoding = {"dtype": dtype, "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -999}
    CF_SAVERS[name](data, tmp_path / name)
    raster = open_raster(tmp_path / name)
    assert_array_equal(raster.read(), cube)
    assert (raster.grid, raster.bands.wavelengths[0]) == (grid, 900)


@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band")])
@pytest.mark.parametrize("lazy", [False, True])
def test_dataarrays(labelled, cube, grid, dims, lazy):
    array = labelled.transpose(*dims)
    raster = from_dataarray(array.chunk(4) if lazy else array, "hsi")
    assert_array_equal(raster.read(slice(0, 5), slice(1, 6)), cube[:5, 1:6])
    assert (raster.grid, raster.bands.wavelengths[0]) == (grid, 900)
    assert image_dims(array) == ("y", "x", "band")
    assert image_dims(array.isel(band=0)) == ("y", "x", None)


def test_south_up_uneven_and_absent_coordinates(labelled, cube):
    south_up = from_dataarray(labelled[::-1], "hsi")
    assert south_up.grid.transform == (30, 0, 366015, 0, 30, 5809965 - 180)
    assert_array_equal(south_up.read(), cube[::-1])
    assert_array_equal(from_dataarray(labelled[[0, 1, 4]], "hsi").grid.swath.y[:, 3], labelled.y[[0, 1, 4]])
    with pytest.warns(FusionWarning, match="out of order"):
        assert from_dataarray(labelled[[0, 4, 1]], "hsi").grid == Grid()
    assert from_dataarray(xr.DataArray(cube), "hsi").grid == Grid()


def test_a_slice_of_a_rioxarray_follows_its_coordinates(save_tiff, cube):
    rioxarray = pytest.importorskip("rioxarray")
    path = save_tiff("a.tif", cube, edit=lambda dataset: setattr(dataset, "scales", [0.5] * 5))
    with rioxarray.open_rasterio(path) as array:
        raster = from_dataarray(array[:, 2:, ::2], "hsi")
        assert_array_equal(raster.read(), cube[2:, ::2] / 2)
    assert_allclose(raster.grid.transform, (60, 0, 366000, 0, -30, 5809905))
    assert rasterio.CRS.from_wkt(raster.grid.crs).to_epsg() == 32633
    assert raster.bands.wavelengths is None


def test_arrays_are_read_as_copies_with_masks_as_nan(cube):
    before = cube.copy()
    values = from_array(np.ma.masked_greater(cube, 50, copy=False), "hsi").read()
    assert_array_equal(values, np.where(before > 50, np.nan, before))
    assert_array_equal(cube, before)
