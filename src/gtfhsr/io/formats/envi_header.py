"""The text of ENVI headers, and their map info."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.raster import Grid, Transform
from gtfhsr.io.text import read_text

_FIELD = re.compile(r"^[^\S\n]*([^=\n;][^=\n]*)=(?:\s*\{([^}]*)(\}?)|(.*))", re.MULTILINE)


def read_fields(path: Path) -> dict[str, str]:
    """The fields by lower-case name, without their braces."""
    text = re.sub(r"^;.*", "", read_text(path)[0].replace("\u2212", "-"), flags=re.MULTILINE)
    fields = {}
    for key, braced, closed, plain in _FIELD.findall(text):
        key = " ".join(key.lower().replace("_", " ").split())
        if braced and (not closed or re.search(r"\n[\w ]+=\s*\{", braced)):
            raise InputError(f"{path}: the brace after {key!r} is never closed. Repair the header.")
        fields[key] = re.sub(r"""^(["'])\{?([^"']*?)\}?\1$""", r"\2", (braced or plain).strip())  # without quotes
    return fields


def split_list(value: str) -> list[str]:
    return [" ".join(item.split()) for item in value.rstrip(", \n").split(",")]


def plain(text: str) -> str:
    """Text that cannot end a field or start another. ENVI has no escapes."""
    return " ".join(text.replace("{", "(").replace("}", ")").replace("\0", "").split())


def join_list(items: Iterable[object]) -> str:
    # One to a line, because GDAL drops long lines.
    return "{\n " + ",\n ".join(plain(str(item)).replace(",", ";") for item in items) + "}"


def parse_map_info(value: str) -> Transform:
    items = split_list(value)
    ref_col, ref_row, x, y, width, height = map(float, items[1:7])
    found = re.search(r"rotation\s*=\s*([^,\s]+)", value, re.IGNORECASE)
    degrees = float(found[1]) if found else 0.0
    if abs(degrees) == 180:  # how GDAL writes a south-up grid
        a, b, d, e = width, 0.0, 0.0, height
    else:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        a, b, d, e = cos * width, sin * height, sin * width, -cos * height
    if not (math.isfinite(a * e + x + y) and width and height):
        raise ValueError(value)
    # The reference pixel is counted from (1, 1), the outer corner of the first pixel.
    col, row = ref_col - 1, ref_row - 1
    return a, b, x - a * col - b * row, d, e, y - d * col - e * row


def grid_fields(path: Path, grid: Grid) -> dict[str, str]:
    projection, details, wkt = _projection(grid.crs)
    fields = {"coordinate system string": f"{{{plain(wkt)}}}"} if wkt else {}
    if grid.transform is None:
        return fields
    a, b, c, d, e, f = map(float, grid.transform)
    degrees = 180.0 if b == d == 0 and e > 0 else math.degrees(math.atan2(d, a))
    items = [projection, 1, 1, c, f, math.hypot(a, d), math.hypot(b, e), *details]
    map_info = ", ".join(map(str, items + ([f"rotation={degrees}"] if degrees else [])))
    if not np.allclose(parse_map_info(map_info), grid.transform, rtol=0, atol=1e-9 * math.hypot(a, d)):
        raise InputError(f"{path.name}: ENVI cannot describe a sheared or mirrored grid. Write a .tif.")
    # GDAL takes the two pixel sizes along the map's axes, and not along the image's.
    if abs(b - d) > 1e-6 * math.hypot(a, d):
        raise InputError(
            f"{path.name}: GDAL and QGIS would misplace an ENVI file whose grid is turned and whose pixels are not "
            "square. Write .tif, .vrt, .nc or .zarr."
        )
    return {"map info": f"{{{map_info}}}", **fields}


def _projection(wkt: str | None) -> tuple[str, list[str], str | None]:
    """The name and the trailing items of map info, and the WKT in the dialect that ENVI reads."""
    if wkt is None:
        return "Arbitrary", [], None
    try:
        import rasterio

        with rasterio.Env():
            crs = rasterio.CRS.from_user_input(wkt)
            code, wkt = crs.to_epsg() or 0, str(crs.to_wkt(version="WKT1_ESRI"))
    except (ImportError, ValueError):
        code = 0
    if code // 100 in (326, 327) and 1 <= code % 100 <= 60:
        return "UTM", [str(code % 100), "North" if code < 32700 else "South", "WGS-84", "units=Meters"], wkt
    if code == 4326:
        return "Geographic Lat/Lon", ["WGS-84"], wkt
    return "Custom", [], wkt
