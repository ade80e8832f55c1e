"""The coordinates and attributes that NetCDF and Zarr outputs share."""

import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gtfhsr.io.location.crs import is_geographic, metres_per_crs_unit
from gtfhsr.io.location.mesh import Mesh, lattice, mesh_of
from gtfhsr.io.raster import Grid, Swath
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.variables import Variable
from gtfhsr.version import __version__

CUBE_DIMS = ("band", "y", "x")
MAPPING = "spatial_ref"
STRIP_PIXELS = 2**18  # of per-pixel coordinates, made and written at a time
_BAND_ATTRS = {
    "band": {"long_name": "band number"},
    "wavelength": {"long_name": "band centre", "standard_name": "radiation_wavelength", "units": "nm"},
    "fwhm": {"long_name": "full width of the band at half maximum", "units": "nm"},
    "bbl": {"long_name": "1 for a good band, 0 for a bad one"},
    "band_name": {"long_name": "band name"},
}


def coordinates(layout: Layout) -> list[Variable]:
    """Every variable but the cube. Write each by its `parts`."""
    vectors = {"band": np.arange(1, layout.shape[2] + 1, dtype=np.int32), **layout.band_vectors()}
    found = [variable(name, ("band",), values, _BAND_ATTRS[name]) for name, values in vectors.items()]
    found += _axes(layout) if has_axes(layout.grid) else _planes(layout) if layout.is_curved else []
    if mapping := _mapping_attrs(layout.grid):
        found.append(variable(MAPPING, (), np.array(0, np.int32), {"long_name": "grid mapping", **mapping}))
    return found


def variable(name: str, dims: tuple[str, ...], values: Any, attrs: dict[str, Any]) -> Variable:
    return Variable(name, values, values.shape, values.dtype, dims, attrs)


def parts(coordinate: Variable) -> Iterator[tuple[Any, np.ndarray]]:
    """Indexes and their values. Per-pixel coordinates come in strips, since they can outweigh a tile of the cube."""
    if len(coordinate.shape) < 2:
        yield ..., coordinate.values()
        return
    height = part_shape(coordinate)[0]
    for top in range(0, coordinate.shape[0], height):
        rows = slice(top, min(top + height, coordinate.shape[0]))
        yield rows, coordinate.array[rows]


