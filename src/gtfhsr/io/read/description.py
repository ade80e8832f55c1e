"""What an image was read as, without reading its pixels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gtfhsr.io.raster import Grid, Raster
from gtfhsr.runtime.extras import require


def describe_image(image: Raster) -> dict[str, Any]:
    """Plain values that JSON can hold. What the file does not say is None."""
    bands, stored = image.bands, image.stored
    return {
        "name": image.name,
        "product": image.product,
        "shape": list(image.shape),
        "axes": stored.axes,
        "dtype": stored.dtype,
        **describe_grid(image.grid, image.shape),
        "wavelengths": bands.wavelengths,
        "fwhm": bands.fwhm,
        "band_names": bands.names,
        "bad_bands": [number for number, good in enumerate(bands.good or (), 1) if not good],
        "scale": _one_if_alike(stored.scale),
        "offset": _one_if_alike(stored.offset),
        "nodata": _one_if_alike([float(fill) if math.isfinite(fill) else str(fill) for fill in stored.nodata]),
        "masks": list(image.masks),
        "files": [str(path) for path in image.files],
    }


def describe_grid(grid: Grid, shape: tuple[int, ...]) -> dict[str, Any]:
    ways = {"transform": grid.transform, "swath": grid.swath, "control points": grid.control_points, "rpcs": grid.rpcs}
    pixel_size = None if grid.transform is None else np.hypot(grid.transform[:2], grid.transform[3:5]).tolist()
    return {
        "located_by": next((name for name, given in ways.items() if given is not None), None),
        "crs": grid.crs and _code_or_wkt(grid.crs),
        "transform": grid.transform and [float(term) for term in grid.transform],
        "pixel_size": pixel_size,
        "bounds": extent_of(grid, shape),
    }


def extent_of(grid: Grid, shape: tuple[int, ...]) -> tuple[float, float, float, float] | None:
    """Left, bottom, right and top: of the pixels' corners, or else of the centres or points that locate them."""
    if grid.transform is not None:
        x, y = np.reshape(grid.transform, (2, 3)) @ [[0, shape[1], 0, shape[1]], [0, 0, shape[0], shape[0]], [1] * 4]
    elif grid.swath is not None:
        x, y = grid.swath.x, grid.swath.y
    elif grid.control_points is not None:
        x, y = np.array(grid.control_points).T[2:]
    else:
        return None
    return float(np.nanmin(x)), float(np.nanmin(y)), float(np.nanmax(x)), float(np.nanmax(y))


def _code_or_wkt(crs: str) -> str:
    try:
        rasterio = require("rasterio", "io")
        with rasterio.Env():
            code = rasterio.CRS.from_wkt(crs).to_epsg(confidence_threshold=90)
    except (ImportError, ValueError):
        return crs
    return f"EPSG:{code}" if code else crs


def _one_if_alike(values: Sequence[Any]) -> Any:
    return list(values) if len(set(values)) > 1 else next(iter(values), None)
