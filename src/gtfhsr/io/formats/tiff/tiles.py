"""Windows of an uncompressed TIFF.

GDAL would read each tile or strip whole, and copy it through its cache, from which that drives out costlier blocks.
"""

import math
import os
from dataclasses import dataclass
from functools import partial
from io import FileIO
from itertools import product
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.extents import Extent, stream_of
from gtfhsr.io.formats.tiff.directory import Directory, first_directory
from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.storage.raw import RawArray, packed_strides, split_at_blocks

_BITS, _COMPRESSION, _PHOTOMETRIC, _FILL_ORDER, _PLANAR = 258, 259, 262, 266, 284
_TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_BYTES = 322, 323, 324, 325
_STRIP_OFFSETS, _STRIP_BYTES = 273, 279
_GREY, _RGB = 1, 2
SCRATCH_BYTES = 2**20


@dataclass(frozen=True)
class PlainTiles:
    """Indexed by (band, row, col)."""

    path: Path
    shape: tuple[int, int, int]
    dtype: np.dtype
    tile: tuple[int, int]
    planar: bool  # each band has tiles of its own
    offsets: PerProcess[np.ndarray]  # (planes, tile rows, tile cols)
    takes_band_lists = True

    def __getitem__(self, index: tuple[slice | np.ndarray, slice, slice]) -> np.ndarray:
        rows, cols = (range(length)[part] for length, part in zip(self.shape[1:], index[1:]))
        count, (height, width), offsets = self.shape[0], self.tile, self.offsets.get()
        planes, samples = (np.arange(count)[index[0]], 1) if self.planar else (np.arange(1), count)
        window = np.empty((len(planes), len(rows), len(cols), samples), self.dtype)

        line_bytes = width * samples * self.dtype.itemsize
        scratch = np.empty(max(SCRATCH_BYTES, line_bytes), np.uint8)
        pieces = product(split_at_blocks(rows, height, len(scratch) // line_bytes), split_at_blocks(cols, width))
        with FileIO(self.path) as file:
            for (tile_row, down, to_rows), (tile_col, across, to_cols) in pieces:
                starts = (offsets[planes, tile_row, tile_col] + down.start * line_bytes).tolist()
                size = (down.stop - down.start) * line_bytes
                for first in range(0, len(starts), together := len(scratch) // size):
                    some = starts[first : first + together]
                    if _read_runs(file, some, size, scratch.data) != len(some) * size:
                        raise InputError(f"{self.path} is truncated: it ends within the image. Copy it again.")
                    lines = scratch[: len(some) * size].view(self.dtype).reshape(len(some), -1, width, samples)
                    window[first : first + together, to_rows, to_cols] = lines[:, :, across]
        return window[..., 0] if self.planar else window[0].transpose(2, 0, 1)[index[0]]


def _read_runs(file: FileIO, starts: list[int], size: int, memory: memoryview) -> int:
    """Read runs of one size into `memory`, and count their bytes. Each call makes way for other threads, at a cost."""
    runs = zip(starts, (memory[at : at + size] for at in range(0, len(memory), size)))
    if hasattr(os, "preadv"):
        return sum(os.preadv(file.fileno(), [run], start) for start, run in runs)
    count = 0
    for start, run in runs:
        file.seek(start)
        count += file.readinto(run) or 0
    return count


def plain_tiles(path: Path, shape: tuple[int, int, int], dtype: np.dtype) -> PlainTiles | None:
    """None unless every tile is there, and holds its values just as they are."""
    with path.open("rb") as file:
        tags = first_directory(file)
        height, width, planar = tags.number(_TILE_HEIGHT), tags.number(_TILE_WIDTH), tags.number(_PLANAR) == 2
        if not (_is_plain(tags, dtype) and height and width):
            return None
        offsets, sizes = tags.numbers(_TILE_OFFSETS), tags.numbers(_TILE_BYTES)
    layout = shape[0] if planar else 1, -(-shape[1] // height), -(-shape[2] // width)
    tile_bytes = height * width * dtype.itemsize * (1 if planar else shape[0])
    if not (len(offsets) == len(sizes) == np.prod(layout) and offsets.all() and np.all(sizes == tile_bytes)):
        return None
    lazy = PerProcess(partial(_offsets, path, layout))
    return PlainTiles(path, shape, dtype.newbyteorder(tags.order), (height, width), planar, lazy)  # type: ignore[arg-type]


def plain_strips(extent: Extent, shape: tuple[int, int, int], dtype: np.dtype) -> RawArray | None:
    """Index by (band, row, col). None unless the strips follow one another, and so are one raw array."""
    with stream_of(extent) as file:
        tags = first_directory(file)
        offsets, sizes, planar = tags.numbers(_STRIP_OFFSETS), tags.numbers(_STRIP_BYTES), tags.number(_PLANAR) == 2
        if not (_is_plain(tags, dtype) and len(offsets) == len(sizes) and offsets.all()):
            return None
    n_bytes = math.prod(shape) * dtype.itemsize
    if sizes.sum() != n_bytes or (np.diff(offsets) != sizes[:-1]).any() or offsets[0] + n_bytes > extent.size:
        return None
    strides = packed_strides(shape, dtype.itemsize)
    strides = strides if planar else (dtype.itemsize, strides[1] * shape[0], strides[2] * shape[0])
    stored = dtype.newbyteorder(tags.order)  # type: ignore[arg-type]
    return RawArray(extent.path, extent.offset + int(offsets[0]), shape, stored, strides)


def _is_plain(tags: Directory, dtype: np.dtype) -> bool:
    is_raw = tags.number(_COMPRESSION, 1) == tags.number(_FILL_ORDER, 1) == 1
    return is_raw and tags.number(_PHOTOMETRIC) in (_GREY, _RGB) and tags.number(_BITS) == 8 * dtype.itemsize


def _offsets(path: Path, layout: tuple[int, int, int]) -> np.ndarray:
    with path.open("rb") as file:
        return first_directory(file).numbers(_TILE_OFFSETS).reshape(layout)
