"""Writing HDF5 so that a full disk is an ordinary error. HDF5 crashes the process after a write has failed."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gtfhsr.runtime.extras import require


class DeferringFile(io.FileIO):
    """Keeps the first error for `check`, and from then on holds in memory what is written."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        start, data = self.tell(), bytes(data)
        try:
            while not self._error and (done := self.tell() - start) < len(data):
                super().write(data[done:])
        except BaseException as error:  # Ctrl-C too
            self._error = error
        if self._error:
            self._unwritten.append((start, data))
            self.seek(start + len(data))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            first, stop = max(start, offset), min(start + len(view), offset + len(data))
            if first < stop:
                view[first - start : stop - start] = data[first - offset : stop - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0


@contextmanager
def deferring(path: Path, mode: str = "w+") -> Iterator[DeferringFile]:
    """Open a file to hand to h5py or h5netcdf. HDF5 takes no lock on it, which some file systems would refuse."""
    with DeferringFile(path, mode) as file:
        yield file
        file.check()


def unfilled_storage() -> Any:
    """Dataset properties that reserve the space at once without writing to it."""
    h5py = require("h5py", "io")
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties
