"""Compressed and cloud-optimized GeoTIFF. GDAL makes the tags.

GDAL's COG driver is not used: it needs the finished image, outgrows a memory budget and cannot be interrupted. Before
GDAL 3.11 it also puts all bands into each block, so that showing three bands decodes hundreds.
"""

from collections.abc import Mapping

import numpy as np

from gtfhsr.io.formats import geotiff
from gtfhsr.io.formats.output.deflate import DeflatingSink, Node, Packed, data_offsets, nodes_at, padded, top_level
from gtfhsr.io.formats.tiff import header as tiff
from gtfhsr.io.formats.tiff.directory import (
    LONG,
    LONG8,
    SHORT,
    TILE_BYTE_COUNTS,
    TILE_LENGTH,
    TILE_OFFSETS,
    TILE_WIDTH,
    first_directory,
)
from gtfhsr.io.formats.tiff.header import Tag
from gtfhsr.io.storage.disk import concatenate
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE

OVERVIEW_BITS = 8  # significant ones, of float32's 24. With all, a COG would be larger than the plain file
_SUBFILE_TYPE, _WIDTH, _LENGTH, _COMPRESSION, _PREDICTOR, _NODATA = 254, 256, 257, 259, 317, 42113
_FIRST_PRIVATE_TAG = 32768  # the location and GDAL's metadata, which overviews do not repeat
_DEFLATE, _INTEGER_PREDICTOR, _FLOAT_PREDICTOR = 8, 2, 3
# What GDAL looks for after the signature, as its page on the COG driver sets out.
_STRUCTURE = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_PREAMBLE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_STRUCTURE) + _STRUCTURE


class CogSink(DeflatingSink):
    def _filtered(self, planes: np.ndarray, level: int) -> np.ndarray:
        """Apply TIFF's predictor: differences along each row, for floats of their bytes, the most significant first."""
        planes = np.ascontiguousarray(padded(planes, (TILE, TILE)))
        if planes.dtype.kind == "f":
            planes = _rounded(planes) if level else planes
            by_byte = np.empty((*planes.shape[:2], 4, TILE), np.uint8)
            for byte in range(4):
                np.right_shift(planes.view(np.uint32), 24 - 8 * byte, out=by_byte[:, :, byte], casting="unsafe")
            planes = by_byte.reshape(len(planes), TILE, -1)
        differences = np.empty_like(planes)
        np.subtract(planes.ravel()[1:], planes.ravel()[:-1], out=differences.ravel()[1:])
        differences[..., 0] = planes[..., 0]
        return differences

    def _assemble(self, tiles: dict[Node, Packed], threads: int) -> None:
        """Write all tags first, and then the tiles from the smallest overview to the image."""
        order = [node for nodes in reversed(self._levels()) for node in nodes]
        ends = np.cumsum([tiles[node].n_bytes for node in order]).tolist()
        dialect = tiff.BIG if ends[-1] > tiff.MAX_CLASSIC_BYTES else tiff.CLASSIC
        directories = self._directories()

        def header(first: int) -> bytes:
            placed = {node: tiles[node]._replace(start=first + start) for node, start in zip(order, [0, *ends])}
            return tiff.header(self._with_tables(directories, placed, dialect), dialect, _PREAMBLE)

        n_bytes = (head := self.folder / "header").write_bytes(header(len(header(0))))
        spans = [(tiles[node].piece, tiles[node].start, tiles[node].n_bytes) for node in order]
        concatenate([(head, 0, n_bytes), *spans], self.path, threads)

    def _levels(self) -> list[list[Node]]:
        return [nodes_at(level, self.layout.shape) for level in range(top_level(self.layout) + 1)]

    def _with_tables(
        self, directories: list[dict[int, Tag]], tiles: Mapping[Node, Packed], dialect: tiff.Dialect
    ) -> list[dict[int, Tag]]:
        """Add to each level's tags where its tiles lie in the file."""
        for tags, nodes in zip(directories, self._levels()):
            starts = [tiles[node].start for node in nodes]
            sizes = np.column_stack([tiles[node].sizes for node in nodes])
            tags[TILE_OFFSETS] = Tag.of(LONG8 if dialect is tiff.BIG else LONG, starts + data_offsets(sizes))
            tags[TILE_BYTE_COUNTS] = Tag.of(LONG, sizes)
        return directories

    def _directories(self) -> list[dict[int, Tag]]:
        """The tags of the image and of each overview, but for their tables of tiles."""
        geotiff.write_tags(self.path, self.layout)
        with self.path.open("rb") as file:
            made = first_directory(file)
            image = {code: Tag(entry.kind, made.data(code)) for code, entry in made.entries.items()}
        predictor = _FLOAT_PREDICTOR if self.layout.dtype.kind == "f" else _INTEGER_PREDICTOR
        changes = {_COMPRESSION: _DEFLATE, _PREDICTOR: predictor, TILE_WIDTH: TILE, TILE_LENGTH: TILE}
        image |= {code: Tag.of(SHORT, value) for code, value in changes.items()}

        directories = [image]
        shared = {code: tag for code, tag in image.items() if code < _FIRST_PRIVATE_TAG or code == _NODATA}
        for level in range(1, top_level(self.layout) + 1):
            rows, cols = (Tag.of(LONG, -(-length // 2**level)) for length in self.layout.shape[:2])
            directories.append(shared | {_SUBFILE_TYPE: Tag.of(LONG, 1), _LENGTH: rows, _WIDTH: cols})
        return directories


def _rounded(planes: np.ndarray) -> np.ndarray:
    dropped = 1 << 24 - OVERVIEW_BITS
    bits = (planes.view(np.uint32) + np.uint32(dropped // 2)) & ~np.uint32(dropped - 1)
    return np.where(np.isnan(planes), planes, bits.view(np.float32))


def pixel_bytes(layout: Layout) -> int:
    """What the image and its overviews take before compression."""
    rows, cols, bands = layout.shape
    pixels = sum(-(-rows // 2**level) * -(-cols // 2**level) for level in range(top_level(layout) + 1))
    return pixels * bands * layout.dtype.itemsize
