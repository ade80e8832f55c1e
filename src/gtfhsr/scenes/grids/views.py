"""An input as the fusion sees it: cropped, flipped or resampled, and still read a window at a time."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.io.raster import Grid, Raster, Transform
from gtfhsr.runtime.extras import require

Window = tuple[slice, slice]
_ANY_CRS = "EPSG:3857"  # GDAL's warper wants one even where both grids are in the same unknown one


def matrix_of(transform: Transform | None) -> np.ndarray:
    """(col, row, 1) to (x, y, 1)."""
    return np.eye(3) if transform is None else np.array([*transform, 0, 0, 1], float).reshape(3, 3)


def regridded(grid: Grid, row: float, col: float, row_step: float = 1, col_step: float = 1) -> Grid:
    """The grid whose corner is at this pixel position of `grid`, and whose pixels are that many of its own."""
    if grid.transform is None:
        return grid
    a, b, c, d, e, f = (
        (matrix_of(grid.transform) @ [[col_step, 0, col], [0, row_step, row], [0, 0, 1]])[:2].ravel().tolist()
    )
    return Grid((a, b, c, d, e, f), grid.crs)


def projected(points: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Pixel positions (2, n), as (col, row), carried from one grid to another."""
    ground = matrix_of(source.transform) @ np.vstack([points, np.ones(points.shape[1])])
    if not same_crs(source.crs, target.crs):
        ground[:2] = require("rasterio.warp", "io").transform(source.crs, target.crs, ground[0], ground[1])
    with np.errstate(invalid="ignore"):
        return (np.linalg.inv(matrix_of(target.transform)) @ ground)[:2]


def same_crs(first: str | None, second: str | None) -> bool:
    """An image that states no CRS is taken to be in the other's."""
    if first is None or second is None or first == second:
        return True
    a, b = (require("rasterio.crs", "io").CRS.from_user_input(crs) for crs in (first, second))
    return bool(a == b or (a.to_epsg() is not None and a.to_epsg() == b.to_epsg()))


def outline(rows: slice, cols: slice) -> np.ndarray:
    """Points (col, row) all over a window, since its edges may bend in another CRS."""
    return np.reshape(
        np.meshgrid(np.linspace(cols.start, cols.stop, 17), np.linspace(rows.start, rows.stop, 17)), (2, -1)
    )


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
        points = projected(outline(rows, cols), self.target_grid, self.source_grid)[::-1]
        margin = 3 / min(*self.scale, 1) + 1
        window = []
        for along, size in zip(points, self.source.shape):
            first = int(np.clip(along.min() - margin, 0, size - 1))
            window.append(slice(first, int(np.clip(along.max() + margin, first + 1, size))))
        return window[0], window[1]

    def render(self, data: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
        rasterio, warp = require("rasterio", "io"), require("rasterio.warp", "io")
        down, across = self.source_window(rows, cols)
        source = regridded(self.source_grid, down.start, across.start)
        target = regridded(self.target_grid, rows.start, cols.start)
        one_crs = same_crs(source.crs, target.crs)
        out = np.full((self.shape[2], rows.stop - rows.start, cols.stop - cols.start), np.nan, np.float32)
        for band, plane in enumerate(out):
            warp.reproject(
                np.ascontiguousarray(data[..., band]),
                plane,
                src_transform=rasterio.Affine(*matrix_of(source.transform)[:2].ravel()),
                dst_transform=rasterio.Affine(*matrix_of(target.transform)[:2].ravel()),
                src_crs=_ANY_CRS if one_crs else source.crs,
                dst_crs=_ANY_CRS if one_crs else target.crs,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=warp.Resampling.cubic,
                # Left to itself GDAL sizes its kernel by the window, and tiles would differ.
                YSCALE=self.scale[0],
                XSCALE=self.scale[1],
            )
        return _without_bad_bands(out.transpose(1, 2, 0), self.source)


View = Crop | Warp


def read(view: View, rows: slice = slice(None), cols: slice = slice(None)) -> np.ndarray:
    rows, cols = (slice(*part.indices(size)[:2]) for part, size in zip((rows, cols), view.shape))
    return view.render(view.source.read(*view.source_window(rows, cols)), rows, cols)


def _without_bad_bands(data: np.ndarray, source: Raster) -> np.ndarray:
    data = np.ascontiguousarray(data)
    if source.bands.good is not None:
        data[..., ~np.array(source.bands.good)] = np.nan
    return data
