"""Compressed and cloud-optimized GeoTIFF, packed from a finished plain one.

GDAL makes the tags and the overviews. Its COG driver is not used: before GDAL 3.11 it puts all bands into each
block, so that showing three bands decodes hundreds, and it outgrows a memory budget and cannot be interrupted.
"""

import shutil
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gtfhsr.io.formats import geotiff
from gtfhsr.io.formats.output.deflate import compressed_in_order, deflate, draft_of
from gtfhsr.io.formats.tiff import header as tiff
from gtfhsr.io.formats.tiff.header import Tag
from gtfhsr.io.gdal import gdal_name, limit_cache, quiet_rasterio
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE, Sink

_DEFLATE, _INTEGER_PREDICTOR, _FLOAT_PREDICTOR = 8, 2, 3
_WORST_GROWTH = 1.05  # of small tiles that do not compress, with their marks and their table
# What GDAL looks for after the signature, as its page on the COG driver sets out.
_STRUCTURE = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_PREAMBLE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_STRUCTURE) + _STRUCTURE
_OVERVIEW_OPTIONS = {
    "TIFF_USE_OVR": True,
    "USE_RRD": False,
    "COMPRESS_OVERVIEW": "NONE",
    "INTERLEAVE_OVERVIEW": "BAND",
    "SPARSE_OK_OVERVIEW": False,
    "BIGTIFF_OVERVIEW": "YES",
    "GDAL_TIFF_ENDIANNESS": "LITTLE",
    "GDAL_TIFF_OVR_BLOCKSIZE": TILE,
}


@dataclass(frozen=True)
class _Level:
    """The image or one of its overviews, in uncompressed tiles of one band each."""

    path: Path
    tags: dict[int, Tag]

    def tiles(self, dtype: np.dtype) -> Iterator[np.ndarray]:
        shape = tuple(int(self.tags[side].integers[0]) for side in (tiff.TILE_LENGTH, tiff.TILE_WIDTH))
        with self.path.open("rb") as file:
            for offset in self.tags[tiff.TILE_OFFSETS].integers:
                tile = np.empty(shape, dtype)
                file.seek(offset)
                file.readinto(tile.data)
                yield tile

    @property
    def is_whole(self) -> bool:
        offsets, sizes = (self.tags[code].integers for code in (tiff.TILE_OFFSETS, tiff.TILE_BYTE_COUNTS))
        return bool(offsets.all() and sizes.all() and (offsets + sizes).max() <= self.path.stat().st_size)


@dataclass
class _CogSink(geotiff.TiffSink):
    target: Path

    def finish(self, threads: int = 1) -> None:
        target, overviews = self.target, Path(f"{self.path}.ovr")
        for leftover in (target, overviews):
            leftover.unlink(missing_ok=True)
        levels = _levels_in(self.path) + _build_overviews(self.path, overviews, overview_factors(self.layout))
        with target.open("wb") as file:
            _pack(file, levels, self.layout, threads)
        flush_to_disk(target)
        overviews.unlink(missing_ok=True)
        if (sidecar := Path(f"{self.path}.aux.xml")).exists():
            shutil.copyfile(sidecar, f"{target}.aux.xml")


def create(path: Path, layout: Layout) -> None:
    geotiff.create(geotiff.legible(draft_of(path)), layout)


def reopen(path: Path, layout: Layout) -> Sink:
    return _CogSink(**vars(geotiff.reopen(geotiff.legible(draft_of(path)), layout)), target=path)


def overview_factors(layout: Layout) -> list[int]:
    """Halvings, until one tile holds the image."""
    count = ((max(layout.shape[:2]) - 1) // TILE).bit_length() if layout.cog else 0
    return [2 ** (level + 1) for level in range(count)]


def draft_bytes(layout: Layout) -> int:
    """The image and its overviews before compression."""
    rows, cols, bands = layout.shape
    tiles = sum(-(-rows // (factor * TILE)) * -(-cols // (factor * TILE)) for factor in overview_factors(layout))
    return geotiff.pixel_bytes(layout) + tiles * TILE**2 * bands * layout.dtype.itemsize


def _levels_in(path: Path) -> list[_Level]:
    with path.open("rb") as file:
        return [_Level(path, tags) for tags in tiff.read_directories(file)]


def _build_overviews(draft: Path, overviews: Path, factors: list[int]) -> list[_Level]:
    """In a file of their own, so that a kill cannot harm the draft."""
    if not factors:
        return []
    with (
        limit_cache(),
        quiet_rasterio() as rasterio,
        rasterio.Env(**_OVERVIEW_OPTIONS),
        rasterio.open(gdal_name(draft), "r+") as dataset,
    ):
        dataset.build_overviews(factors, rasterio.enums.Resampling.average)
    levels = _levels_in(overviews)
    if len(levels) != len(factors) or not all(level.is_whole for level in levels):  # GDAL may fail in silence
        raise OSError(f"GDAL did not finish the overviews {overviews}.")
    return levels


def _pack(file: BinaryIO, levels: list[_Level], layout: Layout, threads: int) -> None:
    """All tags come first, then the tiles from the smallest overview to the image."""
    dialect = tiff.BIG if _WORST_GROWTH * draft_bytes(layout) > tiff.MAX_CLASSIC_BYTES else tiff.CLASSIC
    is_float = layout.dtype.kind == "f"
    tables = [np.zeros((2, len(level.tags[tiff.TILE_OFFSETS].integers)), np.int64) for level in levels]

    def header() -> bytes:
        changes = [
            {
                tiff.COMPRESSION: Tag.of(tiff.SHORT, _DEFLATE),
                tiff.PREDICTOR: Tag.of(tiff.SHORT, _FLOAT_PREDICTOR if is_float else _INTEGER_PREDICTOR),
                tiff.TILE_OFFSETS: Tag.of(tiff.LONG8 if dialect is tiff.BIG else tiff.LONG, offsets),
                tiff.TILE_BYTE_COUNTS: Tag.of(tiff.LONG, sizes),
            }
            for offsets, sizes in tables
        ]
        return tiff.header([level.tags | tags for level, tags in zip(levels, changes)], dialect, _PREAMBLE)

    position = file.write(header())
    for level, table in zip(reversed(levels), reversed(tables)):
        for number, data in enumerate(compressed_in_order(_compress, level.tiles(layout.dtype), threads)):
            table[:, number] = position + 4, len(data)
            position += file.write(struct.pack("<I", len(data)) + data + data[-4:])
    file.seek(0)
    file.write(header())


def _compress(tile: np.ndarray) -> bytes:
    """TIFF's predictors: differences along each row, for floats of their bytes, the most significant first."""
    if tile.dtype.kind == "f":
        tile = tile.view(np.uint8).reshape(*tile.shape, -1)[..., ::-1].transpose(0, 2, 1).reshape(len(tile), -1)
    return deflate(np.diff(tile, prepend=tile.dtype.type(0)))
