"""The one TIFF parser: the tags of the first directory, read as they are asked for. EXIF data has the same form."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_ENTRIES = 2**16
MAX_TAG_VALUES = 2**25
SHORT, LONG, LONG8 = 3, 4, 16  # the types of whole numbers
VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}  # by type
TILE_WIDTH, TILE_LENGTH, TILE_OFFSETS, TILE_BYTE_COUNTS = 322, 323, 324, 325


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in MARKS


class Entry(NamedTuple):
    kind: int
    n_bytes: int
    position: int  # of the values


@dataclass(frozen=True)
class Directory:
    file: IO[bytes]
    order: str  # of the bytes: < or >
    entries: dict[int, Entry]  # by tag

    def data(self, tag: int) -> bytes:
        self.file.seek(self.entries[tag].position)
        if len(data := self.file.read(self.entries[tag].n_bytes)) < self.entries[tag].n_bytes:
            raise ValueError("the file ends within its tags")
        return data

    def numbers(self, tag: int) -> np.ndarray:
        """Read a tag's whole numbers. Empty if it is absent or holds something else."""
        kind, n_bytes, _ = self.entries.get(tag, (0, 0, 0))
        if kind not in (SHORT, LONG, LONG8) or n_bytes > MAX_TAG_VALUES * VALUE_BYTES[kind]:
            return np.zeros(0, np.int64)
        return np.frombuffer(self.data(tag), f"{self.order}u{VALUE_BYTES[kind]}").astype(np.int64)

    def number(self, tag: int, default: int = 0) -> int:
        return int(next(iter(self.numbers(tag)), default))


def first_directory(file: IO[bytes]) -> Directory:
    start = file.read(16)
    order, big = "<" if start.startswith(b"II") else ">", b"+" in start[2:4]
    where, size, entry = (
        struct.Struct(order + form) for form in (("8xQ", "Q", "HHQQ") if big else ("4xI", "H", "HHII"))
    )
    file.seek(where.unpack_from(start)[0])
    count = min(size.unpack(file.read(size.size))[0], MAX_ENTRIES)

    entries, end, word_bytes = {}, file.tell(), 8 if big else 4
    for tag, kind, length, position in entry.iter_unpack(file.read(count * entry.size)):
        n_bytes, end = length * VALUE_BYTES.get(kind, 0), end + entry.size
        # Short values stand in place of their position.
        entries[tag] = Entry(kind, n_bytes, end - word_bytes if n_bytes <= word_bytes else position)
    return Directory(file, order, entries)
