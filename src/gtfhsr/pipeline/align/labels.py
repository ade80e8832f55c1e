"""DataArrays as a scene, and the labels that their cube takes over."""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.raster import Bands
from gtfhsr.io.read.labelled import from_dataarray, image_dims, settled, to_dataarray
from gtfhsr.io.storage.cf_packing import FILL_ATTRS, RANGE_ATTRS, SCALE_ATTRS
from gtfhsr.pipeline.align.alignment import Scene, align
from gtfhsr.pipeline.align.views import Crop
from gtfhsr.runtime.extras import require

_ENCODING_ATTRS = {*FILL_ATTRS, *RANGE_ATTRS, *SCALE_ATTRS, "_Unsigned"}
_GRID_ATTRS = {"transform", "res", "crs", "epsg", "grid_mapping", "coordinates", "spec", "resolution", "resolution_xy"}


def scene_of(hsi: Any, msi: Any) -> Scene:
    return align(
        *(from_dataarray(as_dataarray(image, name), name) for image, name in [(hsi, "The HSI"), (msi, "the MSI")])
    )


def as_dataarray(image: Any, name: str = "The DataArray") -> Any:
    xarray = require("xarray", "io")
    if isinstance(image, xarray.Dataset):
        raise InputError(
            f"A Dataset holds several arrays ({', '.join(map(str, image))}). Give one, or use .to_dataarray()."
        )
    if not isinstance(image, xarray.DataArray):
        image = xarray.DataArray(image, dims=("y", "x", "band")[: np.ndim(image)])
    return settled(image, name)


def with_labels(values: Any, scene: Scene, hsi: Any, msi: Any) -> Any:
    """The MSI's spatial labels and the HSI's spectral ones, with the bands where the HSI has them."""
    (row, col, _), band = image_dims(msi), image_dims(hsi)[2] or "band"
    plain = to_dataarray(values, scene.msi.grid, Bands()).drop_vars("band")
    cube = plain.rename(dict(zip(plain.dims, (row, col, band))))
    cube = cube.assign_coords({name: c.variable for name, c in hsi.coords.items() if c.dims == (band,)})
    cube.attrs = {key: value for key, value in hsi.attrs.items() if key not in _ENCODING_ATTRS | _GRID_ATTRS}
    if isinstance(scene.msi, Crop):  # its own coordinates are free of rounding
        kept = msi.isel(dict(zip((row, col), scene.msi.source_window(slice(None), slice(None)))))
        # Pixel positions beside a turned transform or control points would count the crop a second time.
        grid = scene.msi.grid
        least_dims = 2 if grid.control_points or (grid.transform and (grid.transform[1] or grid.transform[3])) else 1
        cube = cube.assign_coords(
            {name: c.variable for name, c in kept.coords.items() if c.ndim >= least_dims and {*c.dims} <= {row, col}}
        )
        if ("transform" in msi.attrs or "epsg" in msi.coords) and grid.transform:  # do they label corners or centres?
            cube.attrs["transform"] = grid.transform
    cube.name, cube.encoding = hsi.name, plain.encoding
    return cube.transpose(band, row, col) if hsi.dims[0] == band else cube
