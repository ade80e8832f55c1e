"""From one grid to another: moving a grid, projecting pixel positions, and resampling a window."""

from dataclasses import replace
from typing import Any

import numpy as np

from gtfhsr.io.location.crs import converted, is_geographic, near_longitude, same_crs
from gtfhsr.io.location.mesh import MAX_SWATH_PIXELS, control_points_of, lattice, mesh_of
from gtfhsr.io.raster import Grid, Swath, Transform
from gtfhsr.runtime.extras import require

_ANY_CRS = "EPSG:3857"  # GDAL's warper wants one even where both grids are in the same unknown one


def matrix_of(transform: Transform | None) -> np.ndarray:
    """(col, row, 1) to (x, y, 1)."""
    return np.eye(3) if transform is None else np.array([*transform, 0, 0, 1], float).reshape(3, 3)


def regridded(
    grid: Grid, row: float, col: float, row_step: float = 1, col_step: float = 1, shape: tuple[int, ...] | None = None
) -> Grid:
    """The grid whose corner is at this pixel position of `grid`, and whose pixels are that many of its own.

    A swath is cut to `shape`, or else reaches as far as it did.
    """
    if grid.transform is not None:
        moved = matrix_of(grid.transform) @ [[col_step, 0, col], [0, row_step, row], [0, 0, 1]]
        a, b, c, d, e, f = moved[:2].ravel().tolist()
        return Grid((a, b, c, d, e, f), grid.crs)
    if grid.swath is not None:
        old = grid.swath.x.shape
        rows, cols = shape[:2] if shape else (round((old[0] - row) / row_step), round((old[1] - col) / col_step))
        if row_step == col_step == 1 and row % 1 == col % 1 == 0 and min(row, col) >= 0:
            window = np.s_[int(row) : int(row) + rows, int(col) : int(col) + cols]
            return replace(grid, swath=Swath(grid.swath.x[window], grid.swath.y[window]))
        if rows * cols <= MAX_SWATH_PIXELS:
            centres = lattice(row + row_step * (np.arange(rows) + 0.5), col + col_step * (np.arange(cols) + 0.5))
            return replace(grid, swath=Swath(*mesh_of(grid, old).ground(centres).reshape(2, rows, cols)))
        grid = Grid(None, grid.crs, control_points=control_points_of(grid, old))
    points = tuple(((r - row) / row_step, (c - col) / col_step, x, y) for r, c, x, y in grid.control_points or ())
    rpcs = dict(grid.rpcs or ())
    for axis, start, step in [("LINE", row, row_step), ("SAMP", col, col_step)] if rpcs else []:
        offset, scale = (float(rpcs[f"{axis}_{key}"].split()[0]) for key in ("OFF", "SCALE"))
        # RPCs count from the first pixel's centre.
        rpcs |= {f"{axis}_OFF": str((offset + 0.5 - start) / step - 0.5), f"{axis}_SCALE": str(scale / step)}
    return replace(grid, control_points=points or None, rpcs=tuple(rpcs.items()) or None)


def projected(points: np.ndarray, source: Grid, target: Grid, target_shape: tuple[int, ...] = (0, 0)) -> np.ndarray:
    """Pixel positions (2, n), as (col, row), carried from one transform's grid to another's."""
    ground = matrix_of(source.transform) @ np.vstack([points, np.ones(points.shape[1])])
    ground[:2] = converted(ground[:2], source.crs, target.crs)
    to_ground = matrix_of(target.transform)
    if is_geographic(target.crs or source.crs):
        ground[0] = near_longitude(ground[0], to_ground[0] @ [target_shape[1] / 2, target_shape[0] / 2, 1])
    with np.errstate(invalid="ignore"):
        return (np.linalg.inv(to_ground) @ ground)[:2]


def outline(rows: slice, cols: slice) -> np.ndarray:
    """Points (col, row) all over a window, since its edges may bend in another CRS."""
    return lattice(np.linspace(rows.start, rows.stop, 17), np.linspace(cols.start, cols.stop, 17))


def pixel_steps(source: Grid, at: np.ndarray, target: Grid, target_shape: tuple[int, ...]) -> np.ndarray:
    """Give the (2, 2) matrix of the target's (row, col) per source (row, col), at a source position (2, 1)."""
    moved = projected(at + np.array([[0, 1, 0], [0, 0, 1]]), source, target, target_shape)
    return (moved[:, 1:] - moved[:, :1])[::-1, ::-1]


def window_under(
    rows: slice, cols: slice, target: Grid, source: Grid, source_shape: tuple[int, ...], scale: tuple[float, float]
) -> tuple[slice, slice]:
    """Find the source's rows and columns that `resample` needs for this window of the target."""
    points = projected(outline(rows, cols), target, source, source_shape)[::-1]
    margin = 3 / min(*scale, 1) + 1
    window = []
    for along, size in zip(points, source_shape):
        first = int(np.clip(along.min() - margin, 0, size - 1))
        window.append(slice(first, int(np.clip(along.max() + margin, first + 1, size))))
    return window[0], window[1]


def resample(
    data: np.ndarray, source: Grid, target: Grid, shape: tuple[int, int], scale: tuple[float, float], how: str = "cubic"
) -> np.ndarray:
    """Resample (rows, cols, bands) with GDAL's warper. `scale` is target pixels per source pixel, down and across."""
    # All bands at once are faster, but GDAL would then fill the gaps that only some of them have.
    if ((gaps := np.isnan(data)) != gaps[..., :1]).any():
        return np.dstack([resample(band, source, target, shape, scale, how) for band in np.dsplit(data, data.shape[2])])
    rasterio, warp = require("rasterio", "io"), require("rasterio.warp", "io")
    one_crs = same_crs(source.crs, target.crs)

    # For bare arrays rasterio would change the warning filters, which all threads share.
    def image_on(grid: Grid, rows: int, cols: int) -> Any:
        transform, crs = rasterio.Affine(*matrix_of(grid.transform)[:2].ravel()), _ANY_CRS if one_crs else grid.crs
        return rasterio.open("image", "w+", "MEM", cols, rows, data.shape[2], crs, transform, "float32", np.nan)

    with image_on(source, *data.shape[:2]) as old, image_on(target, *shape) as new:
        old.write(np.ascontiguousarray(data.transpose(2, 0, 1), np.float32))
        warp.reproject(
            *(rasterio.band(image, image.indexes) for image in (old, new)),
            resampling=warp.Resampling[how],
            # Left to itself GDAL sizes its filter by the window, and tiles would differ.
            YSCALE=scale[0],
            XSCALE=scale[1],
        )
        return new.read().transpose(1, 2, 0)
