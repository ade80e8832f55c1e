"""Two images, brought to grids that differ by a whole ratio and an offset, and cut to their overlap."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.errors import InputError, prefix_errors, warn
from gtfhsr.io.gdal import GDAL_CACHE
from gtfhsr.io.location.crs import is_geographic, same_crs
from gtfhsr.io.location.mesh import is_located
from gtfhsr.io.location.warp import matrix_of, outline, pixel_steps, projected, regridded
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.ops.sensors.ratio import check_sizes, corner_offset
from gtfhsr.pipeline.align.swaths import NO_OVERLAP, Placement, place
from gtfhsr.pipeline.align.views import Crop, View, Warp

_DRIFT = 0.02  # MSI pixels by which a ratio may miss a whole number over the whole HSI
_STRAIGHT = 0.05  # MSI pixels by which a swath may depart from a regular grid and still be taken for one
_COARSENING = 0.07  # by which a reprojected MSI's pixels may grow; a ratio of 3.2 becomes 3, and one of 3.3 becomes 4
_ASPECT = 0.1  # how far the two axes' ratios may differ where nothing says that they should


@dataclass(frozen=True)
class Scene:
    hsi: Crop
    msi: View  # its grid is the output's
    ratio: tuple[int, int]
    offset: tuple[float, float]  # as the two grids have it
    positions: np.ndarray | None = None  # of a swath: each HSI pixel's centre on the MSI, (rows, cols, 2) as (row, col)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.msi.shape[0], self.msi.shape[1], self.hsi.shape[2]

    @property
    def names(self) -> tuple[str, str]:
        return self.hsi.source.name, self.msi.source.name

    @property
    def cache_bytes(self) -> int:
        """For GDAL. Blocks that do not fit would be decoded again for each window, and fragment the heap."""
        return GDAL_CACHE + self.hsi.source.cache_bytes + self.msi.source.cache_bytes

    @property
    def misalignment(self) -> np.ndarray:
        """The part of the offset that belongs to this pair's grids. A calibration file holds only the rest."""
        return np.subtract(self.offset, corner_offset(self.ratio))

    def offset_within(self, offset: tuple[float, float]) -> tuple[float, float]:
        """An offset between the whole inputs, as one between the parts that overlap."""
        turned = self.positions is not None or min(self.hsi.rows.step, self.hsi.cols.step) < 0
        if turned or not isinstance(self.msi, Crop):
            raise InputError("An offset has no meaning between grids that are turned or resampled. Leave it out.")
        row = offset[0] + self.ratio[0] * self.hsi.rows.start - self.msi.rows.start
        return row, offset[1] + self.ratio[1] * self.hsi.cols.start - self.msi.cols.start


def align(hsi: Raster, msi: Raster) -> Scene:
    with prefix_errors(hsi.name, msi.name):
        if not (is_located(hsi.grid) and is_located(msi.grid)):
            scene = _on_transforms(hsi, msi, *_same_ground(hsi, msi))
            _warn_of_same_ground(hsi, msi)
        elif all(image.grid.transform and not image.grid.control_points for image in (hsi, msi)):
            scene = _on_transforms(hsi, msi, hsi.grid, msi.grid)
        else:
            scene = _on_positions(hsi, msi, place(hsi, msi))
        check_sizes(scene.ratio, hsi.shape[2], msi.shape[2])
        return scene


def _on_transforms(hsi: Raster, msi: Raster, coarse: Grid, fine: Grid) -> Scene:
    if not all(abs(np.linalg.det(matrix_of(grid.transform))) > 0 for grid in (coarse, fine)):
        raise InputError("a transform gives the pixels no area. Repair or remove the georeferencing.")
    spans = _overlap(hsi, msi, coarse, fine)
    middle = np.array([[np.mean(spans[1])], [np.mean(spans[0])]])
    fine = _on_the_same_turn(fine, msi.shape, coarse, middle)

    steps = pixel_steps(coarse, middle, fine, msi.shape)
    sizes = np.hypot(*steps)
    _check_order(hsi, msi, sizes)

    ratio = max(round(sizes[0]), 1), max(round(sizes[1]), 1)
    drift = abs(abs(steps) - np.diag(ratio)) @ hsi.shape[:2]
    # A step that was fitted to rounded coordinates is known only so well.
    rounding = coarse.rounding + fine.rounding * max(np.multiply(ratio, hsi.shape[:2]) / msi.shape[:2])
    allowed = _DRIFT + min(rounding / np.hypot(*matrix_of(fine.transform)[:2, :2]).min(), 0.5)
    if same_crs(coarse.crs, fine.crs) and drift.max() < allowed:
        centre = projected(np.array([[hsi.shape[1] / 2], [hsi.shape[0] / 2]]), coarse, fine, msi.shape)[::-1, 0]
        return _cropped(hsi, msi, ratio, np.sign(np.diag(steps)).astype(int), centre)
    return _resampled(hsi, msi, spans, sizes, coarse, fine)


