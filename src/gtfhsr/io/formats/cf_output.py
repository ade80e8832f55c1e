"""The coordinates and attributes that NetCDF and Zarr outputs share."""

from typing import Any

import numpy as np

from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.variables import Variable

CUBE_DIMS = ("band", "y", "x")


def coordinates(layout: Layout) -> list[Variable]:
    rows, cols, bands = layout.shape
    found = [_variable("band", ("band",), np.arange(1, bands + 1, dtype=np.int32), {})]
    for name, values in layout.band_vectors().items():
        found.append(_variable(name, ("band",), values, {"units": "nm"} if values.dtype.kind == "f" else {}))
    crs = layout.grid.crs
    mapping = {"crs_wkt": crs, "spatial_ref": crs} if crs else {}
    if layout.grid.transform:
        a, b, c, d, e, f = map(float, layout.grid.transform)
        mapping["GeoTransform"] = " ".join(map(str, (c, a, b, f, d, e)))
        if b == d == 0:  # a rotated grid has no coordinate vectors
            found.append(_variable("x", ("x",), c + a * (np.arange(cols) + 0.5), _axis_attrs("x", crs)))
            found.append(_variable("y", ("y",), f + e * (np.arange(rows) + 0.5), _axis_attrs("y", crs)))
    if mapping:
        found.append(_variable("spatial_ref", (), np.array(0, np.int32), mapping))
    return found


def cube_attrs(layout: Layout) -> dict[str, Any]:
    extra = [variable.name for variable in coordinates(layout) if variable.name not in CUBE_DIMS]
    attrs: dict[str, Any] = {"coordinates": " ".join(extra)} if extra else {}
    if "spatial_ref" in extra:
        attrs["grid_mapping"] = "spatial_ref"
    if layout.int16_scale is not None:
        attrs |= {"scale_factor": float(layout.int16_scale), "add_offset": 0.0}
    return attrs


def _variable(name: str, dims: tuple[str, ...], values: np.ndarray, attrs: dict[str, str]) -> Variable:
    return Variable(name, values, values.shape, values.dtype, dims, attrs)


def _axis_attrs(axis: str, crs: str | None) -> dict[str, str]:
    if crs and crs.startswith(("GEOGCS", "GEOGCRS")):
        name, units = ("longitude", "degrees_east") if axis == "x" else ("latitude", "degrees_north")
        return {"axis": axis.upper(), "standard_name": name, "units": units}
    return {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
