"""DataArrays as xarray, rioxarray, stackstac and odc-stac make them."""

from types import SimpleNamespace

import numpy as np
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine
from rasterio.control import GroundControlPoint

from gtfhsr import FusionWarning, InputError
from gtfhsr.io.location.crs import same_crs
from gtfhsr.io.raster import Grid
from gtfhsr.io.read.labelled import from_dataarray
from gtfhsr.pipeline.align.labels import as_dataarray, scene_of, with_labels

pytestmark = pytest.mark.filterwarnings("ignore:.*differ across bands", "ignore::PendingDeprecationWarning")
SCALES, OFFSETS = np.array([0.013, 0.021, 0.037, 0.041, 0.059]), np.arange(5.0)
TURNED = Affine(30, 0, 366015, 0, -30, 5809965) @ Affine.rotation(20)


@pytest.fixture
def packed(save_tiff, cube):
    def edit(dataset):
        dataset.scales, dataset.offsets, dataset.descriptions = SCALES, OFFSETS, list("abcde")

    return save_tiff("a.tif", cube.astype("i2"), edit=edit, nodata=-1)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}, {"chunks": 4}])
@pytest.mark.parametrize("bands", [[0, 1, 2, 3, 4], [3, 1], [4, 3, 2, 1, 0]])
def test_each_band_gets_its_own_scale_once(packed, cube, options, bands):
    array = rioxarray.open_rasterio(packed, **options).isel(band=bands)
    window = as_dataarray(array).drop_vars(list(array.coords))
    for raster in from_dataarray(array, "hsi"), from_dataarray(window, "hsi"):
        assert_allclose(raster.read(), (cube * SCALES + OFFSETS)[..., bands], rtol=1e-6)
    assert from_dataarray(array, "hsi").bands.names == tuple("abcde"[band] for band in bands)


def test_scales_after_arithmetic(packed, cube):
    array, physical = rioxarray.open_rasterio(packed), cube * SCALES + OFFSETS
    assert_allclose(from_dataarray(array.where(array > 0), "hsi").read(), physical, rtol=1e-6)
    by_hand = (array * SCALES[:, None, None] + OFFSETS[:, None, None]).assign_attrs(array.attrs)
    with pytest.warns(FusionWarning, match="scaled already"):
        assert_allclose(from_dataarray(by_hand, "hsi").read(), physical, rtol=1e-6)
    with pytest.raises(InputError, match="5 scales or offsets for 2 bands"):
        from_dataarray(array[:2].drop_vars("band"), "hsi")


def test_valid_range_of_unpacked_values(tmp_path, cube):
    attrs = {"scale_factor": 1e-4, "add_offset": 0.1, "valid_range": np.array([10, 100], "i2")}
    cube[0, 0, :2] = 10, 100
    xr.DataArray(cube.astype("i2"), dims=("y", "x", "band"), attrs=attrs).to_netcdf(tmp_path / "a.nc")
    array = xr.load_dataarray(tmp_path / "a.nc")
    assert_array_equal(np.isnan(from_dataarray(array, "hsi").read()), (cube < 10) | (cube > 100))
    with pytest.warns(FusionWarning, match="range is not applied"):
        assert_allclose(from_dataarray(array.drop_encoding(), "hsi").read(), array)


@pytest.mark.parametrize("maker", ["rioxarray", "odc-geo"])
def test_a_slice_of_a_turned_grid(save_tiff, cube, grid, maker):
    array = rioxarray.open_rasterio(save_tiff("a.tif", cube, TURNED[:6]))
    if maker == "odc-geo":
        pixels = {dim: (dim, np.arange(0.5, array.sizes[dim], dtype="f4"), {"units": "pixel"}) for dim in "yx"}
        array = array.drop_vars(["xc", "yc"]).assign_coords(pixels)
    assert_allclose(from_dataarray(array, "hsi").grid.transform, TURNED[:6], rtol=1e-12)
    found = from_dataarray(array[:, 2:, 1::2].transpose("x", "band", "y"), "hsi").grid
    assert_allclose(found.transform, (TURNED @ Affine(2, 0, 0.5, 0, 1, 2))[:6], rtol=0, atol=1e-4)
    assert same_crs(found.crs, grid.crs)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_control_points_and_no_location_through_rioxarray(save_tiff, cube, grid):
    points = [GroundControlPoint(r, c, *(Affine(*grid.transform) @ (c, r))) for r in (0, 6) for c in (0, 9)]
    array = rioxarray.open_rasterio(save_tiff("a.tif", cube, None, gcps=points, crs=grid.crs))
    assert from_dataarray(array, "hsi").grid.transform == grid.transform
    with pytest.warns(FusionWarning, match="sliced"):
        from_dataarray(array[:, 3:], "hsi")
    assert from_dataarray(rioxarray.open_rasterio(save_tiff("b.tif", cube, None))[:, 2:], "hsi").grid == Grid()


