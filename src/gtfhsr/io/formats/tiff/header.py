"""The directories of the TIFFs that are written here, little-endian all: read whole, and laid out again."""

import struct
from collections.abc import Mapping
from typing import BinaryIO, NamedTuple, Self

import numpy as np

COMPRESSION, PREDICTOR = 259, 317
TILE_WIDTH, TILE_LENGTH, TILE_OFFSETS, TILE_BYTE_COUNTS = 322, 323, 324, 325
SHORT, LONG, LONG8 = 3, 4, 16
MAX_CLASSIC_BYTES = 2**32 - 2**27  # of pixels; leaves room for the tags and the table of tiles
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}  # by type


class Tag(NamedTuple):
    kind: int
    data: bytes
    position: int = 0  # of the data, in the file that it was read from

    @classmethod
    def of(cls, kind: int, integers: np.ndarray | int) -> Self:
        if np.max(integers) >= 256.0 ** _VALUE_BYTES[kind]:
            raise OverflowError(f"{np.max(integers)} is too large for a TIFF tag of type {kind}.")
        return cls(kind, np.asarray(integers).astype(f"<u{_VALUE_BYTES[kind]}").tobytes())

    @property
    def integers(self) -> np.ndarray:
        return np.frombuffer(self.data, f"<u{_VALUE_BYTES[self.kind]}").astype(np.int64)

    def overwrite(self, file: BinaryIO, integers: np.ndarray) -> None:
        data = self.of(self.kind, integers).data
        if len(data) != len(self.data):
            raise OSError(f"GDAL left no room for the table of tiles in {file.name}.")
        file.seek(self.position)
        file.write(data)


class Dialect(NamedTuple):
    signature: bytes
    word: str  # the struct code of a position
    n_tags: str  # and of a directory's length

    @property
    def word_bytes(self) -> int:
        return struct.calcsize(f"<{self.word}")


CLASSIC, BIG = Dialect(b"II*\0", "I", "H"), Dialect(b"II+\0\x08\0\0\0", "Q", "Q")


def read_directories(file: BinaryIO) -> list[dict[int, Tag]]:
    def take(n_bytes: int) -> bytes:
        if len(data := file.read(n_bytes)) < n_bytes:
            raise OSError(f"{file.name} ends within its tags.")
        return data

    def unpack(codes: str) -> tuple[int, ...]:
        return struct.unpack(f"<{codes}", take(struct.calcsize(f"<{codes}")))

    dialect = BIG if take(8) == BIG.signature else CLASSIC
    file.seek(len(dialect.signature))
    (start,), directories = unpack(dialect.word), []
    while start:
        file.seek(start)
        entries = [(*unpack(f"HH{dialect.word * 2}"), file.tell()) for _ in range(*unpack(dialect.n_tags))]
        (start,), tags = unpack(dialect.word), {}
        for code, kind, count, position, entry_end in entries:
            n_bytes = count * _VALUE_BYTES[kind]
            # Short values stand in place of their position.
            position = file.seek(entry_end - dialect.word_bytes if n_bytes <= dialect.word_bytes else position)
            tags[code] = Tag(kind, take(n_bytes), position)
        directories.append(tags)
    return directories


def header(directories: list[Mapping[int, Tag]], dialect: Dialect, preamble: bytes) -> bytes:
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
            parts.append(entry.pack(code, tag.kind, len(tag.data) // _VALUE_BYTES[tag.kind], fields[number, code]))
        parts.append(struct.pack(word, following))
    return b"".join([*parts, values])


def _even(data: bytes) -> bytes:
    return data + bytes(len(data) % 2)
