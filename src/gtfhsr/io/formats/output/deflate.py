"""Outputs whose tiles are deflated as they arrive, with their overviews. Finishing only puts them in order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from gtfhsr.io.formats.output.pieces import PieceSink
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import INT16_NODATA, Layout
from gtfhsr.io.storage.sinks import TILE, band_planes

LEVEL = 1  # zlib's fastest, for formats that record one
_BYTES_AT_ONCE = 1 << 20  # of a tile's bands: these stay in the cache

Render = Callable[[slice, slice], np.ndarray]  # a window of a block, as (bands, rows, cols) of the stored type


class Node(NamedTuple):
    """A tile of the image (level 0), or of the overview that is smaller by 2 ** level."""

    level: int
    row: int
    col: int

    def window(self, shape: tuple[int, ...]) -> list[range]:
        """The image's rows and columns that it covers."""
        side = TILE << self.level
        return [range(at * side, min((at + 1) * side, length)) for at, length in zip(self[1:], shape)]

    def children(self, shape: tuple[int, ...]) -> list["Node"]:
        quarters = [
            Node(self.level - 1, 2 * self.row + down, 2 * self.col + across) for down, across in np.ndindex(2, 2)
        ]
        return [child for child in quarters if all(child.window(shape))]


class Deflated(NamedTuple):
    """A tile's bands, as they lie in a file."""

    node: Node
    streams: tuple[np.ndarray, ...]  # each holds some bands
    sizes: np.ndarray  # of each band


Keep = Callable[[Deflated], object]


class Packed(NamedTuple):
    """Where a tile's bands lie in a piece. As in a COG, each has its size before it, and its last four bytes after."""

    piece: Path
    start: int
    sizes: np.ndarray

    def read(self) -> bytes:
        with self.piece.open("rb") as file:
            file.seek(self.start)
            return file.read(self.n_bytes)

    @property
    def n_bytes(self) -> int:
        return int(self.sizes.sum()) + 8 * len(self.sizes)

    @property
    def offsets(self) -> np.ndarray:
        """Of each band's data, within what `read` gives."""
        return data_offsets(self.sizes)


def data_offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each band's data begin within its tile, for sizes (bands, ...)."""
    return np.cumsum(sizes + 8, 0) - sizes - 4


