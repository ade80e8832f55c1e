"""Several files as the bands of one image."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.location.crs import same_crs
from gtfhsr.io.location.warp import matrix_of
from gtfhsr.io.raster import MASK_NAMES, SATURATED, Bands, Raster, Stored
from gtfhsr.runtime.cached import cached_property

PIXEL_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _Neighbours:
    """Along one axis, the two pixels of a raster between which each pixel of the finest grid lies."""

    span: slice  # of the raster
    low: np.ndarray  # within the span
    high: np.ndarray
    weights: np.ndarray  # of `high`. NaN beyond the raster's edge

    @classmethod
    def of(cls, wanted: np.ndarray, length: int) -> "_Neighbours":
        places = np.clip(np.round(wanted, 6), 0, length - 1)
        low, high = np.floor(places).astype(int), np.ceil(places).astype(int)
        weights = np.where(np.round(np.abs(wanted - places), 6) > 0.5, np.nan, places - low).astype(np.float32)
        first = int(low.min())
        return cls(slice(first, int(high.max()) + 1), low - first, high - first, weights)


@dataclass(frozen=True)
class _Layer:
    """A raster as seen from the finest grid, whose pixel centre i is at start + step·i of the raster's."""

    raster: Raster
    starts: tuple[float, float]
    steps: tuple[float, float]

    @cached_property
    def is_aligned(self) -> bool:
        """Whether each of its pixels is a block of whole pixels of the finest grid."""
        sizes = 1 / np.array(self.steps)
        corners = (np.array(self.starts) + 0.5) * sizes - 0.5
        drift = np.abs(sizes - np.round(sizes)) * self.raster.shape[:2] + np.abs(corners - np.round(corners))
        return bool(drift.max() <= PIXEL_TOLERANCE)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Pixels repeated if they are aligned, else interpolated bilinearly. NaN beyond the raster's edge."""
        down, across = self._neighbours(rows, cols)
        values = self.raster.read(down.span, across.span)
        for axis, along in [(1, across), (0, down)]:  # the slower axis first, while there are few rows
            if self.is_aligned:
                values = values.take(along.low, axis)
                np.moveaxis(values, axis, 0)[np.isnan(along.weights)] = np.nan
                continue
            low, values = values.take(along.low, axis), values.take(along.high, axis)
            values -= low
            values *= np.expand_dims(along.weights, (1 - axis, 2))
            values += low
        return values

    def read_mask(self, rows: slice, cols: slice) -> np.ndarray:
        """An interpolated pixel has the flags of every pixel that it is made from."""
        assert self.raster.mask_reader
        down, across = self._neighbours(rows, cols)
        bits = self.raster.mask_reader(down.span, across.span)
        for axis, along in [(1, across), (0, down)]:
            bits = bits.take(along.low, axis) | bits.take(along.high, axis)
        return bits

    def _neighbours(self, rows: slice, cols: slice) -> list[_Neighbours]:
        neighbours = []
        for start, step, part, length in zip(self.starts, self.steps, (rows, cols), self.raster.shape):
            places = start + step * np.arange(part.start, part.stop)
            neighbours.append(_Neighbours.of(np.round(places) if self.is_aligned else places, length))
        return neighbours


@dataclass(frozen=True)
class _Stacked:
    layers: list[Raster | _Layer]
    count: int

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        # Whole planes and one transpose are quicker than writing each band with a stride.
        planes = np.empty((self.count, rows.stop - rows.start, cols.stop - cols.start), np.float32)
        for layer, _, bands in self._placed() if planes.size else ():
            planes[bands] = layer.read(rows, cols).transpose(2, 0, 1)
        return np.ascontiguousarray(planes.transpose(1, 2, 0))

    def read_mask(self, rows: slice, cols: slice) -> np.ndarray:
        """Saturation belongs to a band. Whatever else one band file flags holds for all."""
        shared = np.zeros((rows.stop - rows.start, cols.stop - cols.start, 1), np.uint8)
        saturated = []
        for layer, raster, bands in self._placed() if shared.size else ():
            if raster.mask_reader:
                bits = layer.read_mask(rows, cols) if isinstance(layer, _Layer) else raster.mask_reader(rows, cols)
                shared |= np.bitwise_or.reduce(bits, 2, keepdims=True) & ~np.uint8(SATURATED)
                if (own := bits & SATURATED).any():
                    saturated.append((bands, own))

        bits = shared.repeat(self.count, 2) if saturated else shared
        for bands, own in saturated:
            bits[..., bands] |= own
        return bits

    def _placed(self) -> Iterator[tuple[Raster | _Layer, Raster, slice]]:
        start = 0
        for layer in self.layers:
            raster = layer.raster if isinstance(layer, _Layer) else layer
            yield layer, raster, slice(start, start := start + raster.shape[2])


