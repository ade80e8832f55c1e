"""Outputs whose tiles are deflated as they arrive, with their overviews. Finishing only puts them in order."""

import itertools
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from gtfhsr.io.formats.output.pieces import PieceSink
from gtfhsr.io.storage.disk import bytes_of, flush_to_disk
from gtfhsr.io.storage.layout import INT16_NODATA, Layout
from gtfhsr.io.storage.sinks import TILE, band_planes

try:
    from isal import isal_zlib as zlib  # the same format, four times as fast
except ImportError:
    import zlib  # type: ignore[no-redef]

LEVEL = 1
_BANDS_AT_ONCE = 8  # of a tile: these stay in the second-level cache
_SIZE = struct.Struct("<I")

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
        return np.cumsum(self.sizes + 8) - self.sizes - 4


def top_level(layout: Layout) -> int:
    """Count the overviews: halvings, until one tile holds the image."""
    return ((max(layout.shape[:2]) - 1) // TILE).bit_length() if layout.cog else 0


def nodes_at(level: int, shape: tuple[int, ...]) -> list[Node]:
    return [Node(level, *at) for at in np.ndindex(*(-(-length // (TILE << level)) for length in shape[:2]))]


class DeflatingSink(PieceSink, ABC):
    """The tiles form a quadtree. A piece holds a node, all below it, and the node halved, for the level above."""

    def write_rendered(self, row: int, col: int, h: int, w: int, render: Render) -> None:
        """Store a block that is formed a tile at a time. The larger it is, the more of its overviews are made now."""
        self._check_block(row, col, (h, w, self.layout.shape[2]))

        def tile(node: Node) -> np.ndarray | None:
            rows, cols = node.window(self.layout.shape)
            window = slice(rows.start - row, rows.stop - row), slice(cols.start - col, cols.stop - col)
            return None if node.level else render(*window)

        for top in nodes_at(top_level(self.layout), self.layout.shape):
            for node in self._largest_within(top, (range(row, row + h), range(col, col + w))):
                with self._new_piece(*node) as piece:
                    planes = self._pack(piece, node, lambda _: None, tile)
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
        tiles: dict[Node, Packed] = {}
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
                self._pack(file, top, half, missing)
            _index(last, tiles)
        if any(node not in tiles for level in range(top.level + 1) for node in nodes_at(level, self.layout.shape)):
            raise self._incomplete()
        self._assemble(tiles, threads)
        flush_to_disk(self.path)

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
        piece: BinaryIO,
        node: Node,
        half: Callable[[Node], np.ndarray | None],
        whole: Callable[[Node], np.ndarray | None],
    ) -> np.ndarray:
        """Deflate a node, and return its planes. What `whole` does not give is made of its children's halves."""
        if (planes := whole(node)) is None:
            parts = {}
            for child in node.children(self.layout.shape):
                known = half(child)
                parts[child] = halved(self._pack(piece, child, half, whole)) if known is None else known
            planes = _joined(parts)

        filtered = (
            self._filtered(planes[n : n + _BANDS_AT_ONCE], node.level) for n in range(0, len(planes), _BANDS_AT_ONCE)
        )
        bands = [zlib.compress(bytes_of(plane), LEVEL) for plane in itertools.chain.from_iterable(filtered)]
        bands *= self.layout.shape[2] // len(bands)
        _write_header(piece, node, [len(data) for data in bands])
        piece.write(b"".join(part for data in bands for part in (_SIZE.pack(len(data)), data, data[-4:])))
        return planes


def padded(planes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    lacking = [(0, 0), *((0, side - length) for side, length in zip(shape, planes.shape[1:]))]
    return planes if planes.shape[1:] == shape else np.pad(planes, lacking)


def halved(planes: np.ndarray) -> np.ndarray:
    """Average each 2 × 2 pixels of (bands, rows, cols) over those that have data."""
    if planes.shape[1] % 2 or planes.shape[2] % 2:
        planes = np.pad(planes, [(0, 0), (0, planes.shape[1] % 2), (0, planes.shape[2] % 2)], "edge")
    is_int16 = planes.dtype == np.int16
    if not (planes.min() == INT16_NODATA if is_int16 else np.isnan(planes.min())):
        means = _sums_of_four(planes) / 4
    else:
        known = planes != INT16_NODATA if is_int16 else ~np.isnan(planes)
        with np.errstate(invalid="ignore"):
            means = _sums_of_four(np.where(known, planes, 0)) / _sums_of_four(known)
        means[np.isnan(means)] = INT16_NODATA if is_int16 else np.nan
    return np.rint(means).astype(np.int16) if is_int16 else means


def _sums_of_four(planes: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        pairs = np.add(planes[:, ::2], planes[:, 1::2], dtype=np.float32)
        return pairs[..., ::2] + pairs[..., 1::2]


def _joined(quarters: dict[Node, np.ndarray]) -> np.ndarray:
    first, *_, last = 2 * list(quarters)
    shape = [
        TILE // 2 * (end - start) + length for start, end, length in zip(first[1:], last[1:], quarters[last].shape[1:])
    ]
    planes = np.empty((max(map(len, quarters.values())), *shape), quarters[last].dtype)
    for node, part in quarters.items():
        planes[:, node.row % 2 * TILE // 2 :, node.col % 2 * TILE // 2 :][:, : part.shape[1], : part.shape[2]] = part
    return planes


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
