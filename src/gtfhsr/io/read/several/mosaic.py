"""Tiles with the same bands as one image, in which each pixel comes from the first tile that shows it clearly."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gtfhsr.errors import prefix_errors, warn
from gtfhsr.io.checks import check_shape
from gtfhsr.io.location.crs import same_crs
from gtfhsr.io.location.warp import outline, pixel_steps, projected, regridded, resample, window_under
from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.raster import MASK_NAMES, SATURATED, Grid, Raster
from gtfhsr.io.read.several.stack import PIXEL_TOLERANCE, dates_of

# How well a tile shows a pixel, from best to worst. Black is zero in every band, as undeclared fill is.
_CLEAR, _INCOMPLETE, _MASKED, _BLACK, _ABSENT, _UNSEEN = range(6)

# The brightness of two tiles is compared in some windows of their overlap.
WINDOW, MOST_WINDOWS = 192, 6  # the side is in pixels
BLOCK = 4  # pixels a side that are averaged, so that noise, resampling and a small shift do not count
LEAST_BLOCKS, ENOUGH_BLOCKS = 30, 4000
LEAST_CORRELATION = 0.7  # of a band in the two tiles, below which only their medians are compared
OUTLIER = 4.0  # times the median misfit: changed ground, or a cloud that no mask marks
NEGLIGIBLE = 2e-3  # of a band's values; tiles of one pass differ by less, and are left as they are

Window = tuple[slice, slice]


@dataclass(frozen=True)
class _Tile:
    """A raster as it lies on the mosaic's grid."""

    raster: Raster
    grid: Grid  # the mosaic's
    box: Window  # on the mosaic
    scale: tuple[float, float] | None  # the mosaic's pixels per own pixel; None if they are the same pixels

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """Read a window of the mosaic that lies within the box."""
        values = self.raster.read(*self._own_window(rows, cols))
        if self.scale is None:
            return values
        values[~values.any(2)] = np.nan  # fill must not be smeared into the image
        return np.ascontiguousarray(self._resample(values, rows, cols, "lanczos"))

    def read_mask(self, rows: slice, cols: slice) -> np.ndarray:
        """Read the masks' bits. A resampled pixel has those within two pixels, from which nearly all of it comes."""
        shape = _shape_of((rows, cols))
        if self.raster.mask_reader is None:
            return np.zeros((*shape, 1), np.uint8)
        bits = self.raster.mask_reader(*self._own_window(rows, cols))
        if self.scale is None:
            return bits
        moved = np.zeros((*shape, bits.shape[2]), np.uint8)
        for bit in (bit for bit in MASK_NAMES if (bits & bit).any()):
            moved[self._resample(bits & bit, rows, cols, "cubic_spline") > 0] |= bit
        return moved

    def _own_window(self, rows: slice, cols: slice) -> Window:
        if self.scale is None:
            return _relative_to(self.box, (rows, cols))
        return window_under(rows, cols, self.grid, self.raster.grid, self.raster.shape, self.scale)

    def _resample(self, data: np.ndarray, rows: slice, cols: slice, how: str) -> np.ndarray:
        assert self.scale
        down, across = self._own_window(rows, cols)
        source, target = (
            regridded(self.raster.grid, down.start, across.start),
            regridded(self.grid, rows.start, cols.start),
        )
        return resample(data, source, target, _shape_of((rows, cols)), self.scale, how)


