"""xarray DataArrays as Rasters, and back."""

from collections.abc import Hashable
from typing import Any

from gtfhsr.errors import InputError
from gtfhsr.io.formats import cf_output
from gtfhsr.io.raster import Bands, Grid, Raster
from gtfhsr.io.storage.container import stored_axes, stored_image
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.variables import Variable
from gtfhsr.runtime.extras import require


def image_dims(array: Any) -> tuple[Hashable, Hashable, Hashable | None]:
    """The row, column and band dimensions. Where names and coordinates do not tell, bands come last."""
    dims = dict(zip(_axes(array, "The DataArray"), array.dims))
    return dims["r"], dims["c"], dims.get("b")


def from_dataarray(array: Any, name: str) -> Raster:
    """Wrap a DataArray. If Dask backs it, only the windows that are read are computed."""
    axes = _axes(array, name)
    return stored_image(name, *_variables(array), files=(), axes=axes).raster(axes)


def to_dataarray(cube: Any, grid: Grid, bands: Bands) -> Any:
    """A NumPy or Dask array (rows, cols, bands), labelled as rioxarray expects but with its bands last."""
    coordinates = {
        v.name: (v.dims, v.values(), v.attrs) for v in cf_output.coordinates(Layout(cube.shape, grid, bands))
    }
    array = require("xarray", "io").DataArray(cube, dims=("y", "x", "band"), coords=coordinates)
    if "spatial_ref" in coordinates:
        array.encoding["grid_mapping"] = "spatial_ref"
    return array


def _axes(array: Any, name: str) -> str:
    if array.ndim not in (2, 3):
        raise InputError(f"{name} has the dimensions {array.dims}. Select one image, with rows, columns and bands.")
    return stored_axes(*_variables(array)) or "rcb"


def _variables(array: Any) -> tuple[Variable, list[Variable]]:
    def wrap(name: Hashable, source: Any) -> Variable:
        dims = tuple(map(str, source.dims))
        return Variable(str(name), source.variable, source.shape, source.dtype, dims, source.attrs)

    return wrap("image", array), [wrap(name, coordinate) for name, coordinate in array.coords.items()]
