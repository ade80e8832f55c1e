"""DataArrays as a scene, and the labels that their cube takes over."""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.raster import Bands
from gtfhsr.io.read.labelled import from_dataarray, image_dims, to_dataarray
from gtfhsr.runtime.extras import require
from gtfhsr.scenes.grids.alignment import Scene, align
from gtfhsr.scenes.grids.views import Crop

_ENCODING_ATTRS = {
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "nodata",
    "valid_range",
    "valid_min",
    "valid_max",
}
_GRID_ATTRS = {"transform", "res", "crs", "grid_mapping", "coordinates", "nodatavals", "scales", "offsets"}


def scene_of(hsi: Any, msi: Any) -> Scene:
    return align(from_dataarray(as_dataarray(hsi), "The HSI"), from_dataarray(as_dataarray(msi), "the MSI"))


def as_dataarray(image: Any) -> Any:
    xarray = require("xarray", "io")
    if isinstance(image, xarray.Dataset):
        raise InputError(
            f"A Dataset holds several arrays ({', '.join(map(str, image))}). Give one, or use .to_dataarray()."
        )
    return (
        image
        if isinstance(image, xarray.DataArray)
        else xarray.DataArray(image, dims=("y", "x", "band")[: np.ndim(image)])
    )


def with_labels(values: Any, scene: Scene, hsi: Any, msi: Any) -> Any:
    """The MSI's spatial labels and the HSI's spectral ones, with the bands where the HSI has them."""
    (row, col, _), band = image_dims(msi), image_dims(hsi)[2] or "band"
    plain = to_dataarray(values, scene.msi.grid, Bands()).drop_vars("band")
    cube = plain.rename(dict(zip(plain.dims, (row, col, band))))
    if isinstance(scene.msi, Crop):  # its own coordinates are free of rounding
        kept = msi.isel(dict(zip((row, col), scene.msi.source_window(slice(None), slice(None)))))
        cube = cube.assign_coords(
            {name: c.variable for name, c in kept.coords.items() if {*c.dims} and {*c.dims} <= {row, col}}
        )
    cube = cube.assign_coords({name: c.variable for name, c in hsi.coords.items() if c.dims == (band,)})
    cube.attrs = {key: value for key, value in hsi.attrs.items() if key not in _ENCODING_ATTRS | _GRID_ATTRS}
    cube.name, cube.encoding = hsi.name, plain.encoding
    return cube.transpose(band, row, col) if hsi.dims[0] == band else cube
