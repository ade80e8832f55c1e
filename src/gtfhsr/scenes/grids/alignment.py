"""Two images, brought to grids that differ by a whole ratio and an offset, and cut to their overlap."""

import math
from dataclasses import dataclass

import numpy as np

from gtfhsr.errors import InputError, naming, warn
from gtfhsr.io.gdal import GDAL_CACHE
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.model.geometry import check_sizes, corner_offset
from gtfhsr.scenes.grids.views import Crop, View, Warp, matrix_of, outline, projected, regridded, same_crs

_DRIFT = 0.02  # MSI pixels by which a ratio may miss a whole number over the whole HSI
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
        if not isinstance(self.msi, Crop) or min(self.hsi.rows.step, self.hsi.cols.step) < 0:
            raise InputError("An offset has no meaning between grids that are turned or resampled. Leave it out.")
        row = offset[0] + self.ratio[0] * self.hsi.rows.start - self.msi.rows.start
        return row, offset[1] + self.ratio[1] * self.hsi.cols.start - self.msi.cols.start


def align(hsi: Raster, msi: Raster) -> Scene:
    with naming(hsi.name, msi.name):
        located = hsi.grid.transform is not None and msi.grid.transform is not None
        coarse, fine = (hsi.grid, msi.grid) if located else _same_ground(hsi, msi)
        if not all(abs(np.linalg.det(matrix_of(grid.transform))) > 0 for grid in (coarse, fine)):
            raise InputError("a transform gives the pixels no area. Repair or remove the georeferencing.")
        spans = _overlap(hsi, msi, coarse, fine)
        # The MSI's pixel position of the overlap's middle, and of one HSI column and row further.
        middle = np.array([[np.mean(spans[1])], [np.mean(spans[0])]])
        at = projected(middle + np.array([[0, 1, 0], [0, 0, 1]]), coarse, fine)
        steps = (at[:, 1:] - at[:, :1])[::-1, ::-1]  # (MSI row, col) per HSI (row, col)
        sizes = np.hypot(*steps)
        _check_order(hsi, msi, sizes)
        ratio = max(round(sizes[0]), 1), max(round(sizes[1]), 1)
        drift = abs(abs(steps) - np.diag(ratio)) @ hsi.shape[:2]
        if same_crs(coarse.crs, fine.crs) and drift.max() < _DRIFT:
            scene = _cropped(hsi, msi, ratio, np.sign(np.diag(steps)).astype(int), coarse, fine)
        else:
            scene = _resampled(hsi, msi, spans, sizes, coarse, fine)
        check_sizes(scene.ratio, hsi.shape[2], msi.shape[2])
        return scene


def _same_ground(hsi: Raster, msi: Raster) -> tuple[Grid, Grid]:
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
    if sizes.max() < 1.01 or sizes.min() < 0.99:
        raise InputError("the second's pixels are no finer than the first's. Give an MSI of higher resolution.")
    if hsi.shape[2] == 1 < msi.shape[2]:
        raise InputError("the first has one band, so they look swapped. Give the hyperspectral image first.")


def _overlap(hsi: Raster, msi: Raster, coarse: Grid, fine: Grid) -> list[tuple[float, float]]:
    """The HSI's rows and columns, as positions, that the MSI's bounding box covers."""
    try:
        points = projected(outline(slice(0, msi.shape[0]), slice(0, msi.shape[1])), fine, coarse)[::-1]
    except ImportError:
        raise
    except Exception as error:  # PROJ's errors have no public class
        raise InputError(f"one CRS cannot be turned into the other ({error}). Check both.") from error
    spans = [(max(along.min(), 0), min(along.max(), size)) for along, size in zip(points, hsi.shape)]
    if not all(last - first >= 0.5 for first, last in spans):
        raise InputError("the images do not overlap. Check their georeferencing, and that they show the same place.")
    return spans