def part_shape(coordinate: Variable) -> tuple[int, ...]:
    shape = tuple(map(int, coordinate.shape))
    return (min(max(STRIP_PIXELS // shape[1], 1), shape[0]), shape[1]) if len(shape) == 2 else shape


def cube_attrs(layout: Layout, beside: list[Variable]) -> dict[str, Any]:
    extra = [other.name for other in beside if other.name not in CUBE_DIMS]
    attrs: dict[str, Any] = {"long_name": "image cube", **({"coordinates": " ".join(extra)} if extra else {})}
    if MAPPING in extra:
        attrs["grid_mapping"] = MAPPING
    if layout.int16_scale is not None:
        attrs |= {"scale_factor": float(layout.int16_scale), "add_offset": 0.0}
    return attrs


def file_attrs(layout: Layout, beside: list[Variable]) -> dict[str, str]:
    claim = {"Conventions": "CF-1.8"} if _follows_cf(layout, beside) else {}
    title = "Fused hyperspectral cube" if "gtfhsr_settings" in layout.tags else "Image cube"
    return {**claim, "title": title, "history": f"Written by gtfhsr {__version__}", **layout.tags}


def has_axes(grid: Grid) -> bool:
    """Whether one vector gives x, and one y."""
    return grid.transform is not None and grid.transform[1] == grid.transform[3] == 0


def _follows_cf(layout: Layout, beside: list[Variable]) -> bool:
    """CF wants coordinates with units, and a grid mapping that it knows."""
    return any("grid_mapping_name" in other.attrs for other in beside) and (has_axes(layout.grid) or layout.is_curved)


def _axes(layout: Layout) -> list[Variable]:
    assert layout.grid.transform is not None
    (a, _, c, _, e, f), (rows, cols, _) = map(float, layout.grid.transform), layout.shape
    centres = {"x": c + a * (np.arange(cols) + 0.5), "y": f + e * (np.arange(rows) + 0.5)}
    return [
        variable(axis, (axis,), values, {"axis": axis.upper(), **_axis_attrs(axis, layout.grid.crs)})
        for axis, values in centres.items()
    ]


@dataclass(frozen=True)
class _Plane:
    """The x or the y of each pixel's centre, indexed by a slice of rows."""

    source: Swath | Mesh
    axis: int
    shape: tuple[int, ...]
    dtype: ClassVar[np.dtype] = np.dtype("<f8")

    def __getitem__(self, rows: slice) -> np.ndarray:
        if isinstance(self.source, Swath):
            return (self.source.x, self.source.y)[self.axis][rows]
        centres = lattice(np.arange(self.shape[0])[rows] + 0.5, np.arange(self.shape[1]) + 0.5)
        return self.source.ground(centres)[self.axis].reshape(-1, self.shape[1])


def _planes(layout: Layout) -> list[Variable]:
    grid = layout.grid
    source, names = (
        grid.swath or mesh_of(grid, layout.shape),
        ("lon", "lat") if is_geographic(grid.crs) else ("xc", "yc"),
    )
    # GDAL turns over whatever lacks the grid mapping, and the cube and its coordinates must stay alike.
    return [
        variable(
            name,
            CUBE_DIMS[1:],
            _Plane(source, axis, layout.shape[:2]),
            {"grid_mapping": MAPPING, **_axis_attrs("xy"[axis], grid.crs)},
        )
        for axis, name in enumerate(names)
    ]


def _axis_attrs(axis: str, crs: str | None) -> dict[str, str]:
    if crs is None:
        return {"long_name": f"{axis} coordinate"}
    if is_geographic(crs):
        name, units = ("longitude", "degrees_east") if axis == "x" else ("latitude", "degrees_north")
        return {"standard_name": name, "units": units}
    metres = metres_per_crs_unit(crs)
    return {"standard_name": f"projection_{axis}_coordinate", "units": "m" if metres == 1 else f"{metres} m"}


def _mapping_attrs(grid: Grid) -> dict[str, Any]:
    """CF's own attributes, and those that GDAL and rioxarray read."""
    attrs = {**_cf_parameters(grid.crs), "crs_wkt": grid.crs, "spatial_ref": grid.crs} if grid.crs else {}
    if grid.transform:
        a, b, c, d, e, f = map(float, grid.transform)
        attrs["GeoTransform"] = " ".join(map(str, (c, a, b, f, d, e)))
    elif grid.control_points:
        attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": list(_features(grid))})
    elif grid.swath:
        attrs["long_name"] = "the system of the per-pixel coordinates"
    if grid.rpcs:
        attrs["gdal_rpcs"] = json.dumps(dict(grid.rpcs))
    return attrs


def _features(grid: Grid) -> Iterator[dict[str, Any]]:
    for number, (row, col, x, y) in enumerate(grid.control_points or (), 1):
        properties = {"id": str(number), "info": "", "row": row, "col": col}
        yield {"type": "Feature", "properties": properties, "geometry": {"type": "Point", "coordinates": [x, y, 0]}}


def _cf_parameters(wkt: str) -> dict[str, Any]:
    """Empty without pyproj, and for a CRS that CF cannot describe in full."""
    try:
        import pyproj

        crs = pyproj.CRS.from_wkt(wkt)
        with warnings.catch_warnings(record=True) as losses:
            warnings.simplefilter("always", UserWarning)
            parameters = crs.to_cf()
    except (ImportError, RuntimeError, KeyError):
        return {}
    in_other_angles = crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.radians(1))
    if losses or in_other_angles or "grid_mapping_name" not in parameters:
        return {}
    return {key: value for key, value in parameters.items() if value is not None}
