"""Windows of an uncompressed array in a file. Plain reads, because mapped pages would count as memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.checks import check_length

SCRATCH_BYTES = 4 * 2**20
CHEAP_GAP_BYTES = 8192  # reading this much in vain costs about as much as one more system call


def packed_strides(shape: tuple[int, ...], itemsize: int, fortran: bool = False) -> tuple[int, ...]:
    strides = []
    for length in shape if fortran else reversed(shape):
        strides.append(itemsize)
        itemsize *= length
    return tuple(strides if fortran else reversed(strides))


def split_at_blocks(wanted: range, side: int, longest: int | None = None) -> Iterator[tuple[int, slice, slice]]:
    """Cut one axis of a window into runs. Each has its block's number, and its place in the block and the window."""
    start = wanted.start
    while start < wanted.stop:
        block, first = divmod(start, side)
        length = min(side - first, wanted.stop - start, longest or side)
        yield block, slice(first, first + length), slice(start - wanted.start, start - wanted.start + length)
        start += length


def _span(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> int:
    return sum((length - 1) * stride for length, stride in zip(shape, strides)) + itemsize


@dataclass(frozen=True)
class RawArray:
    """Indexed with one slice for each axis."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    strides: tuple[int, ...]

    @classmethod
    def packed(
        cls, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False
    ) -> "RawArray":
        array = cls(path, offset, shape, dtype, packed_strides(shape, dtype.itemsize, fortran))
        check_length(path, array.end)
        return array

    @property
    def end(self) -> int:
        return self.offset + _span(self.shape, self.strides, self.dtype.itemsize)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        ranges = [range(length)[part] for length, part in zip(self.shape, index)]
        start = self.offset + sum(part.start * stride for part, stride in zip(ranges, self.strides))
        order = sorted(range(len(ranges)), key=lambda axis: -self.strides[axis])
        window = np.empty([len(ranges[axis]) for axis in order], self.dtype)
        if window.size:
            with FileIO(self.path) as file:
                self._fill(file, window, start, tuple(self.strides[axis] for axis in order))
        return window.transpose(np.argsort(order))

    def _fill(self, file: FileIO, window: np.ndarray, start: int, strides: tuple[int, ...]) -> None:
        span = _span(window.shape, strides, window.itemsize)
        if span == window.nbytes:
            self._read_into(file, window.reshape(-1).view(np.uint8).data, start)
        elif span - window.nbytes > CHEAP_GAP_BYTES * len(window) and window.ndim > 1:
            for number, part in enumerate(window):
                self._fill(file, part, start + number * strides[0], strides[1:])
        elif span > SCRATCH_BYTES and len(window) > 1:
            half = len(window) // 2
            self._fill(file, window[:half], start, strides)
            self._fill(file, window[half:], start + half * strides[0], strides)
        else:
            scratch = np.empty(span, np.uint8)
            self._read_into(file, scratch.data, start)
            window[...] = np.ndarray(window.shape, self.dtype, scratch, strides=strides)

    def _read_into(self, file: FileIO, buffer: memoryview, start: int) -> None:
        file.seek(start)
        while buffer:
            count = file.readinto(buffer)
            if not count:
                raise InputError(f"{self.path} is truncated: it ends within the image. Copy it again.")
            buffer = buffer[count:]