def _on_positions(hsi: Raster, msi: Raster, placed: Placement) -> Scene:
    """Neither image is resampled, and the cube lies on the MSI's grid."""
    sizes = np.hypot(*placed.steps)
    _check_order(hsi, msi, sizes)
    (rows, cols), (fine_rows, fine_cols) = placed.hsi_window, placed.msi_window

    # Coordinates often spell out a grid that is regular after all.
    steps = np.round(np.diag(placed.steps)).astype(int)
    from_centre = np.stack(np.meshgrid(rows, cols, indexing="ij"), 2) + 0.5 - np.divide(hsi.shape[:2], 2)
    centres = placed.positions + np.add([fine_rows.start, fine_cols.start], 0.5) - steps * from_centre
    centre = centres.mean((0, 1))
    if steps.all() and np.abs(centres - centre).max() < _STRAIGHT:
        return _cropped(hsi, msi, (abs(int(steps[0])), abs(int(steps[1]))), np.sign(steps), centre)

    ratio = (max(round(sizes.mean()), 2),) * 2
    coarse = regridded(hsi.grid, rows.start, cols.start, shape=(len(rows), len(cols)))
    fine = _output_grid(hsi, msi, ratio, fine_rows, fine_cols)
    views = Crop(hsi, rows, cols, coarse), Crop(msi, fine_rows, fine_cols, fine)
    return Scene(*views, ratio, corner_offset(ratio), placed.positions)


def _on_the_same_turn(fine: Grid, shape: tuple[int, ...], coarse: Grid, middle: np.ndarray) -> Grid:
    """The MSI's grid with its longitudes numbered like the HSI's: 350° or −10°."""
    if fine.transform is None or not (same_crs(coarse.crs, fine.crs) and is_geographic(coarse.crs or fine.crs)):
        return fine
    own = matrix_of(fine.transform)[0] @ [*projected(middle, coarse, fine, shape)[:, 0], 1]
    turns = round((matrix_of(coarse.transform)[0] @ [*middle[:, 0], 1] - own) / 360)
    a, b, c, d, e, f = fine.transform
    return replace(fine, transform=(a, b, c + 360 * turns, d, e, f))


def _warn_of_same_ground(hsi: Raster, msi: Raster) -> None:
    for image, other in (hsi, msi), (msi, hsi):
        if not is_located(image.grid) and (image.grid.rpcs or is_located(other.grid)):
            lack = "is located by RPCs only" if image.grid.rpcs else "has no georeferencing that could be read"
            warn(f"{image.name} {lack}, so it is taken to cover the same ground as {other.name}.")


def _same_ground(hsi: Raster, msi: Raster) -> tuple[Grid, Grid]:
    for image, other in (hsi, msi), (msi, hsi):
        if image.grid.rpcs and is_located(other.grid):
            raise InputError(
                f"{image.name} is located by RPCs only, which need a terrain model. Orthorectify it first, as "
                "with gdalwarp -rpc, or use the provider's orthorectified level."
            )
    down, across = msi.shape[0] / hsi.shape[0], msi.shape[1] / hsi.shape[1]
    if min(down, across) >= 1 and not (down.is_integer() and across.is_integer()) and abs(down / across - 1) > _ASPECT:
        raise InputError(
            f"{hsi.shape[0]} × {hsi.shape[1]} and {msi.shape[0]} × {msi.shape[1]} pixels cannot cover the same "
            "ground. Crop them to the same area, or give both georeferencing."
        )
    # Any north-up grid will do but the unit one, which GDAL takes for none.
    return Grid((2 * across, 0, 0, 0, -2 * down, 0)), Grid((2, 0, 0, 0, -2, 0))


def _check_order(hsi: Raster, msi: Raster, sizes: np.ndarray) -> None:
    if sizes.max() < 0.99:
        raise InputError("the first has the finer pixels, so they look swapped. Give the hyperspectral image first.")
    # Square degrees grow narrow toward the poles, so that one side of an HSI pixel may be the shorter one.
    if sizes.max() < 1.01 or (sizes.min() < 0.99 and not is_geographic(hsi.grid.crs)):
        raise InputError(
            "the second's pixels are no finer than the first's. Give an MSI of higher resolution. If the HSI was "
            "exported with repeated pixels, give it on its own grid."
        )
    if hsi.shape[2] == 1 < msi.shape[2]:
        raise InputError("the first has one band, so they look swapped. Give the hyperspectral image first.")


