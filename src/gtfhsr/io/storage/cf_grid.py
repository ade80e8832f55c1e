"""Axis order and grid from named dimensions, coordinates and a CF grid mapping."""

import re
from collections.abc import Sequence

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.raster import Grid, Transform
from gtfhsr.io.storage.stored import image_axes
from gtfhsr.io.storage.variables import Variable, nearest

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)
SPACING_TOLERANCE = 0.01  # of a pixel
_DIM_NAMES = {
    "r": r"y|y_?(dim|coord\w*)|lat|latitude|rows?|lines?|northing|height|(down|along)_?track",
    "c": r"x|x_?(dim|coord\w*)|lon|long|longitude|cols?|columns?|samples?|easting|width|a?cross_?track",
    "b": r".*(band|wavelength|channel|spectral).*|wl|wvl|lambda",
}


def axes_of_dims(dims: Sequence[str]) -> str | None:
    """An order such as "brc", if the names of two or three dimensions settle it."""
    letters = "".join(
        next((axis for axis, names in _DIM_NAMES.items() if re.fullmatch(names, dim.lower())), "?") for dim in dims
    )
    wanted = "rcb"[: len(dims)]
    missing = [axis for axis in wanted if axis not in letters]
    if len(missing) > 1 and "b" in missing:
        return None
    for axis in missing:
        letters = letters.replace("?", axis, 1)
    return letters if len(dims) > 1 and sorted(letters) == sorted(wanted) else None


def grid_of(name: str, image: Variable, variables: list[Variable], axes: str) -> Grid:
    positions = dict(zip(axes, image_axes(image.shape)))
    x, y = (_coordinate(image, variables, positions[axis]) for axis in "cr")
    mapping = _grid_mapping(image, variables)
    crs = _crs(name, image, mapping)
    if crs is None and x and y and x.leaf.lower().startswith("lon") and y.leaf.lower().startswith("lat"):
        crs = WGS84
    stated = _stated_transform(mapping)
    if x is None or y is None:
        return Grid(stated, crs)
    xs, ys = x.values(), y.values()
    if stated and _on_line(xs, stated[2], stated[0]) and _on_line(ys, stated[5], stated[4]):
        return Grid(stated, crs)  # free of the coordinates' rounding
    if crs is None and all(start in (0, 0.5, 1) and _on_line(v, start - 0.5, 1) for v, start in _firsts(xs, ys)):
        return Grid()  # pixel numbers say nothing about the ground
    (left, width), (top, height) = _fit_line(xs), _fit_line(ys)
    if width and height and _on_line(xs, left, width) and _on_line(ys, top, height):
        return Grid((width, 0.0, left, 0.0, height, top), crs)
    warn(
        f"{name}: its coordinates {x.leaf} and {y.leaf} are not evenly spaced, so it is taken to have no "
        "georeferencing. Resample it to a regular grid."
    )
    return Grid()


def _firsts(*coordinates: np.ndarray) -> list[tuple[np.ndarray, float]]:
    return [(centres, float(centres[0])) for centres in coordinates]


def _fit_line(centres: np.ndarray) -> tuple[float, float]:
    """The outer edge of the first pixel, and the step."""
    step = (float(centres[-1]) - float(centres[0])) / max(len(centres) - 1, 1)
    return float(centres[0]) - step / 2, step


def _on_line(centres: np.ndarray, edge: float, step: float) -> bool:
    rounding = 2 * float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    misses = np.abs(centres - (edge + step * (np.arange(len(centres)) + 0.5)))
    return bool(misses.max() <= max(SPACING_TOLERANCE * abs(step), rounding))


def _coordinate(image: Variable, variables: list[Variable], position: int) -> Variable | None:
    found = [
        variable
        for variable in variables
        if image.dims
        and variable.leaf == image.dims[position]
        and variable.shape == (image.shape[position],)
        and variable.dtype.kind in "iuf"
    ]
    return nearest(found, image)[0] if found else None


def _grid_mapping(image: Variable, variables: list[Variable]) -> Variable | None:
    named = image.text_attr("grid_mapping").partition(":")[0].rpartition("/")[2]
    found = [variable for variable in variables if variable.leaf == named] or [
        variable for variable in variables if variable.text_attr("crs_wkt", "spatial_ref", "geotransform")
    ]
    return nearest(found, image)[0] if found else None


def _stated_transform(mapping: Variable | None) -> Transform | None:
    numbers = re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", mapping.text_attr("geotransform")) if mapping else []
    if len(numbers) != 6:
        return None
    c, a, b, f, d, e = map(float, numbers)
    return a, b, c, d, e, f


def _crs(name: str, image: Variable, mapping: Variable | None) -> str | None:
    if isinstance(gdal_crs := image.attrs.get("_CRS"), dict) and "wkt" in gdal_crs:
        return str(gdal_crs["wkt"])
    if mapping is None:
        return None
    wkt = mapping.text_attr("crs_wkt", "spatial_ref", "esri_pe_string")
    if wkt or not mapping.text_attr("grid_mapping_name"):
        return wkt or None
    try:
        import pyproj

        attrs = {key: mapping.text_attr(key) if isinstance(v, bytes) else v for key, v in mapping.attrs.items()}
        return pyproj.CRS.from_cf({key: np.squeeze(value).tolist() for key, value in attrs.items()}).to_wkt()
    except (ImportError, RuntimeError, KeyError):
        warn(f"{name}: its grid mapping has no crs_wkt, so its CRS is unknown. Add that, or install pyproj.")
        return None