def stack(rasters: list[Raster]) -> Raster:
    """The bands of all, in order, on the finest of their grids."""
    if len(rasters) == 1:
        return rasters[0]
    finest = min(rasters, key=_pixel_area)
    layers = [_seen_from(finest, raster) for raster in rasters]
    if moved := [layer.raster.name for layer in layers if isinstance(layer, _Layer) and not layer.is_aligned]:
        warn(f"Interpolated to the grid of {finest.name}, the finest of the band files: {', '.join(moved)}.")

    stacked = _Stacked(layers, sum(raster.shape[2] for raster in rasters))
    products = {raster.product for raster in rasters}
    masks = tuple(name for name in MASK_NAMES.values() if any(name in raster.masks for raster in rasters))
    return Raster(
        f"{rasters[0].name} (and {len(rasters) - 1} more)",
        (*finest.shape[:2], stacked.count),
        stacked.read,
        finest.grid,
        _joined_bands(rasters),
        tuple(dict.fromkeys(chain.from_iterable(raster.files for raster in rasters))),
        sum(raster.resident_bytes for raster in rasters),
        sum(raster.cache_bytes for raster in rasters),
        products.pop() if len(products) == 1 else None,
        masks,
        stacked.read_mask if any(raster.mask_reader for raster in rasters) else None,
        _joined_storage([raster.stored for raster in rasters]),
        dates_of(rasters),
    )


def dates_of(rasters: list[Raster]) -> tuple[datetime.date, ...]:
    return tuple(sorted({date for raster in rasters for date in raster.dates}))


def _joined_storage(parts: list[Stored]) -> Stored:
    dtypes = {part.dtype for part in parts}
    scale, offset, nodata = (
        tuple(chain.from_iterable(getattr(part, name) for part in parts)) for name in ("scale", "offset", "nodata")
    )
    distinct = tuple(np.unique(nodata).tolist())
    return Stored(None, dtypes.pop() if len(dtypes) == 1 else None, scale, offset, distinct)


def _pixel_area(raster: Raster) -> float:
    return abs(float(np.linalg.det(_matrix(raster, raster.grid.transform is not None))))


def _matrix(raster: Raster, georeferenced: bool) -> np.ndarray:
    """From (col, row, 1) to the ground. Without georeferencing every file covers the unit square."""
    if georeferenced and raster.grid.transform:
        return matrix_of(raster.grid.transform)
    return np.diag([1 / raster.shape[1], 1 / raster.shape[0], 1])


def _seen_from(finest: Raster, raster: Raster) -> Raster | _Layer:
    def refuse(cause: str) -> InputError:
        return InputError(f"{raster.name} and {finest.name} {cause}. Give the band files of one scene.")

    georeferenced = finest.grid.transform is not None
    if georeferenced != (raster.grid.transform is not None):
        raise refuse("are not both georeferenced")
    if not same_crs(finest.grid.crs, raster.grid.crs):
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


def _joined_bands(rasters: list[Raster]) -> Bands:
    def joined(parts: list[Any]) -> Any:
        return None if None in parts else tuple(chain.from_iterable(parts))

    flagged = any(raster.bands.good for raster in rasters)
    return Bands(
        joined([raster.bands.wavelengths for raster in rasters]),
        joined([raster.bands.fwhm for raster in rasters]),
        joined([_names(raster) for raster in rasters]),
        joined([raster.bands.good or (True,) * raster.shape[2] for raster in rasters]) if flagged else None,
        joined([raster.bands.edges for raster in rasters]),
        joined([raster.bands.detectors for raster in rasters]),
    )


def _names(raster: Raster) -> tuple[str, ...]:
    names, count = raster.bands.names, raster.shape[2]
    # "Band 1" is what programs call the only band of any file.
    if names and not (count == 1 and re.fullmatch(r"(band|layer)[ _]?1", names[0], re.IGNORECASE)):
        return names
    file = raster.files[0]
    stem = raster.name.partition(f"{file.name}:")[2] or file.stem
    return (stem,) if count == 1 else tuple(f"{stem} ({number} of {count})" for number in range(1, count + 1))
