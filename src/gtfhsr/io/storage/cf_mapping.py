"""What a grid mapping, or the attributes that stand in for one, says of an image's location."""

import json
import re
from typing import Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.location.crs import UNKNOWN_CRS, wkt_of
from gtfhsr.io.raster import Transform
from gtfhsr.io.storage.variables import Variable, as_text, nearest

_CRS_ATTRS = ("crs_wkt", "spatial_ref", "esri_pe_string", "crs", "epsg_code", "epsg", "proj4", "proj4text")
_IDENTITY = (1, 0, 0, 0, 1, 0)  # what GDAL gives an image without a transform
LARGEST_FALSE_KM = 1e5  # a larger false easting or northing is in metres, whatever the axes are in


def grid_mapping(image: Variable, variables: list[Variable]) -> Variable | None:
    named = image.text_attr("grid_mapping").partition(":")[0].rpartition("/")[2]
    found = [variable for variable in variables if variable.leaf == named] or [
        variable
        for variable in variables
        if variable.is_vector and variable.text_attr("crs_wkt", "spatial_ref", "geotransform", "grid_mapping_name")
    ]
    return nearest(found, image)[0] if found else None


def stated_transform(mapping: Variable | None) -> Transform | None:
    """GDAL's GeoTransform attribute."""
    numbers = _numbers(mapping.attrs, "geotransform") if mapping else []
    if len(numbers) != 6:
        return None
    c, a, b, f, d, e = numbers
    return None if (a, b, c, d, e, f) == _IDENTITY else (a, b, c, d, e, f)


def own_transform(image: Variable) -> Transform | None:
    """The `transform` attribute, in the affine package's order, as stackstac has it."""
    numbers = _numbers(image.attrs, "transform")
    if len(numbers) not in (6, 9):
        return None
    a, b, c, d, e, f = numbers[:6]
    return None if (a, b, c, d, e, f) == _IDENTITY else (a, b, c, d, e, f)


def stated_points(name: str, mapping: Variable | None) -> np.ndarray | None:
    """Control points (n, 4) as (row, col, x, y), from the GeoJSON that rioxarray and odc-geo keep."""
    if mapping is None or "gcps" not in mapping.attrs:
        return None
    try:
        stated = mapping.attrs["gcps"]
        features = (stated if isinstance(stated, dict) else json.loads(as_text(stated)))["features"]
        points = [(f["properties"]["row"], f["properties"]["col"], *f["geometry"]["coordinates"][:2]) for f in features]
        return np.array(points, float).reshape(-1, 4)
    except (KeyError, TypeError, ValueError):
        warn(f"{name}: its gcps attribute is not GeoJSON points with a row and a col, and is ignored.")
        return None


def stated_rpcs(name: str, text: str) -> tuple[tuple[str, str], ...] | None:
    """GDAL's RPC tags, from the JSON in which outputs keep them."""
    try:
        return tuple((key, str(value)) for key, value in json.loads(text).items()) if text else None
    except (AttributeError, ValueError):
        warn(f"{name}: its gdal_rpcs are not a JSON object, and are ignored.")
        return None


def stated_crs(name: str, image: Variable, variables: list[Variable], x: Variable | None) -> str | None:
    """From the grid mapping; else from the attributes of the image or its x coordinate; else from an EPSG code."""
    mapping = grid_mapping(image, variables)
    gdal_crs = image.attrs.get("_CRS")
    texts = [str(gdal_crs.get("wkt", ""))] if isinstance(gdal_crs, dict) else []
    texts += [mapping.text_attr(*_CRS_ATTRS)] if mapping else []
    if mapping and not any(texts) and mapping.text_attr("grid_mapping_name"):
        return _from_parameters(name, mapping, x)
    texts += [source.text_attr(*_CRS_ATTRS) for source in (image, x) if source]
    texts += [variable.texts()[0] for variable in variables if variable.leaf == "epsg" and not variable.shape]
    return checked_crs(name, next((text for text in texts if text not in ("", "None", UNKNOWN_CRS)), None))


def checked_crs(name: object, text: str | None) -> str | None:
    wkt = wkt_of(text) if text else None
    if text and wkt is None:
        warn(f"{name}: its CRS, {text[:60]!r}, is not understood (codes need rasterio), and is ignored.")
    return wkt


def _from_parameters(name: str, mapping: Variable, x: Variable | None) -> str | None:
    attrs = {key: as_text(v) if isinstance(v, bytes) else np.squeeze(v).tolist() for key, v in mapping.attrs.items()}
    # CF gives these in the axes' unit, and pyproj takes them for metres.
    false = {key: attrs[key] for key in ("false_easting", "false_northing") if key in attrs}
    if x and metres_per_unit(x) == 1000 and all(abs(float(value)) < LARGEST_FALSE_KM for value in false.values()):
        attrs |= {key: 1000 * float(value) for key, value in false.items()}
    try:
        import pyproj

        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (ImportError, RuntimeError, KeyError):
        warn(f"{name}: its grid mapping has no crs_wkt, so its CRS is unknown. Add that, or install pyproj.")
        return None


def metres_per_unit(coordinate: Variable) -> float | None:
    unit = coordinate.text_attr("units", "unit").strip().lower()
    found = re.fullmatch(r"(?:([\d.]+) )?(k|kilo)?(?:m|met(?:er|re)s?)", unit)
    return float(found[1] or 1) * (1000 if found[2] else 1) if found else None


def _numbers(attrs: Any, key: str) -> list[float]:
    value = next((value for name, value in attrs.items() if name.lower() == key), ())
    if isinstance(value, str | bytes):
        return [float(text) for text in re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", as_text(value))]
    try:
        return np.array(tuple(value), float).ravel().tolist()
    except (TypeError, ValueError):
        return []