@dataclass(frozen=True)
class _Mosaic:
    tiles: list[_Tile]
    count: int
    matches: PerProcess[list[np.ndarray | None]] | None  # each tile's gains and offsets (2, bands), if it needs any

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        return self._compose((rows, cols))[0]

    def read_mask(self, rows: slice, cols: slice) -> np.ndarray:
        there = [(tile, part) for tile in self.tiles if (part := _intersect((rows, cols), tile.box))]
        if len(there) == 1 and there[0][1] == (rows, cols):  # there is no choice, so the values are not needed
            return there[0][0].read_mask(rows, cols)
        return self._compose((rows, cols))[1]

    def _compose(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        shape = _shape_of(window)
        values, bits = np.full((*shape, self.count), np.nan, np.float32), np.zeros((*shape, 1), np.uint8)
        best = np.full(shape, _UNSEEN, np.uint8)
        for number, tile in enumerate(self.tiles):
            part = _intersect(window, tile.box)
            if part is None or not best[place := _relative_to(window, part)].any():
                continue
            own, own_bits = tile.read(*part), tile.read_mask(*part)
            grades = _grade(own, own_bits)
            if self.matches and (match := self.matches.get()[number]) is not None:
                np.copyto(own, own * match[0] + match[1], where=(grades < _BLACK)[..., None])

            better = (grades < best[place])[..., None]
            bits = bits.repeat(self.count, 2) if own_bits.shape[2] > bits.shape[2] else bits
            np.copyto(values[place], own, where=better)
            np.copyto(bits[place], own_bits, where=better)
            np.minimum(best[place], grades, out=best[place])
        return values, bits


def mosaic(rasters: list[Raster], hsi: Raster | None = None) -> Raster:
    """Join tiles on the grid of the finest one, without reading their pixels.

    For a fusion with `hsi`, that grid is in the HSI's CRS if any tile is, and each later tile is brought to the
    brightness of the earlier ones, so that two dates leave no seam.
    """
    if len(rasters) == 1:
        return rasters[0]
    first, name = rasters[0], f"{rasters[0].name} (in a mosaic of {len(rasters)})"
    with prefix_errors(name):
        base = _choose_base(rasters, hsi)
        boxes = np.array([_box_on(base, raster) for raster in rasters])
    corner, end = boxes[:, 0].min(0), boxes[:, 1].max(0)
    shape = int(end[0] - corner[0]), int(end[1] - corner[1]), first.shape[2]
    check_shape(name, shape)

    grid = regridded(base.grid, *corner.tolist())
    tiles = [_place(raster, grid, shape, box - corner) for raster, box in zip(rasters, boxes)]
    if moved := [tile.raster.name for tile in tiles if tile.scale]:
        warn(f"For the mosaic, {', '.join(moved)} was resampled to the grid of {base.name}.")

    matches = None if hsi is None else PerProcess(partial(_match_tiles, tiles, _middle_of(hsi, grid, shape)))
    joined = _Mosaic(tiles, shape[2], matches)
    masks = tuple(mask for mask in MASK_NAMES.values() if any(mask in raster.masks for raster in rasters))
    return replace(
        first,
        name=name,
        shape=shape,
        reader=joined.read,
        grid=grid,
        files=tuple(dict.fromkeys(path for raster in rasters for path in raster.files)),
        resident_bytes=_of_neighbours([raster.resident_bytes for raster in rasters]),
        cache_bytes=_of_neighbours([raster.cache_bytes for raster in rasters]),
        masks=masks,
        dates=dates_of(rasters),
        mask_reader=joined.read_mask if any(raster.mask_reader for raster in rasters) else None,
    )


def _of_neighbours(sizes: list[int]) -> int:
    """Add up the memory of as many tiles as meet in a corner. The others share their room in GDAL's cache."""
    return sum(sorted(sizes)[-4:])


def _choose_base(rasters: list[Raster], hsi: Raster | None) -> Raster:
    first = rasters[0]
    areas = [abs(np.linalg.det(pixel_steps(r.grid, np.zeros((2, 1)), first.grid, first.shape))) for r in rasters]
    finest = [raster for raster, area in zip(rasters, areas) if area < 1.2 * min(areas)]
    return next((raster for raster in finest if hsi and same_crs(raster.grid.crs, hsi.grid.crs)), finest[0])


def _box_on(base: Raster, raster: Raster) -> np.ndarray:
    """Give the (first, stop) by (row, col) of the base's pixels, counted on past its edges, that a tile reaches."""
    around = outline(slice(0, raster.shape[0]), slice(0, raster.shape[1]))
    points = projected(around, raster.grid, base.grid, base.shape)[::-1]
    return np.array([np.floor(points.min(1) + PIXEL_TOLERANCE), np.ceil(points.max(1) - PIXEL_TOLERANCE)], int)


def _place(raster: Raster, grid: Grid, shape: tuple[int, ...], box: np.ndarray) -> _Tile:
    around = outline(slice(0, raster.shape[0]), slice(0, raster.shape[1]))
    misses = projected(around, raster.grid, grid, shape) - around - box[0, ::-1, None]
    down, across = np.hypot(*pixel_steps(raster.grid, around.mean(1, keepdims=True), grid, shape)).tolist()
    rows, cols = (slice(*span) for span in box.T.tolist())
    return _Tile(raster, grid, (rows, cols), None if abs(misses).max() <= PIXEL_TOLERANCE else (down, across))


def _middle_of(hsi: Raster, grid: Grid, shape: tuple[int, ...]) -> np.ndarray:
    """Give the (row, col) of the HSI's middle on the mosaic, or the mosaic's own if the HSI has no map grid."""
    if hsi.grid.transform is None:
        return np.divide(shape[:2], 2)
    return projected(np.divide(hsi.shape[1::-1], 2)[:, None], hsi.grid, grid, shape)[::-1, 0]


def _grade(values: np.ndarray, bits: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    is_masked = (bits & ~np.uint8(SATURATED)).all(2)
    cases = [missing.all(2), ~values.any(2), is_masked, missing.any(2) | bits.any(2)]
    return np.select(cases, [_ABSENT, _BLACK, _MASKED, _INCOMPLETE], _CLEAR).astype(np.uint8)


def _match_tiles(tiles: list[_Tile], middle: np.ndarray) -> list[np.ndarray | None]:
    """Match each tile to the first, through a chain of overlaps. A tile that no chain reaches starts a new one."""
    matches: dict[int, np.ndarray | None] = {}
    for start in range(len(tiles)):
        waiting = [] if start in matches else [start]
        matches.setdefault(start, None)
        for done in waiting:  # it grows
            for number, tile in enumerate(tiles):
                pairs = None if number in matches else _sample_overlap(tiles[done], tile, middle)
                if pairs is not None:
                    earlier = matches[done]
                    wanted = pairs[0] if earlier is None else pairs[0] * earlier[0] + earlier[1]
                    matches[number] = _fit_brightness(wanted, pairs[1])
                    waiting.append(number)
    return [matches[number] for number in range(len(tiles))]


def _sample_overlap(first: _Tile, second: _Tile, middle: np.ndarray) -> np.ndarray | None:
    """Give the means (2, blocks, bands) of blocks that are clear in both tiles, from windows near `middle`."""
    common = _intersect(first.box, second.box)
    if common is None:
        return None
    starts = itertools.product(*(range(span.start, span.stop, WINDOW) for span in common))
    corners = sorted(starts, key=lambda corner: np.hypot(*(np.add(corner, WINDOW / 2) - middle)))

    # Ever further out, so that one cloud or one corner without data does not hide them all.
    picks = np.unique(np.geomspace(1, len(corners), MOST_WINDOWS).round().astype(int)) - 1
    found: list[np.ndarray] = []
    for corner in (corners[pick] for pick in picks):
        rows, cols = (slice(start, min(start + WINDOW, span.stop)) for start, span in zip(corner, common))
        means = np.array([_clear_means(tile.read(rows, cols), tile.read_mask(rows, cols)) for tile in (first, second)])
        found.append(means[:, np.isfinite(means).all((0, 2))])
        if sum(part.shape[1] for part in found) >= ENOUGH_BLOCKS:
            break
    pairs = np.concatenate(found, 1)
    return pairs if pairs.shape[1] >= LEAST_BLOCKS else None


def _clear_means(values: np.ndarray, bits: np.ndarray) -> np.ndarray:
    values[_grade(values, bits) != _CLEAR] = np.nan
    rows, cols, count = values.shape[0] // BLOCK, values.shape[1] // BLOCK, values.shape[2]
    blocks = values[: rows * BLOCK, : cols * BLOCK].reshape(rows, BLOCK, cols, BLOCK, count)
    return blocks.mean((1, 3), float).reshape(-1, count)


def _fit_brightness(wanted: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Fit each band's gain and offset by matching mean and spread on the ground that has not changed.

    This is relative radiometric normalisation on pseudo-invariant features (Schott, Salvaggio and Volchok, 1988).
    """
    spread = np.maximum(np.ptp(np.quantile(wanted, [0.1, 0.9], 0), axis=0), 1e-30)
    gain, offset = np.ones(own.shape[1]), np.median(wanted - own, 0)
    for share in 1, 1, 1, OUTLIER, OUTLIER:  # first on the better half, which outliers cannot reach
        misfit = np.linalg.norm((wanted - own * gain - offset) / spread, axis=1)
        a, b = (values[misfit <= share * np.median(misfit)] for values in (wanted, own))
        covariance = ((a - a.mean(0)) * (b - b.mean(0))).mean(0)
        is_related = covariance > LEAST_CORRELATION * a.std(0) * b.std(0)
        gain = np.divide(a.std(0), b.std(0), out=np.ones_like(gain), where=is_related)
        offset = np.median(a - b * gain, 0)
    change = abs(b * (gain - 1) + offset).mean(0)
    return None if np.all(change <= NEGLIGIBLE * abs(a).mean(0)) else np.array([gain, offset], np.float32)


def _intersect(first: Window, second: Window) -> Window | None:
    rows, cols = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second))
    return (rows, cols) if min(_shape_of((rows, cols))) > 0 else None


def _relative_to(outer: Window, inner: Window) -> Window:
    rows, cols = (slice(part.start - whole.start, part.stop - whole.start) for whole, part in zip(outer, inner))
    return rows, cols


def _shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start
