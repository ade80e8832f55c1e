"""The room that an output needs on its disk, and what is said when there is none."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from gtfhsr.errors import warn
from gtfhsr.io.storage.disk import FULL
from gtfhsr.runtime.limits import format_bytes

_LAST_BLOCKS_BYTES = 2**16  # with less than this left, a disk is full


class Space(NamedTuple):
    """Bytes on the disk while an output is built. The two differ by what compression may save."""

    least: int
    most: int


class DiskFullError(OSError):
    def __str__(self) -> str:
        return str(self.strerror)


def check_space(target: Path, space: Space, work: Path | None = None) -> None:
    """Refuse an output that cannot fit, and warn of one that may not. What its `work` folder holds is reused."""
    free = free_bytes(target.parent)
    if free is None or free >= space.most:
        return
    room = free + _stored_bytes(work)
    if room < space.least:
        raise _no_room(errno.ENOSPC, target, space, room)
    if room < space.most:
        warn(
            f"{target} may not fit on its disk: it needs up to {format_bytes(space.most)}, depending on how well it "
            f"compresses, and {format_bytes(room)} are free."
        )


@contextmanager
def wrap_disk_errors(target: Path, space: Space, work: Path | None = None) -> Iterator[None]:
    """Say which output found no room, and how much it needs, however the library that was writing puts it."""
    try:
        yield
    except (DiskFullError, ValueError, Warning, MemoryError):
        raise
    except Exception as error:
        code, free = error.errno if isinstance(error, OSError) else None, free_bytes(target.parent)
        room = (free or 0) + _stored_bytes(work)
        # GDAL drops the system's error number.
        if code is None and free is not None and (free < _LAST_BLOCKS_BYTES or room < space.least):
            code = errno.ENOSPC
        if code is None or code not in (*FULL, errno.EFBIG):
            raise
        raise _no_room(code, target, space, room) from error


def free_bytes(folder: Path) -> int | None:
    """None where the file system does not say, as some that are mounted from a network."""
    try:
        usage = shutil.disk_usage(folder)
    except (OSError, AttributeError):
        return None
    return usage.free if usage.total else None


def _no_room(code: int, target: Path, space: Space, room: int) -> DiskFullError:
    needs = f"{'up to ' * (space.least < space.most)}{format_bytes(space.most)}"
    if code == errno.EFBIG:
        cause = f"it needs {needs}, more than its file system or ulimit -f allows one file. Write .zarr, or elsewhere"
    elif code == errno.ENOSPC:
        cause = f"it needs {needs}, and its disk has {room / 1e6:.1f} MB for it. Free some space, or write elsewhere"
    else:
        cause = f"it needs {needs}, and the disk quota is used up. Free some space, or write elsewhere"
    return DiskFullError(code, f"No space for {target}: {cause}.")


def _stored_bytes(folder: Path | None) -> int:
    """Without the holes that unwritten tiles are."""
    total = 0
    for parent, _, names in os.walk(folder) if folder else ():
        for name in names:
            with suppress(OSError):
                status = Path(parent, name).lstat()
                total += 512 * status.st_blocks if hasattr(status, "st_blocks") else status.st_size
    return total