def _output_grid(hsi: Raster, msi: Raster, ratio: tuple[int, int]) -> Grid:
    if msi.grid.transform is None:
        return regridded(hsi.grid, 0, 0, 1 / ratio[0], 1 / ratio[1])
    return Grid(msi.grid.transform, msi.grid.crs or hsi.grid.crs)


def _cropped(hsi: Raster, msi: Raster, ratio: tuple[int, int], signs: np.ndarray, coarse: Grid, fine: Grid) -> Scene:
    corners = projected(np.array([[0, hsi.shape[1]], [0, hsi.shape[0]]], float), coarse, fine)[::-1]
    coarse_kept, fine_kept, offset = [], [], []
    for axis, step in enumerate(ratio):
        edge, count = round(float(corners[axis].min()), 4), hsi.shape[axis]
        # MSI pixels whose centres lie on the HSI, and the HSI pixels that hold those centres.
        first, stop = (
            max(math.ceil(edge - 0.5), 0),
            min(math.ceil(edge + step * count - 0.5), msi.shape[axis]),
        )
        low, high = math.floor((first + 0.5 - edge) / step), math.floor((stop - 0.5 - edge) / step) + 1
        fine_kept.append(range(first, stop))
        coarse_kept.append(range(count)[:: signs[axis]][low:high])
        offset.append(edge + step * low - first + (step - 1) / 2)
    grid = regridded(_output_grid(hsi, msi, ratio), fine_kept[0].start, fine_kept[1].start)
    views = Crop(hsi, coarse_kept[0], coarse_kept[1], hsi.grid), Crop(msi, fine_kept[0], fine_kept[1], grid)
    return Scene(*views, ratio, (offset[0], offset[1]))


def _resampled(
    hsi: Raster, msi: Raster, spans: list[tuple[float, float]], sizes: np.ndarray, coarse: Grid, fine: Grid
) -> Scene:
    """Resampling would mix the HSI's spectra and change its blur, so it is the MSI that moves."""
    # Square degrees are oblong on the ground, and their finer side shows no more than the other.
    wanted = sizes if same_crs(coarse.crs, fine.crs) else np.full(2, sizes.min())
    ratio = max(round(wanted[0]), 2), max(round(wanted[1]), 2)
    coarse_kept, fine_kept = [], []
    for (first, last), step in zip(spans, ratio):
        fine_kept.append(range(math.ceil(first * step - 0.5), math.ceil(last * step - 0.5)))
        coarse_kept.append(range(fine_kept[-1][0] // step, fine_kept[-1][-1] // step + 1))
    target = regridded(coarse, fine_kept[0][0] / ratio[0], fine_kept[1][0] / ratio[1], 1 / ratio[0], 1 / ratio[1])
    if hsi.grid.transform is None:
        grid = regridded(msi.grid, 0, 0, sizes[0] / ratio[0], sizes[1] / ratio[1])
    else:
        grid = regridded(hsi.grid, fine_kept[0][0] / ratio[0], fine_kept[1][0] / ratio[1], 1 / ratio[0], 1 / ratio[1])
        grid = Grid(grid.transform, hsi.grid.crs or msi.grid.crs)
    if not same_crs(coarse.crs, fine.crs):
        cause = "is in another CRS than the HSI, so it was reprojected and resampled"
    else:
        cause = f"does not fit the HSI's grid by a whole ratio ({sizes[0]:.4g}), so it was resampled"
    warn(f"{msi.name} {cause} to {ratio[0]} × {ratio[1]} pixels per HSI pixel. The cube lies on that grid.")
    shape, scale = (
        (len(fine_kept[0]), len(fine_kept[1]), msi.shape[2]),
        (ratio[0] / sizes[0], ratio[1] / sizes[1]),
    )
    row, col = (corner - kept[0] % step for corner, kept, step in zip(corner_offset(ratio), fine_kept, ratio))
    views = Crop(hsi, coarse_kept[0], coarse_kept[1], hsi.grid), Warp(msi, fine, shape, target, scale, grid)
    return Scene(*views, ratio, (row, col))
