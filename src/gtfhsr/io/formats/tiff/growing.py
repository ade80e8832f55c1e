"""A compressed GeoTIFF with overviews that is written from front to back, and is on the disk when its last tile is.

It is a COG but for the order of its tiles. That spares a copy of the whole file, but one process must write it all.
"""

from collections.abc import Iterable

import numpy as np

from gtfhsr.io.formats.output.deflate import Deflated, Node, Packed
from gtfhsr.io.formats.tiff import header as tiff
from gtfhsr.io.formats.tiff.cog import CogSink, pixel_bytes
from gtfhsr.io.storage.disk import PAGE_BYTES, aligned_empty, write_run

_MOST_GROWTH = 2  # of pixels that do not compress


class GrowingTiff(CogSink):
    """Pass `write_rendered` a `keep`, and `append` what that has got."""

    def begin(self) -> None:
        """Start the file, with room for its tags."""
        self.create(self.path, self.layout)
        self.path.unlink(missing_ok=True)  # GDAL would first read what an interrupted run has left
        is_large = _MOST_GROWTH * pixel_bytes(self.layout) > tiff.MAX_CLASSIC_BYTES
        self._tags, self._dialect = self._directories(), tiff.BIG if is_large else tiff.CLASSIC
        self._tiles: dict[Node, Packed] = {}
        nowhere = Packed(self.path, 0, np.zeros(self.layout.shape[2], int))
        header = self._header({node: nowhere for nodes in self._levels() for node in nodes})
        self._end = self.path.write_bytes(bytes(_whole_pages(len(header))))

    def append(self, tiles: Iterable[Deflated]) -> None:
        streams: list[np.ndarray] = []
        n_bytes = 0
        for tile in tiles:
            self._tiles[tile.node] = packed = Packed(self.path, self._end + n_bytes, tile.sizes)
            streams += tile.streams
            n_bytes += packed.n_bytes
        run = aligned_empty((_whole_pages(n_bytes),), np.uint8)
        np.concatenate([*streams, np.zeros(len(run) - n_bytes, np.uint8)], out=run)
        write_run(self.path, run, self._end)
        self._end += len(run)

    def _placed_tiles(self) -> dict[Node, Packed]:
        return dict(self._tiles)

    def _assemble(self, tiles: dict[Node, Packed], threads: int) -> None:
        for node, tile in tiles.items():
            if node not in self._tiles:
                self.append([Deflated(node, (np.frombuffer(tile.read(), np.uint8),), tile.sizes)])
        write_run(self.path, np.frombuffer(self._header(self._tiles), np.uint8), 0)

    def _header(self, tiles: dict[Node, Packed]) -> bytes:
        return tiff.header(self._with_tables(self._tags, tiles, self._dialect), self._dialect, b"")


def _whole_pages(n_bytes: int) -> int:
    return -(-n_bytes // PAGE_BYTES) * PAGE_BYTES
