"""Getting bytes onto the disk, with whichever calls the system and the file system have."""

import bisect
import errno
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

PAGE_BYTES = 4096  # what direct writes must be aligned to
MIN_DIRECT_BYTES = 2**20  # below this, waiting for the disk costs more than a copy into the page cache
_CHUNK_BYTES, _MOST_COPIERS = 2**22, 8
_ENOTSUPP = 524  # the kernel's own "not supported", which leaks from Cray DVS and NFS
UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, _ENOTSUPP)
FULL = (errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC))


@contextmanager
def descriptor(path: Path, flags: int = os.O_WRONLY) -> Iterator[int]:
    handle = os.open(path, flags | getattr(os, "O_BINARY", 0), 0o666)
    try:
        yield handle
    finally:
        os.close(handle)


def bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).data.cast("B")


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """An array that starts at a page boundary, so that the disk can take it without a copy."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(n_bytes + PAGE_BYTES, np.uint8)
    start = -memory.ctypes.data % PAGE_BYTES
    return memory[start : start + n_bytes].view(dtype).reshape(shape)


def write_at(handle: int, data: memoryview, offset: int) -> None:
    """The handle must be this thread's own."""
    while data:
        if hasattr(os, "pwrite"):
            count = os.pwrite(handle, data, offset)
        else:
            os.lseek(handle, offset, os.SEEK_SET)
            count = os.write(handle, data)
        data, offset = data[count:], offset + count


def write_run(path: Path, array: np.ndarray, offset: int, flags: int = os.O_WRONLY) -> None:
    """Write one unbroken run. A large, aligned one bypasses the page cache, which costs more CPU than all the rest."""
    aligned = not any(number % PAGE_BYTES for number in (array.ctypes.data, array.nbytes, offset))
    if aligned and array.nbytes >= MIN_DIRECT_BYTES and hasattr(os, "O_DIRECT"):
        # Not every file system takes direct writes. A real fault shows again in the plain write.
        with suppress(OSError), descriptor(path, flags | os.O_DIRECT) as handle:
            write_at(handle, bytes_of(array), offset)
            return
    with descriptor(path, flags) as handle:
        write_at(handle, bytes_of(array), offset)


def concatenate(spans: Sequence[tuple[Path, int, int]], target: Path, threads: int) -> None:
    """Write these (file, start, bytes) one after the other, in aligned chunks that bypass the page cache."""
    starts = [0, *itertools.accumulate(count for *_, count in spans)]

    def copy(first: int) -> None:
        chunk, done = aligned_empty((min(_CHUNK_BYTES, starts[-1] - first),), np.uint8), 0
        while done < len(chunk):
            number = bisect.bisect_right(starts, first + done) - 1
            (source, start, count), skipped = spans[number], first + done - starts[number]
            with source.open("rb") as file:
                file.seek(start + skipped)
                if not (read := file.readinto(chunk[done : done + count - skipped].data)):
                    raise OSError(f"{source} is truncated. Remove {source.parent.parent}, and run again.")
            done += read
        write_run(target, chunk, first)

    with target.open("wb") as file:
        file.truncate(starts[-1])
    with ThreadPoolExecutor(min(2 * threads, _MOST_COPIERS)) as pool:  # one reads while another waits for the disk
        list(pool.map(copy, range(0, starts[-1], _CHUNK_BYTES)))


def flush_to_disk(path: Path) -> None:
    """Make a file or a folder's entries durable, where the system can."""
    is_folder = path.is_dir()
    try:
        with descriptor(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY) as handle:
            os.fsync(handle)
    except OSError as error:
        # Systems refuse to open or sync a folder with many different errors.
        harmless = error.errno not in (*FULL, errno.EIO) if is_folder else error.errno in UNSUPPORTED
        if not harmless:
            raise
