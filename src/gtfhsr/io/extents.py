"""A range of bytes in a file: a whole file, or a member of an archive."""

import io
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np


class Extent(NamedTuple):
    """Where a file's bytes lie, uncompressed."""

    path: Path
    offset: int
    size: int


class Located(Protocol):
    def extent(self) -> Extent:
        """Give the place of the bytes. It may differ between processes, which unpack for themselves."""


class RawIn:
    """A `RawArray` whose offset counts from the start of a file that may lie in an archive."""

    def __init__(self, file: Located, array: Any) -> None:
        self.file, self.array, self.dtype = file, array, array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        path, offset, _ = self.file.extent()
        return replace(self.array, path=path, offset=offset + self.array.offset)[index]


class _Range(io.RawIOBase):
    def __init__(self, extent: Extent) -> None:
        self._file, self._extent, self._position = io.FileIO(extent.path), extent, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(offset + (0, self._position, self._extent.size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._extent.offset + self._position)
        count = self._file.readinto(memoryview(buffer)[: max(self._extent.size - self._position, 0)]) or 0
        self._position += count
        return count

    def close(self) -> None:
        self._file.close()
        super().close()


def stream_of(extent: Extent) -> IO[bytes]:
    return io.BufferedReader(_Range(extent))
