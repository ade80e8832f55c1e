"""The part of a scene that is wanted, and the context around it that is read as well."""

from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.location.crs import is_geographic, near_longitude
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.read.band_choice import candidates_of, chosen_indices, take_bands
from gtfhsr.io.read.description import extent_of
from gtfhsr.io.read.vectors import bounds_of
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import Crop, View, matrix_of, regridded
from gtfhsr.pipeline.options import Options

Bounds = tuple[float, float, float, float]  # left, bottom, right, top

MARGIN = 16  # HSI pixels around the window: room for the largest displacement, and for a tile's halo
LEAST_CONTEXT = 96  # HSI pixels a side, from which the sensors and the spectra are learnt
_ON_THE_LINE = 1e-3  # MSI pixels by which bounds may pass a pixel's edge without taking in the next


@dataclass(frozen=True)
class Subset:
    """The rows, columns and bands of a scene's cube that are written."""

    rows: range
    cols: range
    bands: tuple[int, ...]

    @classmethod
    def whole(cls, scene: Scene) -> "Subset":
        return cls(range(scene.shape[0]), range(scene.shape[1]), tuple(range(scene.shape[2])))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.cols), len(self.bands)

    def grid_on(self, scene: Scene) -> Grid:
        if self.shape[:2] == scene.shape[:2]:
            return scene.msi.grid
        return regridded(scene.msi.grid, self.rows.start, self.cols.start, shape=self.shape)

    def bands_of(self, scene: Scene) -> Bands:
        return take_bands(scene.hsi.source, list(self.bands)).bands


def choose(scene: Scene, options: Options) -> tuple[Scene, Subset]:
    """The scene cut to the bounds and their context, and the subset of that which is wanted."""
    bounds = options.bounds if options.area is None else bounds_of(options.area, scene.msi.grid.crs)
    subset, hsi = Subset.whole(scene), scene.hsi.source
    if options.bands is not None:
        chosen = chosen_indices(hsi.name, options.bands, candidates_of(hsi.bands, hsi.shape[2]))
        subset = replace(subset, bands=tuple(chosen))
    if bounds is None:
        return scene, subset

    overlap = f"the overlap of {' and '.join(scene.names)}"
    rows, cols = window_within(bounds, scene.msi.grid, scene.shape, scene.names[1], overlap)
    if options.boundary in (None, "reflect"):  # the other rules hold only at the border of the whole
        down, across = (_context(*along) for along in zip((rows, cols), scene.shape, scene.ratio))
        scene, rows, cols = _cut(scene, down, across), _moved(rows, -down.start), _moved(cols, -across.start)
    return scene, replace(subset, rows=rows, cols=cols)


def window_within(bounds: Bounds, grid: Grid, shape: tuple[int, ...], name: str, whole: str) -> tuple[range, range]:
    """Find the rows and columns that the bounds touch. Messages call the grid's file `name`, and its extent `whole`."""
    (left, bottom, right, top), extent = bounds, extent_of(grid, shape)
    if grid.transform is None or extent is None:
        raise InputError(f"--bounds needs a map grid, and {name} has none. Georeference it, or crop the images.")
    x = np.array([left, right, left, right])
    if is_geographic(grid.crs):
        x = x + near_longitude(x.mean(), (extent[0] + extent[2]) / 2) - x.mean()
    corners = np.linalg.solve(matrix_of(grid.transform), np.vstack([x, [bottom, bottom, top, top], [1] * 4]))[1::-1]

    first = np.clip(np.floor(corners.min(1) + _ON_THE_LINE), 0, shape[:2]).astype(int).tolist()
    stop = np.clip(np.ceil(corners.max(1) - _ON_THE_LINE), 0, shape[:2]).astype(int).tolist()
    rows, cols = map(range, first, stop)
    if not (rows and cols):
        raise InputError(
            f"The bounds {_in_words(bounds)} miss {whole}, which is "
            f"{_in_words(extent)}. Give LEFT BOTTOM RIGHT TOP in the output's CRS, which gtfhsr inspect shows."
        )
    return rows, cols


def _context(wanted: range, size: int, ratio: int) -> range:
    """The MSI pixels that are read along one axis. They start a whole number of HSI pixels in."""
    length = min(max(len(wanted) + 2 * MARGIN * ratio, LEAST_CONTEXT * ratio), size)
    start = min(max((wanted.start + wanted.stop - length) // 2, 0), size - length) // ratio * ratio
    return range(start, min(start + -(-length // ratio) * ratio, size) if start + length + ratio <= size else size)


def _cut(scene: Scene, rows: range, cols: range) -> Scene:
    """The scene within these rows and columns of the MSI."""
    if (len(rows), len(cols)) == scene.shape[:2]:
        return scene
    if scene.positions is None:
        down, across = (
            slice(span.start // ratio, None if span.stop == size else span.stop // ratio)
            for span, ratio, size in zip((rows, cols), scene.ratio, scene.shape)
        )
        positions = None
    else:
        positions = scene.positions - np.array([rows.start, cols.start], scene.positions.dtype)
        within = ((positions > -1) & (positions < [len(rows), len(cols)])).all(2)
        lines = np.flatnonzero(within.any(1)), np.flatnonzero(within.any(0))
        if min(map(len, lines)) < 2:
            raise InputError(f"The bounds lie beside the swath of {scene.names[0]}. Give bounds within it.")
        down, across = (slice(int(line[0]), int(line[-1]) + 1) for line in lines)
        positions = positions[down, across]
    hsi = replace(scene.hsi, rows=scene.hsi.rows[down], cols=scene.hsi.cols[across])
    return replace(scene, hsi=hsi, msi=_part_of(scene.msi, rows, cols), positions=positions)


def _part_of(view: View, rows: range, cols: range) -> View:
    grid = regridded(view.grid, rows.start, cols.start)
    if isinstance(view, Crop):
        return Crop(view.source, view.rows[rows.start : rows.stop], view.cols[cols.start : cols.stop], grid)
    target = regridded(view.target_grid, rows.start, cols.start)
    return replace(view, shape=(len(rows), len(cols), view.shape[2]), target_grid=target, grid=grid)


def _moved(span: range, by: int) -> range:
    return range(span.start + by, span.stop + by)


def _in_words(bounds: Bounds) -> str:
    return " ".join(f"{value:.10g}" for value in bounds)
