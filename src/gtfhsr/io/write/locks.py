"""A lock that one job holds at a time, and that its death frees.

The filelock package takes a file system's refusal of locks for a holder, or leaves its marker behind after a kill.
"""

import errno
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

from gtfhsr.errors import warn

_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)  # any other error means that there are no locks here


class FolderLock:
    """The system's lock on a file in the folder. Where there is none, that file names the process that holds it."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / ".lock"
        self._handle: int | None = None

    @property
    def is_held(self) -> bool:
        return self._handle is not None

    def acquire(self) -> bool:
        """Make the folder and lock it. False if another job has it."""
        while True:
            self.path.parent.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # the last holder is just removing the folder
                handle = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
                try:
                    if not self._take(handle):
                        return False
                    if os.path.samestat(os.fstat(handle), self.path.stat()):
                        self._handle = handle
                        return True
                finally:
                    if not self.is_held:
                        os.close(handle)

    def release(self) -> None:
        if self._handle is None:
            return
        with suppress(OSError):
            os.ftruncate(self._handle, 0)
        with suppress(OSError, ImportError, AttributeError):  # closing alone would leave it with a forked child
            _set_lock(self._handle, locked=False)
        os.close(self._handle)
        self._handle = None

    def remove(self) -> None:
        """Release the lock, and remove its folder if that is empty."""
        try:
            self.path.unlink(missing_ok=True)
            self.release()
        except PermissionError:  # Windows removes no open file
            self.release()
            with suppress(OSError):
                self.path.unlink()
        with suppress(OSError):  # the next job may have moved in already
            self.path.parent.rmdir()

    def _take(self, handle: int) -> bool:
        try:
            _set_lock(handle, locked=True)
        except (OSError, ImportError, AttributeError) as error:
            return getattr(error, "errno", None) not in _HELD and self._sign(handle)
        return True

    def _sign(self, handle: int) -> bool:
        """Put this process's name in the file, unless a running one's stands there."""
        pid, _, node = os.read(handle, 1024).decode(errors="replace").partition("\n")[0].partition(" ")
        if pid.isdecimal() and node == platform.node() and _is_running(int(pid)):
            return False
        if node and node != platform.node():
            warn(
                f"A job on {node} was last at work in {self.path.parent}, and this file system has no locks to "
                "tell whether it still is. If so, stop both jobs and remove that folder."
            )
        os.lseek(handle, 0, os.SEEK_SET)
        os.write(handle, f"{os.getpid()} {platform.node()}\n".encode())
        return True


def _set_lock(handle: int, locked: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def _is_running(pid: int) -> bool:
    if sys.platform == "win32":  # where signal 0 would interrupt the process
        return False
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
