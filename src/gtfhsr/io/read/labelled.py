"""xarray DataArrays as Rasters, and back."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.formats.output import cf_output
from gtfhsr.io.raster import Bands, Grid, Raster
from gtfhsr.io.read.unpacked import remaining_encoding
from gtfhsr.io.storage.container import band_numbers, stored_axes, stored_image
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.stored import image_axes
from gtfhsr.io.storage.variables import Variable
from gtfhsr.runtime.extras import require

_SETTLED = "gtfhsr_encoding"


def image_dims(array: Any) -> tuple[Hashable, Hashable, Hashable | None]:
    """The row, column and band dimensions. Where names and coordinates do not tell, bands come last."""
    array = _one_image(array, "The DataArray")
    dims = dict(zip(_axes(array), array.dims))
    return dims["r"], dims["c"], dims.get("b")


def from_dataarray(array: Any, name: str) -> Raster:
    """Wrap a DataArray. If Dask backs it, only the windows that are read are computed."""
    array = _one_image(array, name)
    axes = _axes(array)
    _check_unlabelled_slice(array, name)
    return stored_image(name, *_variables(array), (), axes, _encoding(array, name)).raster(axes)


def settled(array: Any, name: str) -> Any:
    """A view of the DataArray whose windows all decode alike, also once they have lost their coordinates."""
    array = _one_image(array, name).copy(deep=False)
    array.encoding = {**array.encoding, _SETTLED: _encoding(array, name)}
    return array


def to_dataarray(cube: Any, grid: Grid, bands: Bands) -> Any:
    """A NumPy or Dask array (rows, cols, bands), labelled as rioxarray expects but with its bands last."""
    coordinates = {
        v.name: (v.dims, v.values(), v.attrs) for v in cf_output.coordinates(Layout(cube.shape, grid, bands))
    }
    array = require("xarray", "io").DataArray(cube, dims=("y", "x", "band"), coords=coordinates)
    if "spatial_ref" in coordinates:
        array.encoding["grid_mapping"] = "spatial_ref"
    return array


def _one_image(array: Any, name: str) -> Any:
    """Without extra dimensions of length one, such as the time of a single date."""
    kept = image_axes(array.shape)
    if len(kept) not in (2, 3):
        raise InputError(
            f"{name} has the dimensions {dict(array.sizes)}. Select one image, with rows, columns and bands, as "
            "with .isel(time=0)."
        )
    return array.isel({dim: 0 for position, dim in enumerate(array.dims) if position not in kept})


def _axes(array: Any) -> str:
    return stored_axes(*_variables(array)) or "rcb"


def _encoding(array: Any, name: str) -> Encoding:
    image, variables = _variables(array)
    return array.encoding.get(_SETTLED) or remaining_encoding(name, array, image, band_numbers(variables))


def _check_unlabelled_slice(array: Any, name: str) -> None:
    """Without x and y, only stackstac's record of the first shape shows that its transform is stale."""
    shape = getattr(array.attrs.get("spec"), "shape", None)
    if (
        shape
        and "epsg" in array.coords
        and "x" not in array.coords
        and tuple(shape) != (array.sizes.get("y"), array.sizes.get("x"))
    ):
        warn(f"{name} was sliced without x and y coordinates, so its transform may not locate it. Keep xy_coords.")


def _variables(array: Any) -> tuple[Variable, list[Variable]]:
    def wrap(name: Hashable, source: Any) -> Variable:
        attrs = {str(key): value for key, value in source.attrs.items()}
        # xarray moves these two out of the attributes when it reads a file.
        attrs |= {key: source.encoding[key] for key in ("grid_mapping", "coordinates") if source.encoding.get(key)}
        values = source.variable
        if source.dtype == object and source.ndim == 1 and all(isinstance(v, float | int) for v in source.values):
            values = source.values.astype(float)
        dtype = values.dtype if isinstance(values.dtype, np.dtype) else np.dtype(object)  # pandas has its own strings
        return Variable(str(name), values, source.shape, dtype, tuple(map(str, source.dims)), attrs)

    return wrap("image", array), [wrap(name, coordinate) for name, coordinate in array.coords.items()]
