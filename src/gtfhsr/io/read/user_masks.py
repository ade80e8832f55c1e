"""A user's mask, carried from its own grid to that of the image."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, prefix_errors
from gtfhsr.io.checks import describe_shape
from gtfhsr.io.location.crs import converted, is_geographic, near_longitude
from gtfhsr.io.location.mesh import Mesh, is_located, lattice, mesh_of
from gtfhsr.io.raster import MASK_NAMES, USER_MASK, Grid, Raster, Reader
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.read.vectors import burn, read_shapes

MAX_FINENESS = 256  # mask pixels along one pixel of the image
_BLOCK = 512  # samples a side that are looked up at once
_NODE_STEP = 16  # pixels of the image between those that are projected, where neither grid is curved
_ASPECT = 0.02  # by which the sides' proportions may differ between two images of the same ground


@dataclass(frozen=True)
class _Projection:
    """From pixel positions (2, n) of the image, as (col, row), to those of the mask."""

    image: Mesh
    mask: Mesh
    image_crs: str | None = None
    mask_crs: str | None = None
    longitude: float | None = None  # of the mask's middle, if it is in degrees

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        ground = converted(self.image.ground(pixels), self.image_crs, self.mask_crs)
        if self.longitude is not None:
            ground[0] = near_longitude(ground[0], self.longitude)
        return self.mask.pixels(ground)


@dataclass(frozen=True)
class _Carried:
    """Marks each pixel of the image in which any of `samples`² points falls on a nonzero pixel of the mask."""

    mask: Raster
    projection: _Projection
    samples: int
    node_step: int

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        marked = np.zeros((rows.stop - rows.start, cols.stop - cols.start, 1), np.uint8)
        side = _BLOCK // self.samples or 1
        for top, left in itertools.product(range(0, marked.shape[0], side), range(0, marked.shape[1], side)):
            block = marked[top : top + side, left : left + side, 0]
            hits = self._looked_up(self._positions(rows.start + top, cols.start + left, block.shape))
            block[hits.reshape(len(block), self.samples, -1, self.samples).any((1, 3))] = USER_MASK
        return marked

    def _positions(self, row: int, col: int, shape: tuple[int, ...]) -> np.ndarray:
        """The samples' (col, row) on the mask, bilinear between nodes that are the same for every window."""
        places = [
            (first + (np.arange(count * self.samples) + 0.5) / self.samples) / self.node_step
            for first, count in zip((row, col), shape)
        ]
        nodes = [np.arange(int(along[0]), int(along[-1]) + 2) for along in places]
        at = self.projection(lattice(*(self.node_step * along for along in nodes))).reshape(2, *map(len, nodes))
        for axis, along in enumerate(places, 1):
            low = along.astype(int) - int(along[0])
            at = at.take(low, axis) + np.diff(at, axis=axis).take(low, axis) * np.expand_dims(along % 1, 2 - axis)
        return at

    def _looked_up(self, at: np.ndarray) -> np.ndarray:
        hits = _on(self.mask, at)
        if hits.any():
            cols, rows = (along[hits].astype(int) for along in at)
            top, left = rows.min(), cols.min()
            values = self.mask.read(slice(top, rows.max() + 1), slice(left, cols.max() + 1))
            hits[hits] = (abs(values[rows - top, cols - left]) > 0).any(1)  # nodata masks nothing
        return hits


def with_user_mask(image: Raster, source: str | PathLike[str], other: Raster) -> Raster:
    """The image with this mask added to its own. `other` is the pair's other image, whose pixels the mask may have."""
    if shapes := read_shapes(source):
        return _with_mask(image, shapes.files, burn(shapes, image))
    mask = open_raster(fspath(source))
    with prefix_errors(mask.name):
        projection = _projection(image, mask, other)
        _check_overlap(image, mask, projection)
        is_curved = projection.image.bend is not None or projection.mask.bend is not None
        carried = _Carried(mask, projection, _samples(image, projection), 1 if is_curved else _NODE_STEP)
    resident, cached = image.resident_bytes + mask.resident_bytes, image.cache_bytes + mask.cache_bytes
    return _with_mask(replace(image, resident_bytes=resident, cache_bytes=cached), mask.files, carried)


def _with_mask(image: Raster, files: tuple[Path, ...], carried: Reader) -> Raster:
    return replace(
        image,
        files=tuple(dict.fromkeys([*image.files, *files])),
        masks=(*image.masks, MASK_NAMES[USER_MASK]),
        mask_reader=partial(_read_both, image.mask_reader, carried) if image.mask_reader else carried,
    )


def _read_both(own: Reader, users: Reader, rows: slice, cols: slice) -> np.ndarray:
    return own(rows, cols) | users(rows, cols)


def _projection(image: Raster, mask: Raster, other: Raster) -> _Projection:
    grid: Grid = mask.grid
    if not is_located(grid) and mask.shape[:2] == other.shape[:2] != image.shape[:2]:
        grid = other.grid
    if is_located(image.grid) and is_located(grid):
        mesh = mesh_of(grid, mask.shape)
        middle = float(mesh.ground(np.array([[mask.shape[1] / 2], [mask.shape[0] / 2]]))[0, 0])
        longitude = middle if is_geographic(grid.crs or image.grid.crs) else None
        return _Projection(mesh_of(image.grid, image.shape), mesh, image.grid.crs, grid.crs, longitude)

    down, across = np.divide(mask.shape[:2], image.shape[:2])
    if abs(down / across - 1) > max(_ASPECT, 1 / min(*mask.shape[:2], *image.shape[:2])):
        raise InputError(
            f"a mask of {describe_shape(mask.shape[:2])} cannot cover the same ground as {image.name} "
            f"({describe_shape(image.shape[:2])}). Give both georeferencing, or save the mask in the image's shape."
        )
    return _Projection(Mesh(np.array([[across, 0, 0], [0, down, 0]])), Mesh(np.eye(2, 3)))


def _on(mask: Raster, at: np.ndarray) -> np.ndarray:
    return (at[0] >= 0) & (at[0] < mask.shape[1]) & (at[1] >= 0) & (at[1] < mask.shape[0])


def _check_overlap(image: Raster, mask: Raster, projection: _Projection) -> None:
    at = projection(lattice(*(np.linspace(0, size, 17) for size in image.shape[:2])))
    if not ((at.max(1) > 0) & (at.min(1) < mask.shape[1::-1])).all():
        raise InputError(f"it does not overlap {image.name}. Check its georeferencing, and that it is this scene's.")


def _samples(image: Raster, projection: _Projection) -> int:
    """Along one pixel of the image: so many that no pixel of the mask falls between them."""
    at = projection(np.array([[image.shape[1] / 2], [image.shape[0] / 2]]) + np.array([[0, 1, 0], [0, 0, 1]]))
    fineness = round(float(abs(at[:, 1:] - at[:, :1]).sum(1).max()), 3)
    if not fineness <= MAX_FINENESS:
        raise InputError(f"its pixels are over {MAX_FINENESS} times finer than those of {image.name}. Coarsen it.")
    return max(int(np.ceil(fineness)), 1)