def stacked(image, pixel, centres=False):
    """One date as stackstac gives it. By default x and y are the top left corners."""
    rows, cols, bands = image.shape
    coords = {
        "time": [np.datetime64("2024-05-01", "ns")],
        "band": [f"B0{n}" for n in range(bands)],
        "x": 366000.0 + pixel * (np.arange(cols) + centres / 2),
        "y": 5809980.0 - pixel * (np.arange(rows) + centres / 2),
        "epsg": 32633,
        "center_wavelength": ("band", np.linspace(0.5, 0.9, bands).astype(object)),
        "full_width_half_max": ("band", np.full(bands, 0.05)),
    }
    attrs = {
        "spec": SimpleNamespace(shape=(rows, cols)),
        "crs": "epsg:32633",
        "transform": Affine(pixel, 0, 366000, 0, -pixel, 5809980),
    }
    return xr.DataArray(image.transpose(2, 0, 1)[None], coords, ("time", "band", "y", "x"), attrs=attrs)


@pytest.mark.parametrize("centres", [False, True])
def test_stackstac(cube, grid, centres):
    raster = from_dataarray(stacked(cube, 30, centres)[..., 2:, 1:], "hsi")
    assert_array_equal(raster.read(), cube[2:, 1:])
    assert raster.grid.transform == (30, 0, 366030, 0, -30, 5809920)
    assert raster.grid.crs and same_crs(raster.grid.crs, grid.crs)
    assert (raster.bands.wavelengths[1], raster.bands.fwhm[1], raster.bands.names[1]) == (600, 50, "B01")


def test_stackstac_without_its_attributes(cube):
    assert from_dataarray(stacked(cube, 30).drop_attrs(), "hsi").grid.transform == (30, 0, 366000, 0, -30, 5809980)
    with pytest.warns(FusionWarning, match="keep_attrs"):
        assert from_dataarray(stacked(cube, 30, True).drop_attrs(), "hsi").grid.transform[2] == 366000


def test_the_cube_of_stackstacs_arrays_lies_where_the_msi_does(cube):
    hsi, msi = as_dataarray(stacked(cube, 30)[..., 1:, 2:]), as_dataarray(stacked(np.ones((18, 27, 2)), 10))
    scene = scene_of(hsi, msi)
    assert scene.offset == (1, 1)
    labelled = with_labels(np.ones(scene.shape), scene, hsi, msi)
    assert_array_equal(labelled.x, msi.x[6:])
    assert from_dataarray(labelled, "cube").grid.transform == (10, 0, 366060, 0, -10, 5809950)


def test_odc_stacs_dataset_as_one_array(cube, grid):
    x, y = 366030 + 30.0 * np.arange(9), 5809950 - 30.0 * np.arange(6)
    coords = {"x": x, "y": y, "spatial_ref": ((), 32633, {"spatial_ref": grid.crs})}
    dataset = xr.Dataset(
        {name: (("time", "y", "x"), cube[None, ..., n]) for n, name in enumerate(["red", "nir"])}, coords
    )
    raster = from_dataarray(dataset.to_dataarray(), "msi")
    assert (raster.grid, raster.bands.names) == (grid, ("red", "nir"))
    assert_array_equal(raster.read(), cube[..., :2])
    with pytest.raises(InputError, match="isel"):
        from_dataarray(xr.concat([dataset] * 2, "time").to_dataarray(), "msi")
