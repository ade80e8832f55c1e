"""Coordinate reference systems, held as WKT, and longitudes that wrap around."""

import functools
import re

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.runtime.extras import require

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)
UNKNOWN_CRS = 'LOCAL_CS["unknown",UNIT["unknown",1]]'  # stands in where a format needs one
_WKT = re.compile(r"\s*[A-Za-z_]+\s*[\[(]")
_CODE = re.compile(r"(?:\+?init=)?(?:(epsg|esri|ogc):+)?(\w+)", re.IGNORECASE)


def wkt_of(text: str) -> str | None:
    """The WKT of a CRS that a file states as WKT, a code or a PROJ string. None if it is none of these.

    GDAL would also take a file's name or a network address here, so those never reach it.
    """
    if _WKT.match(text):
        return text
    try:
        import rasterio

        with rasterio.Env():
            if code := _CODE.fullmatch(text.strip()):
                return str(rasterio.CRS.from_string(f"{code[1] or 'EPSG'}:{code[2]}".upper()).to_wkt())
            return str(rasterio.CRS.from_proj4(text).to_wkt()) if "+proj=" in text and "/" not in text else None
    except (ImportError, ValueError):
        return None


def is_geographic(crs: str | None) -> bool:
    return bool(crs and re.search("GEO[GD]CR?S", crs.upper()) and not re.search("PROJCR?S", crs.upper()))


def metres_per_crs_unit(crs: str | None) -> float:
    """Of a projected CRS's axes, whose unit is the last that WKT names."""
    units = re.findall(r'UNIT\["[^"]*",\s*([\d.]+)', crs or "")
    return float(units[-1]) if units else 1.0


@functools.lru_cache(maxsize=64)
def same_crs(first: str | None, second: str | None) -> bool:
    """An image that states no CRS is taken to be in the other's."""
    if first is None or second is None or first == second:
        return True
    rasterio = require("rasterio", "io")
    try:
        with rasterio.Env():
            a, b = (rasterio.CRS.from_user_input(crs) for crs in (first, second))
            if a == b or (a.to_epsg() is not None and a.to_epsg() == b.to_epsg()):
                return True
            # Longitude comes first here whatever axis order a CRS states.
            return bool(a.is_geographic and a.to_dict().get("datum") and a.to_dict() == b.to_dict())
    except ValueError as error:
        raise InputError(f"a CRS is not understood ({error}). Assign a valid one.") from error


def converted(ground: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Coordinates (2, n), as (x, y), in another CRS."""
    if same_crs(source, target):
        return ground
    rasterio, warp = require("rasterio", "io"), require("rasterio.warp", "io")
    x = near_longitude(ground[0], 0) if is_geographic(source) else ground[0]
    try:
        with rasterio.Env():
            return np.array(warp.transform(source, target, x, ground[1]))
    except Exception as error:  # PROJ's errors have no public class
        raise InputError(f"one CRS cannot be turned into the other ({error}). Check both.") from error


def near_longitude(longitudes: np.ndarray, centre: float) -> np.ndarray:
    """The same meridians, numbered within 180° of `centre`."""
    with np.errstate(invalid="ignore"):
        return longitudes - 360 * np.round((longitudes - centre) / 360)