def _overlap(hsi: Raster, msi: Raster, coarse: Grid, fine: Grid) -> list[tuple[float, float]]:
    """The HSI's rows and columns, as positions, that the MSI's bounding box covers."""
    points = projected(outline(slice(0, msi.shape[0]), slice(0, msi.shape[1])), fine, coarse, hsi.shape)[::-1]
    spans = [(max(along.min(), 0), min(along.max(), size)) for along, size in zip(points, hsi.shape)]
    if not all(last - first >= 0.5 for first, last in spans):
        raise InputError(NO_OVERLAP)
    return spans


def _output_grid(hsi: Raster, msi: Raster, ratio: tuple[int, int], rows: range, cols: range) -> Grid:
    """That of these rows and columns of the MSI. If nothing locates the MSI, the HSI does."""
    shape = len(rows), len(cols)
    if is_located(msi.grid) or msi.grid.rpcs:
        return regridded(replace(msi.grid, crs=msi.grid.crs or hsi.grid.crs), rows.start, cols.start, shape=shape)
    return regridded(hsi.grid, rows.start / ratio[0], cols.start / ratio[1], 1 / ratio[0], 1 / ratio[1], shape)


def _cropped(hsi: Raster, msi: Raster, ratio: tuple[int, int], signs: np.ndarray, centre: np.ndarray) -> Scene:
    """`centre` is the (row, col) position of the HSI's middle on the MSI."""
    coarse_kept, fine_kept, offset = [], [], []
    for axis, step in enumerate(ratio):
        count = hsi.shape[axis]
        edge = round(float(centre[axis]) - step * count / 2, 4)
        # MSI pixels whose centres lie on the HSI, and the HSI pixels that hold those centres.
        first, stop = (
            max(math.ceil(edge - 0.5), 0),
            min(math.ceil(edge + step * count - 0.5), msi.shape[axis]),
        )
        low, high = math.floor((first + 0.5 - edge) / step), math.floor((stop - 0.5 - edge) / step) + 1
        fine_kept.append(range(first, stop))
        coarse_kept.append(range(count)[:: signs[axis]][low:high])
        offset.append(edge + step * low - first + (step - 1) / 2)
    grid = _output_grid(hsi, msi, ratio, fine_kept[0], fine_kept[1])
    views = Crop(hsi, coarse_kept[0], coarse_kept[1], hsi.grid), Crop(msi, fine_kept[0], fine_kept[1], grid)
    return Scene(*views, ratio, (offset[0], offset[1]))


def _resampled(
    hsi: Raster, msi: Raster, spans: list[tuple[float, float]], sizes: np.ndarray, coarse: Grid, fine: Grid
) -> Scene:
    """Resampling would mix the HSI's spectra and change its blur, so it is the MSI that moves."""
    # Each axis has its own ratio, since square degrees are oblong on the ground.
    wanted = np.round(sizes) if same_crs(coarse.crs, fine.crs) else np.ceil(sizes / (1 + _COARSENING))
    down, across = (max(int(step), 2 if size > 1 else 1) for step, size in zip(wanted, sizes))
    ratio = down, across
    coarse_kept, fine_kept = [], []
    for (first, last), step in zip(spans, ratio):
        fine_kept.append(range(math.ceil(first * step - 0.5), math.ceil(last * step - 0.5)))
        coarse_kept.append(range(fine_kept[-1][0] // step, fine_kept[-1][-1] // step + 1))
    target = regridded(coarse, fine_kept[0][0] / ratio[0], fine_kept[1][0] / ratio[1], 1 / ratio[0], 1 / ratio[1])
    shape = len(fine_kept[0]), len(fine_kept[1]), msi.shape[2]
    if is_located(hsi.grid):
        corner = fine_kept[0][0] / ratio[0], fine_kept[1][0] / ratio[1]
        grid = regridded(hsi.grid, *corner, 1 / ratio[0], 1 / ratio[1], shape)
        grid = replace(grid, crs=hsi.grid.crs or msi.grid.crs)
    else:
        grid = regridded(msi.grid, 0, 0, sizes[0] / ratio[0], sizes[1] / ratio[1], shape)
    if not same_crs(coarse.crs, fine.crs):
        cause = "is in another CRS than the HSI, so it was reprojected and resampled"
    else:
        cause = f"does not fit the HSI's grid by a whole ratio ({sizes[0]:.4g}), so it was resampled"
    warn(f"{msi.name} {cause} to {ratio[0]} × {ratio[1]} pixels per HSI pixel. The cube lies on that grid.")
    scale = ratio[0] / sizes[0], ratio[1] / sizes[1]
    row, col = (corner - kept[0] % step for corner, kept, step in zip(corner_offset(ratio), fine_kept, ratio))
    views = Crop(hsi, coarse_kept[0], coarse_kept[1], hsi.grid), Warp(msi, fine, shape, target, scale, grid)
    return Scene(*views, ratio, (row, col))