def top_level(layout: Layout) -> int:
    """Count the overviews: halvings, until one tile holds the image."""
    return ((max(layout.shape[:2]) - 1) // TILE).bit_length() if layout.cog else 0


def nodes_at(level: int, shape: tuple[int, ...]) -> list[Node]:
    return [Node(level, *at) for at in np.ndindex(*(-(-length // (TILE << level)) for length in shape[:2]))]


class DeflatingSink(PieceSink, ABC):
    """The tiles form a quadtree. A piece holds a node, all below it, and the node halved, for the level above."""

    def write_rendered(self, row: int, col: int, h: int, w: int, render: Render, keep: Keep | None = None) -> None:
        """Store a block that is formed a tile at a time. The larger it is, the more of its overviews are made now.

        If `keep` is given, it gets the tiles in place of the pieces.
        """
        self._check_block(row, col, (h, w, self.layout.shape[2]))

        def tile(node: Node) -> np.ndarray | None:
            rows, cols = node.window(self.layout.shape)
            window = slice(rows.start - row, rows.stop - row), slice(cols.start - col, cols.stop - col)
            return None if node.level else render(*window)

        for top in nodes_at(top_level(self.layout), self.layout.shape):
            for node in self._largest_within(top, (range(row, row + h), range(col, col + w))):
                with self._new_piece(*node) as piece:
                    planes = self._pack(keep or partial(_write_tile, piece), node, lambda _: None, tile)
                    if node != top:
                        _write_header(piece, Node(-1, 0, 0), [])
                        np.save(piece, halved(planes))

    def _strips(self, block: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        return [(0, 0, block)]

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        def render(rows: slice, cols: slice) -> np.ndarray:
            window = strip[rows, cols]
            band_planes(window, planes := np.empty((window.shape[2], *window.shape[:2]), strip.dtype))
            return planes

        self.write_rendered(row, col, strip.shape[0], strip.shape[1], render)

    def write_empty(self, row: int, col: int, h: int, w: int) -> None:
        plane = np.full((1, TILE, TILE), self.layout.nodata, self.layout.dtype)  # it stands for every band
        self.write_rendered(
            row, col, h, w, lambda rows, cols: plane[:, : rows.stop - rows.start, : cols.stop - cols.start]
        )

    def _complete(self, threads: int) -> None:
        tiles = self._placed_tiles()
        halves: dict[Node, tuple[Path, int]] = {}
        for key, piece in self._pieces().items():
            halves[Node(*key)] = piece, _index(piece, tiles)

        def half(node: Node) -> np.ndarray | None:
            if node not in halves:
                return None
            with halves[node][0].open("rb") as file:
                file.seek(halves[node][1])
                return np.load(file)

        def missing(node: Node) -> None:
            if not node.level:
                raise self._incomplete()

        # The smallest overviews span several blocks, and are left until now.
        if (top := Node(top_level(self.layout), 0, 0)) not in tiles:
            with (last := self.folder / "top").open("wb") as file:
                self._pack(partial(_write_tile, file), top, half, missing)
            _index(last, tiles)
        if any(node not in tiles for level in range(top.level + 1) for node in nodes_at(level, self.layout.shape)):
            raise self._incomplete()
        self._assemble(tiles, threads)
        flush_to_disk(self.path)

    def _placed_tiles(self) -> dict[Node, Packed]:
        """Those that are in no piece."""
        return {}

    @abstractmethod
    def _filtered(self, planes: np.ndarray, level: int) -> np.ndarray:
        """Pad some bands of a tile, and apply the format's filter, after which they compress better."""

    @abstractmethod
    def _assemble(self, tiles: dict[Node, Packed], threads: int) -> None: ...

    def _largest_within(self, node: Node, block: tuple[range, range]) -> Iterator[Node]:
        spans = list(zip(node.window(self.layout.shape), block))
        if all(own[0] in span and own[-1] in span for own, span in spans):
            yield node
        elif all(own.start < span.stop and span.start < own.stop for own, span in spans):
            for child in node.children(self.layout.shape):
                yield from self._largest_within(child, block)

    def _pack(
        self,
        keep: Keep,
        node: Node,
        half: Callable[[Node], np.ndarray | None],
        whole: Callable[[Node], np.ndarray | None],
    ) -> np.ndarray:
        """Deflate a node, and return its planes. What `whole` does not give is made of its children's halves."""
        if (planes := whole(node)) is None:
            quarters = {}
            for child in node.children(self.layout.shape):
                known = half(child)
                quarters[child] = halved(self._pack(keep, child, half, whole)) if known is None else known
            planes = _joined(quarters)

        from gtfhsr.kernels.planes.huffman import deflate  # a program that only reads is not made to wait for Numba

        step, parts = _BYTES_AT_ONCE // (TILE**2 * planes.itemsize), []
        for first in range(0, len(planes), step):
            filtered = np.ascontiguousarray(self._filtered(planes[first : first + step], node.level))
            parts.append(deflate(filtered.reshape(len(filtered), -1)))
        streams, sizes = zip(*parts * (self.layout.shape[2] // len(planes)))
        keep(Deflated(node, streams, np.concatenate(sizes)))
        return planes


def padded(planes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    lacking = [(0, 0), *((0, side - length) for side, length in zip(shape, planes.shape[1:]))]
    return planes if planes.shape[1:] == shape else np.pad(planes, lacking)


def halved(planes: np.ndarray) -> np.ndarray:
    """Average each 2 × 2 pixels of (bands, rows, cols) over those that have data."""
    from gtfhsr.kernels.planes.overviews import halve_planes

    if planes.shape[1] % 2 or planes.shape[2] % 2:
        planes = np.pad(planes, [(0, 0), (0, planes.shape[1] % 2), (0, planes.shape[2] % 2)], "edge")
    out = np.empty((len(planes), planes.shape[1] // 2, planes.shape[2] // 2), planes.dtype)
    nodata = np.array([INT16_NODATA if planes.dtype == np.int16 else np.nan], np.float32)
    halve_planes(np.require(planes, requirements=["C", "W"]), nodata, out, threads=1)
    return out


def _joined(quarters: dict[Node, np.ndarray]) -> np.ndarray:
    first, *_, last = 2 * list(quarters)
    shape = [
        TILE // 2 * (end - start) + length for start, end, length in zip(first[1:], last[1:], quarters[last].shape[1:])
    ]
    planes = np.empty((max(map(len, quarters.values())), *shape), quarters[last].dtype)
    for node, part in quarters.items():
        planes[:, node.row % 2 * TILE // 2 :, node.col % 2 * TILE // 2 :][:, : part.shape[1], : part.shape[2]] = part
    return planes


def _write_tile(piece: BinaryIO, tile: Deflated) -> None:
    _write_header(piece, tile.node, tile.sizes.tolist())
    piece.writelines(stream.data for stream in tile.streams)


def _write_header(piece: BinaryIO, node: Node, sizes: list[int]) -> None:
    piece.write(np.array([*node, len(sizes), *sizes], "<i8").tobytes())


def _index(piece: Path, tiles: dict[Node, Packed]) -> int:
    """Add a piece's tiles to `tiles`. Returns where its halved node starts."""
    with piece.open("rb") as file:
        while header := file.read(32):
            level, row, col, count = np.frombuffer(header, "<i8").tolist()
            if not count:
                break
            sizes = np.frombuffer(file.read(8 * count), "<i8")
            tiles[Node(level, row, col)] = Packed(piece, file.tell(), sizes)
            file.seek(tiles[Node(level, row, col)].n_bytes, 1)
        return file.tell()
