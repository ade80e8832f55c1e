"""Laying out the directories of a little-endian TIFF."""

import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from gtfhsr.io.formats.tiff.directory import TILE_BYTE_COUNTS, TILE_OFFSETS, VALUE_BYTES

MAX_CLASSIC_BYTES = 2**32 - 2**27  # of pixels; leaves room for the tags and the table of tiles


class Tag(NamedTuple):
    kind: int
    data: bytes

    @classmethod
    def of(cls, kind: int, integers: np.ndarray | int) -> Self:
        if np.max(integers) >= 256.0 ** VALUE_BYTES[kind]:
            raise OverflowError(f"{np.max(integers)} is too large for a TIFF tag of type {kind}.")
        return cls(kind, np.asarray(integers).astype(f"<u{VALUE_BYTES[kind]}").tobytes())


class Dialect(NamedTuple):
    signature: bytes
    word: str  # the struct code of a position
    n_tags: str  # and of a directory's length

    @property
    def word_bytes(self) -> int:
        return struct.calcsize(f"<{self.word}")


CLASSIC, BIG = Dialect(b"II*\0", "I", "H"), Dialect(b"II+\0\x08\0\0\0", "Q", "Q")


def header(directories: Sequence[Mapping[int, Tag]], dialect: Dialect, preamble: bytes) -> bytes:
    """The start of a file: the preamble, all directories, their values, and last the long tables of tiles."""
    word = f"<{dialect.word}"
    entry = struct.Struct(f"<HH{dialect.word}{dialect.word_bytes}s")
    start = len(dialect.signature) + dialect.word_bytes + len(_even(preamble))
    frame_bytes = struct.calcsize(f"<{dialect.n_tags}{dialect.word}")
    ends = (start + np.cumsum([frame_bytes + entry.size * len(tags) for tags in directories])).tolist()

    values, fields = bytearray(), {}
    listed = [(number, code, tag) for number, tags in enumerate(directories) for code, tag in tags.items()]
    for number, code, tag in sorted(listed, key=lambda item: item[1] in (TILE_OFFSETS, TILE_BYTE_COUNTS)):
        is_short = len(tag.data) <= dialect.word_bytes
        fields[number, code] = tag.data if is_short else struct.pack(word, ends[-1] + len(values))
        values += b"" if is_short else _even(tag.data)

    parts = [dialect.signature, struct.pack(word, start), _even(preamble)]
    for number, (tags, following) in enumerate(zip(directories, [*ends[:-1], 0])):
        parts.append(struct.pack(f"<{dialect.n_tags}", len(tags)))
        for code, tag in sorted(tags.items()):
            parts.append(entry.pack(code, tag.kind, len(tag.data) // VALUE_BYTES[tag.kind], fields[number, code]))
        parts.append(struct.pack(word, following))
    return b"".join([*parts, values])


def _even(data: bytes) -> bytes:
    return data + bytes(len(data) % 2)
