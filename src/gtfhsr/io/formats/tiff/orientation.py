"""Photographs that are stored turned or mirrored, and say so in their EXIF orientation."""

import io
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.formats.tiff.directory import MARKS, first_directory

_ORIENTATION = 274
MAX_EXIF_BYTES = 2**20
# By orientation: whether the stored rows and columns swap, and then the steps down and across.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(frozen=True)
class _Upright:
    """Indexed by (band, row, col), like the array that it turns."""

    stored: Any
    shape: tuple[int, ...]
    swapped: bool
    steps: tuple[int, int]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        window = []
        for part, length, step in zip(index[1:], self.shape[1:], self.steps):
            start, stop, _ = part.indices(length)
            window.append(slice(start, stop) if step > 0 else slice(length - stop, length - start))
        pixels = self.stored[(index[0], *(window[::-1] if self.swapped else window))]
        return (pixels.transpose(0, 2, 1) if self.swapped else pixels)[:, :: self.steps[0], :: self.steps[1]]


def upright(name: str, path: Path, stored: Any, shape: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """An array (bands, rows, cols) and its shape, as viewers show the picture."""
    try:
        with path.open("rb") as file:
            exif = _exif(file)
            orientation = first_directory(exif).number(_ORIENTATION) if exif else 1
    except (struct.error, ValueError, OverflowError):
        warn(f"{name}: its EXIF data cannot be read, so it is taken to be stored upright.")
        return stored, shape
    if orientation not in _TURNS:
        return stored, shape
    swapped, down, across = _TURNS[orientation]
    shape = (shape[0], shape[2], shape[1]) if swapped else shape
    return _Upright(stored, shape, swapped, (down, across)), shape


def _exif(file: IO[bytes]) -> IO[bytes] | None:
    """The EXIF data of a JPEG, PNG or WebP. A TIFF is its own."""
    start = file.read(12)
    if start.startswith(MARKS):
        file.seek(0)
        return file
    if start.startswith(b"\xff\xd8"):
        file.seek(2)
        while (head := file.read(4))[:1] == b"\xff" and head[1:2] != b"\xda":  # the pixels come last
            segment = file.read(max(int.from_bytes(head[2:], "big") - 2, 0))
            if segment.startswith(b"Exif\0\0"):
                return io.BytesIO(segment[6:])
    elif (png := start.startswith(b"\x89PNG")) or start[8:] == b"WEBP":
        file.seek(8 if png else 12)
        while len(head := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", head) if png else struct.unpack("<4sI", head)[::-1]
            if kind.lower() == b"exif":
                return io.BytesIO(file.read(min(length, MAX_EXIF_BYTES)).removeprefix(b"Exif\0\0"))
            file.seek(length + (4 if png else length % 2), io.SEEK_CUR)
    return None
