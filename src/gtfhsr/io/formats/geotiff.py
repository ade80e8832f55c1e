"""Writing GeoTIFF: GDAL writes the tags, and the tiles are then written in place."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gtfhsr.io.checks import check_length
from gtfhsr.io.gdal import quiet_rasterio
from gtfhsr.io.storage.disk import PAGE_BYTES, bytes_of, descriptor, write_at, write_run
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE, Sink, fill_runs, tiles_of

MAX_CLASSIC_BYTES = 2**32 - 2**27  # leaves room for the tags and the table of tiles
MIN_TILE = 16  # TIFF's tiles are multiples of this
MAX_PADDING = 0.25  # of a side. A small image gets smaller tiles
_TILE_WIDTH, _TILE_LENGTH, _TILE_OFFSETS, _TILE_BYTE_COUNTS = 322, 323, 324, 325
_INTEGER_TYPES = {3: "<u2", 4: "<u4", 16: "<u8"}


@dataclass
class TiffSink(Sink):
    """Uncompressed tiles, evenly spaced from `offset`."""

    tile_shape: tuple[int, int]
    offset: int
    tile_step: int  # bytes from one tile to the next, row by row
    band_step: int  # and from one band of a tile to the next

    @property
    def _plane_bytes(self) -> int:
        return math.prod(self.tile_shape) * self.layout.dtype.itemsize

    def _offsets(self, row: int, col: int) -> range:
        """Where the tile that holds a pixel starts, in each band."""
        h, w = self.tile_shape
        first = self.offset + (row // h * math.ceil(self.layout.shape[1] / w) + col // w) * self.tile_step
        return range(first, first + self.layout.shape[2] * self.band_step, self.band_step)

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        for top, left, tile in tiles_of(strip, self.tile_shape, 0):
            offsets = self._offsets(row + top, col + left)
            if self.band_step == self._plane_bytes:
                write_run(self.path, tile, offsets[0])
                continue
            with descriptor(self.path) as handle:  # release 0.1 laid out one band after the other
                for plane, offset in zip(tile, offsets):
                    write_at(handle, bytes_of(plane), offset)

    def _store_empty(self, row: int, col: int, h: int, w: int) -> None:
        for top in range(row, row + h, self.tile_shape[0]):
            for left in range(col, col + w, self.tile_shape[1]):
                fill_runs(self, list(self._offsets(top, left)), self._plane_bytes)


def _tile_side(length: int) -> int:
    side = TILE
    while side > MIN_TILE and -length % side > MAX_PADDING * length:
        side //= 2
    return side


def pixel_bytes(layout: Layout) -> int:
    """What the tiles take, with their padding."""
    rows, cols = (length + -length % _tile_side(length) for length in layout.shape[:2])
    return rows * cols * layout.shape[2] * layout.dtype.itemsize


def create(path: Path, layout: Layout) -> None:
    rows, cols, bands = layout.shape
    with (
        quiet_rasterio() as rasterio,
        rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=rows,
            width=cols,
            count=bands,
            dtype=layout.dtype.name,
            nodata=layout.nodata,
            crs=layout.grid.crs,
            transform=rasterio.Affine(*layout.grid.transform) if layout.grid.transform else None,
            tiled=True,
            blockxsize=_tile_side(cols),
            blockysize=_tile_side(rows),
            interleave="band",
            photometric="minisblack",
            endianness="little",
            sparse_ok=True,
            bigtiff="yes" if pixel_bytes(layout) > MAX_CLASSIC_BYTES else "no",
        ) as dataset,
    ):
        _describe(dataset, layout)
    _place_tiles(path, layout)


def _place_tiles(path: Path, layout: Layout) -> None:
    """Fill in the table of tiles so that the bands of each follow one another, and one write stores them all."""
    rows, cols, bands = layout.shape
    plane_bytes = _tile_side(rows) * _tile_side(cols) * layout.dtype.itemsize
    start = math.ceil(path.stat().st_size / PAGE_BYTES) * PAGE_BYTES
    end = start + pixel_bytes(layout)
    offsets = np.arange(start, end, plane_bytes, dtype=np.int64).reshape(-1, bands).T.ravel()
    with path.open("r+b") as file:
        tags = _integer_tags(file)
        tags[_TILE_OFFSETS].write(file, offsets)
        tags[_TILE_BYTE_COUNTS].write(file, np.full(len(offsets), plane_bytes))
        file.truncate(end)


def reopen(path: Path, layout: Layout) -> Sink:
    with path.open("rb") as file:
        tags = _integer_tags(file)
        h, w = (int(tags[tag].read(file)[0]) for tag in (_TILE_LENGTH, _TILE_WIDTH))
        offsets = tags[_TILE_OFFSETS].read(file)
    rows, cols, bands = layout.shape
    offsets = offsets.reshape(bands, math.ceil(rows / h) * math.ceil(cols / w))
    first, plane_bytes = int(offsets[0, 0]), h * w * layout.dtype.itemsize
    tile_step, band_step = (int(run[1]) - first if len(run) > 1 else plane_bytes for run in (offsets[0], offsets[:, 0]))
    expected = first + np.add.outer(band_step * np.arange(bands), tile_step * np.arange(offsets.shape[1]))
    if not first or not np.array_equal(offsets, expected):
        raise OSError(f"The tiles of {path} are not laid out in order.")
    check_length(path, int(offsets.max()) + plane_bytes)
    return TiffSink(path, layout, (h, w), first, tile_step, band_step)


class _Tag(NamedTuple):
    """Where the values of a TIFF tag lie."""

    position: int
    dtype: np.dtype
    length: int

    def read(self, file: BinaryIO) -> np.ndarray:
        file.seek(self.position)
        return np.frombuffer(file.read(self.length * self.dtype.itemsize), self.dtype).astype(np.int64)

    def write(self, file: BinaryIO, values: np.ndarray) -> None:
        if len(values) != self.length or values.max() > np.iinfo(self.dtype).max:
            raise OSError(f"GDAL left no room for the table of tiles in {file.name}.")
        file.seek(self.position)
        file.write(values.astype(self.dtype).tobytes())


def _integer_tags(file: BinaryIO) -> dict[int, _Tag]:
    """From the first directory of a little-endian TIFF or BigTIFF."""

    def unpack(codes: str) -> tuple[int, ...]:
        return struct.unpack(f"<{codes}", file.read(struct.calcsize(f"<{codes}")))

    is_big = file.read(4) == b"II+\0"
    word, word_bytes = ("Q", 8) if is_big else ("I", 4)
    file.seek(word_bytes)
    file.seek(*unpack(word))
    tags = {}
    for _ in range(*unpack("Q" if is_big else "H")):
        tag, kind, length, position = unpack(f"HH{word}{word}")
        if kind in _INTEGER_TYPES:
            dtype = np.dtype(_INTEGER_TYPES[kind])
            inline = length * dtype.itemsize <= word_bytes  # short values stand in place of their position
            tags[tag] = _Tag(file.tell() - word_bytes if inline else position, dtype, length)
    return tags


def _describe(dataset: Any, layout: Layout) -> None:
    vectors = layout.band_vectors()
    names = vectors.pop("band_name", None)
    units = {"wavelength_units": "Nanometers"} if "wavelength" in vectors else {}
    dataset.update_tags(**layout.tags)
    for band in range(layout.shape[2]):
        dataset.update_tags(band + 1, **{key: str(values[band]) for key, values in vectors.items()}, **units)
    if names is not None:
        dataset.descriptions = names.tolist()
    if layout.int16_scale is not None:
        dataset.scales = [layout.int16_scale] * layout.shape[2]
