"""Several files as the bands of one image."""

import re
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.raster import Bands, Raster
from gtfhsr.runtime.extras import require

PIXEL_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _Layer:
    """A raster as seen from the finest grid, whose pixel centre i is at start + step·i of the raster's."""

    raster: Raster
    starts: tuple[float, float]
    steps: tuple[float, float]

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Bilinear interpolation; NaN beyond the raster's edge."""
        wanted = [
            np.round(start + step * np.arange(part.start, part.stop), 6)
            for start, step, part in zip(self.starts, self.steps, (rows, cols))
        ]
        held = [np.clip(places, 0, length - 1) for places, length in zip(wanted, self.raster.shape)]
        spans = [slice(int(places.min()), int(np.ceil(places.max())) + 1) for places in held]
        values = self.raster.read(*spans)
        for axis in (0, 1):
            places = held[axis] - spans[axis].start
            weights = np.where(np.abs(wanted[axis] - held[axis]) > 0.5, np.nan, places % 1).astype(np.float32)
            low, high = (values.take(side(places).astype(int), axis) for side in (np.floor, np.ceil))
            values = low + (high - low) * np.expand_dims(weights, (1 - axis, 2))
        return values


@dataclass(frozen=True)
class _Stacked:
    layers: list[Raster | _Layer]

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        return np.concatenate([layer.read(rows, cols) for layer in self.layers], axis=2)


def stack(rasters: list[Raster]) -> Raster:
    """The bands of all, in order, on the finest of their grids."""
    finest = min(rasters, key=_pixel_area)
    layers = [_seen_from(finest, raster) for raster in rasters]
    if moved := [layer.raster.name for layer in layers if isinstance(layer, _Layer)]:
        warn(f"Interpolated to the grid of {finest.name}, the finest of the band files: {', '.join(moved)}.")
    return Raster(
        f"{rasters[0].name} (and {len(rasters) - 1} more)",
        (*finest.shape[:2], sum(raster.shape[2] for raster in rasters)),
        _Stacked(layers),
        finest.grid,
        _joined_bands(rasters),
        tuple(dict.fromkeys(chain.from_iterable(raster.files for raster in rasters))),
        sum(raster.resident_bytes for raster in rasters),
        sum(raster.cache_bytes for raster in rasters),
    )


def _pixel_area(raster: Raster) -> float:
    return abs(float(np.linalg.det(_matrix(raster, raster.grid.transform is not None))))


def _matrix(raster: Raster, georeferenced: bool) -> np.ndarray:
    """From (col, row, 1) to the ground. Without georeferencing every file covers the unit square."""
    if georeferenced and raster.grid.transform:
        return np.reshape([*raster.grid.transform, 0, 0, 1], (3, 3))
    return np.diag([1 / raster.shape[1], 1 / raster.shape[0], 1])


def _seen_from(finest: Raster, raster: Raster) -> Raster | _Layer:
    def refuse(cause: str) -> InputError:
        return InputError(f"{raster.name} and {finest.name} {cause}. Give the band files of one scene.")

    georeferenced = finest.grid.transform is not None
    if georeferenced != (raster.grid.transform is not None):
        raise refuse("are not both georeferenced")
    if not _same_crs(finest.grid.crs, raster.grid.crs):
        raise refuse("have different CRS")
    mapping = np.linalg.solve(_matrix(raster, georeferenced), _matrix(finest, georeferenced))
    (across, shear_x, left), (shear_y, down, top) = mapping[:2].tolist()
    rows, cols = finest.shape[:2]
    if max(abs(shear_x) * rows, abs(shear_y) * cols) > PIXEL_TOLERANCE:
        raise refuse("are rotated against each other")
    if not georeferenced and abs(down - across) * min(rows, cols) > 1:
        raise refuse("differ in shape")
    edges = np.array([[top, top + down * rows], [left, left + across * cols]])
    if np.any(edges.max(axis=1) <= 0) or np.any(edges.min(axis=1) >= raster.shape[:2]):
        raise refuse("do not overlap")
    if raster.shape[:2] == (rows, cols) and np.abs(edges - [[0, rows], [0, cols]]).max() <= PIXEL_TOLERANCE:
        return raster
    return _Layer(raster, (top + down / 2 - 0.5, left + across / 2 - 0.5), (down, across))


def _same_crs(first: str | None, second: str | None) -> bool:
    if first is None or second is None or first == second:
        return True
    crs = require("rasterio", "io").CRS
    return bool(crs.from_wkt(first) == crs.from_wkt(second))


def _joined_bands(rasters: list[Raster]) -> Bands:
    def joined(parts: list[Any]) -> Any:
        return None if None in parts else tuple(chain.from_iterable(parts))

    flagged = any(raster.bands.good for raster in rasters)
    return Bands(
        joined([raster.bands.wavelengths for raster in rasters]),
        joined([raster.bands.fwhm for raster in rasters]),
        joined([_names(raster) for raster in rasters]),
        joined([raster.bands.good or (True,) * raster.shape[2] for raster in rasters]) if flagged else None,
    )


def _names(raster: Raster) -> tuple[str, ...]:
    names, count = raster.bands.names, raster.shape[2]
    # "Band 1" is what programs call the only band of any file.
    if names and not (count == 1 and re.fullmatch(r"(band|layer)[ _]?1", names[0], re.IGNORECASE)):
        return names
    file = raster.files[0]
    stem = raster.name.partition(f"{file.name}:")[2] or file.stem
    return (stem,) if count == 1 else tuple(f"{stem} ({number} of {count})" for number in range(1, count + 1))
