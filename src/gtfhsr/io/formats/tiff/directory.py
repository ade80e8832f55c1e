"""The whole-number tags of a TIFF's first directory. EXIF data has the same form."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_ENTRIES = 2**16
MAX_TAG_VALUES = 2**25
_WHOLE_TYPES = {3: "u2", 4: "u4", 16: "u8"}


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in MARKS


@dataclass(frozen=True)
class Directory:
    file: IO[bytes]
    order: str  # of the bytes: < or >
    entries: dict[int, tuple[int, int, bytes]]  # by tag: type, count, and the values or their offset

    def numbers(self, tag: int) -> np.ndarray:
        """Empty if the tag is absent or holds something else."""
        kind, count, data = self.entries.get(tag, (0, 0, b""))
        if kind not in _WHOLE_TYPES or count > MAX_TAG_VALUES:
            return np.zeros(0, np.int64)
        dtype = np.dtype(self.order + _WHOLE_TYPES[kind])
        if count * dtype.itemsize > len(data):
            self.file.seek(int.from_bytes(data, "little" if self.order == "<" else "big"))
            data = self.file.read(count * dtype.itemsize)
        return np.frombuffer(data, dtype, count).astype(np.int64)

    def number(self, tag: int, default: int = 0) -> int:
        return int(next(iter(self.numbers(tag)), default))


def first_directory(file: IO[bytes]) -> Directory:
    start = file.read(16)
    order, big = "<" if start.startswith(b"II") else ">", b"+" in start[2:4]
    where, size, entry = (
        struct.Struct(order + form) for form in (("8xQ", "Q", "HHQ8s") if big else ("4xI", "H", "HHI4s"))
    )
    file.seek(where.unpack_from(start)[0])
    count = min(size.unpack(file.read(size.size))[0], MAX_ENTRIES)
    entries = entry.iter_unpack(file.read(count * entry.size))
    return Directory(file, order, {tag: (kind, length, data) for tag, kind, length, data in entries})
