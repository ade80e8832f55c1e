"""Writing blocks at fixed byte offsets, so that writers need no lock and a kill harms no other block."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from gtfhsr.io.storage.disk import aligned_empty, bytes_of, descriptor, flush_to_disk, write_at
from gtfhsr.io.storage.encoding import transpose_by_kernel
from gtfhsr.io.storage.layout import INT16_MAX, INT16_NODATA, Layout
from gtfhsr.io.storage.raw import packed_strides

TILE = 128
_BLOCK_VALUES = 2**24  # 256 × 256 pixels of some 200 bands


def block_side(bands: int) -> int:
    """Choose the side of the blocks in which an image of so many bands is copied."""
    return max(TILE, 2 ** int(math.log2(max(_BLOCK_VALUES / bands, 1)) / 2))


def band_planes(strip: np.ndarray, out: np.ndarray) -> None:
    """Copy (h, w, bands) to (bands, h, w) by lines, each of which stays in the cache."""
    if transpose_by_kernel(strip, out.swapaxes(0, 1)):
        return
    for number, line in enumerate(strip):
        out[:, number] = line.T


def tiles_of(strip: np.ndarray, shape: tuple[int, int], padding: float) -> Iterator[tuple[int, int, np.ndarray]]:
    """The corner and the contiguous (bands, h, w) values of each tile. Each is valid until the next is asked for."""
    planes = strip.transpose(2, 0, 1)
    if planes.shape[1:] == shape and planes.flags.c_contiguous:
        yield 0, 0, planes
        return
    tile = aligned_empty((len(planes), *shape), strip.dtype)
    for top in range(0, strip.shape[0], shape[0]):
        for left in range(0, strip.shape[1], shape[1]):
            part = strip[top : top + shape[0], left : left + shape[1]]
            h, w = part.shape[:2]
            tile[:, h:], tile[:, :, w:] = padding, padding
            band_planes(part, tile[:, :h, :w])
            yield top, left, tile


def _always_ours() -> None:
    pass


@dataclass
class Sink:
    """An output under construction. It holds no open file, and so pickles."""

    path: Path
    layout: Layout
    guard: Callable[[], None] = field(default=_always_ours, kw_only=True)  # raises if another job has taken over
    # (pixels, bands) from all over the image, if finishing has left some at hand
    sample: np.ndarray | None = field(default=None, init=False, compare=False)
    distributed: ClassVar[bool] = False  # whether several machines may write at once

    @property
    def long_axis(self) -> int | None:
        """The axis along which a block should be long, to lie in few runs of bytes. None if tiles are stored whole."""
        return None

    def write(self, row: int, col: int, block: np.ndarray) -> int:
        """Store an (h, w, bands) block of whole tiles. Returns how many values were clipped."""
        self._check_block(row, col, block.shape)
        clipped = 0
        for top, left, strip in self._strips(block):
            if self.layout.int16_scale is not None:
                strip, count = _to_int16(strip, self.layout.int16_scale)
                clipped += count
            self._store(row + top, col + left, strip.astype(self.layout.dtype, copy=False))
        return clipped

    def write_planes(self, row: int, col: int, planes: np.ndarray) -> int:
        """As `write`, for a block (bands, h, w). int16 is taken as already scaled, with its nodata set.

        One tile of the stored type from `aligned_empty` goes to a tiled output with no copy at all.
        """
        block = planes.transpose(1, 2, 0)
        if planes.dtype != np.int16:
            return self.write(row, col, block)
        if self.layout.int16_scale is None:
            raise ValueError("An output of float32 cannot take scaled int16 values.")
        self._check_block(row, col, block.shape)
        for top, left, strip in self._strips(block):
            self._store(row + top, col + left, strip.astype(self.layout.dtype, copy=False))
        return 0

    def write_empty(self, row: int, col: int, h: int, w: int) -> None:
        """Mark a block as all nodata."""
        self._check_block(row, col, (h, w, self.layout.shape[2]))
        for top in range(0, h, TILE):
            self._store_empty(row + top, col, min(TILE, h - top), w)

    def sync(self) -> None:
        """Make the blocks written so far durable."""
        self.guard()
        flush_to_disk(self.path)

    def finish(self, threads: int = 1, tags: Mapping[str, str] | None = None) -> None:
        """Complete the output, once every block is written, and add the tags known only now. May be repeated."""
        self.guard()
        if tags:
            self.layout = replace(self.layout, provenance={**self.layout.provenance, **tags})
            self._add_tags(tags)
        self._complete(threads)

    def _add_tags(self, tags: Mapping[str, str]) -> None:
        """For formats whose metadata were written first. `layout` has the tags already."""

    def _complete(self, threads: int) -> None:
        self.sync()

    def _strips(self, block: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        """A block is written a row of tiles at a time, which bounds the scratch memory."""
        return [(top, 0, block[top : top + TILE]) for top in range(0, len(block), TILE)]

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        """Write one strip, which already has the stored type."""
        raise NotImplementedError

    def _store_empty(self, row: int, col: int, h: int, w: int) -> None:
        raise NotImplementedError

    def _check_block(self, row: int, col: int, shape: tuple[int, ...]) -> None:
        self.guard()
        fits = len(shape) == 3 and shape[2] == self.layout.shape[2]
        for start, length, limit in zip((row, col), shape, self.layout.shape):
            fits &= start % TILE == 0 and 0 <= start < start + length <= limit
            fits &= length % TILE == 0 or start + length == limit
        if not fits:
            raise ValueError(f"A block {shape} at {row, col} is not whole tiles of {self.layout.shape}.")


def _to_int16(strip: np.ndarray, scale: float) -> tuple[np.ndarray, int]:
    stored, clipped = np.empty_like(strip, np.int16), 0
    with np.errstate(over="ignore"):
        for target, line in zip(stored, strip):
            steps = np.rint(np.divide(line, scale, dtype=np.float64))
            clipped += int(np.count_nonzero(np.abs(steps) > INT16_MAX))
            np.clip(steps, -INT16_MAX, INT16_MAX, out=steps)
            steps[np.isnan(steps)] = INT16_NODATA
            target[...] = steps
    return stored, clipped


@dataclass
class PackedSink(Sink):
    """One packed array that starts at `offset`, with its axes in the order `axes`."""

    offset: int
    axes: str

    @property
    def long_axis(self) -> int:
        return 0 if self.axes.endswith("r") else 1

    def _strips(self, block: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        if self.long_axis == 1:
            return super()._strips(block)
        return [(0, left, block[:, left : left + TILE]) for left in range(0, block.shape[1], TILE)]

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        order = ["rcb".index(axis) for axis in self.axes]
        if not self.axes.endswith("b") and strip.strides[order[-1]] != strip.itemsize:
            lines = strip if self.axes.endswith("c") else strip.transpose(1, 0, 2)
            planes = np.empty((lines.shape[2], *lines.shape[:2]), strip.dtype)
            band_planes(lines, planes)
            strip = planes.transpose(1, 2, 0) if self.axes.endswith("c") else planes.transpose(2, 1, 0)
        data = bytes_of(strip.transpose(order))
        offsets, size = self._runs(row, col, *strip.shape[:2])
        with descriptor(self.path) as handle:
            for number, offset in enumerate(offsets):
                write_at(handle, data[number * size : (number + 1) * size], offset)

    def _store_empty(self, row: int, col: int, h: int, w: int) -> None:
        """A hole in the file would read as zeros."""
        (offsets, size), dtype = self._runs(row, col, h, w), self.layout.dtype
        fill = bytes_of(np.full(size // dtype.itemsize, self.layout.nodata, dtype))
        with descriptor(self.path) as handle:
            for offset in offsets:
                write_at(handle, fill, offset)

    def _runs(self, row: int, col: int, h: int, w: int) -> tuple[list[int], int]:
        """Where the unbroken runs of a window's bytes start, and their common size."""
        order = ["rcb".index(axis) for axis in self.axes]
        whole = tuple(self.layout.shape[axis] for axis in order)
        lengths = [(h, w, self.layout.shape[2])[axis] for axis in order]
        strides = packed_strides(whole, self.layout.dtype.itemsize)
        offsets = np.array([self.offset + sum((row, col, 0)[a] * s for a, s in zip(order, strides))], np.int64)
        inner = max((axis for axis in range(3) if lengths[axis] != whole[axis]), default=0)
        for length, stride in zip(lengths[:inner], strides):
            offsets = np.add.outer(offsets, np.arange(length) * stride).ravel()
        return offsets.tolist(), lengths[inner] * strides[inner]
