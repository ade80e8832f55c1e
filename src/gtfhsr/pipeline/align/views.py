"""An input as the fusion sees it: cropped, flipped or resampled, and still read a window at a time."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.io.location.warp import matrix_of, regridded, resample, window_under
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.pipeline.align.cubic import LEAST_SCALE, cubic_with_gaps, source_positions

Window = tuple[slice, slice]

__all__ = ["Crop", "View", "Warp", "Window", "matrix_of", "read", "regridded"]


@dataclass(frozen=True)
class Crop:
    """Some of the source's rows and columns, forwards or backwards. Bands flagged as bad read as NaN."""

    source: Raster
    rows: range
    cols: range
    grid: Grid

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.cols), self.source.shape[2]

    def source_window(self, rows: slice, cols: slice) -> Window:
        down, across = (
            slice(min(kept[0], kept[-1]), max(kept[0], kept[-1]) + 1) for kept in (self.rows[rows], self.cols[cols])
        )
        return down, across

    def render(self, data: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
        return _without_bad_bands(data[:: self.rows.step, :: self.cols.step], self.source)


@dataclass(frozen=True)
class Warp:
    """The source on another grid, by cubic convolution."""

    source: Raster
    source_grid: Grid
    shape: tuple[int, int, int]
    target_grid: Grid
    scale: tuple[float, float]  # new pixels per source pixel
    grid: Grid  # of the output: the target, unless that is only a stand-in for a missing one

    def source_window(self, rows: slice, cols: slice) -> Window:
        return window_under(rows, cols, self.target_grid, self.source_grid, self.source.shape, self.scale)

    def render(self, data: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
        down, across = self.source_window(rows, cols)
        if min(self.scale) >= LEAST_SCALE:
            positions = source_positions(rows, cols, self.target_grid, self.source_grid, self.source.shape)
            positions[..., 0] -= down.start
            positions[..., 1] -= across.start
            return _without_bad_bands(cubic_with_gaps(data, positions), self.source)
        source = regridded(self.source_grid, down.start, across.start)
        target = regridded(self.target_grid, rows.start, cols.start)
        shape = rows.stop - rows.start, cols.stop - cols.start
        return _without_bad_bands(resample(data, source, target, shape, self.scale), self.source)


View = Crop | Warp


def read(view: View, rows: slice = slice(None), cols: slice = slice(None)) -> np.ndarray:
    rows, cols = (slice(*part.indices(size)[:2]) for part, size in zip((rows, cols), view.shape))
    return view.render(view.source.read(*view.source_window(rows, cols)), rows, cols)


def _without_bad_bands(data: np.ndarray, source: Raster) -> np.ndarray:
    data = np.ascontiguousarray(data)
    if source.bands.good is not None:
        data[..., ~np.array(source.bands.good)] = np.nan
    return data
