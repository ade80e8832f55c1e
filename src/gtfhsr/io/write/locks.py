"""A lock that one job holds at a time, and that its death frees.

The system's lock is not enough: some file systems have none, and on others it holds within one node only. So the
holder also signs the lock file, and changes a counter in it every second. The filelock package does neither.
"""

import errno
import itertools
import os
import platform
import secrets
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from gtfhsr.errors import warn
from gtfhsr.io.storage.disk import descriptor, write_at

BEAT_SECONDS = 1.0
MISSED_BEATS = 5  # after which a holder on another node counts as dead
_LOCK_NAME = ".lock"
_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)  # any other error means that there are no locks here
_WINDOWS_LOCKED_BYTE = 2**20  # beyond the signature, since no other handle can read a locked byte


class LockLostError(OSError):
    """Another job has taken over the work folder."""


class Claim(NamedTuple):
    """A job's signature on a work folder. It pickles, so that workers can check it before they write."""

    path: Path
    signature: bytes

    @classmethod
    def on(cls, folder: Path) -> Self:
        return cls(folder / _LOCK_NAME, _read(folder / _LOCK_NAME).rpartition(b"\n")[0])

    def holds(self) -> bool:
        return _read(self.path).startswith(self.signature)

    def check(self) -> None:
        if not self.holds():
            raise LockLostError(
                f"Another job has taken over or removed {self.path.parent}, so this one stops and publishes nothing. "
                "Give each job an output of its own."
            )


class FolderLock:
    def __init__(self, folder: Path) -> None:
        self.path = folder / _LOCK_NAME
        self.claim = Claim(self.path, f"{os.getpid()} {platform.node()}\n{secrets.token_hex(8)}\n".encode())
        self._handle: int | None = None
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    @property
    def is_held(self) -> bool:
        return self._handle is not None and self.claim.holds()

    def acquire(self) -> bool:
        """Make the folder, lock it and sign it. False if another job has it."""
        while self._handle is None:
            self.path.parent.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # the last holder is just removing the folder
                handle = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
                try:
                    if not self._is_free(handle):
                        return False
                    if os.path.samestat(os.fstat(handle), self.path.stat()):
                        self._handle = handle
                finally:
                    if self._handle is None:
                        os.close(handle)
        try:
            self.path.write_bytes(self.claim.signature)
        except OSError:
            self._remove()
            raise
        self._heart.start()
        return True

    def release(self) -> None:
        if self._handle is None:
            return
        self._stop_beating()
        with suppress(OSError):
            if self.claim.holds():
                os.ftruncate(self._handle, 0)
        with suppress(OSError, ImportError, AttributeError):  # closing alone would leave it with a forked child
            _set_lock(self._handle, locked=False)
        os.close(self._handle)
        self._handle = None

    def remove(self) -> None:
        """Release the lock, and remove its folder if that is empty."""
        if self.is_held:
            self._remove()

    def _remove(self) -> None:
        self._stop_beating()
        try:
            self.path.unlink(missing_ok=True)
            self.release()
        except PermissionError:  # Windows removes no open file
            self.release()
            with suppress(OSError):
                self.path.unlink()
        with suppress(OSError):  # the next job may have moved in already
            self.path.parent.rmdir()

    def _is_free(self, handle: int) -> bool:
        """Take the system's lock, and see whether the job that signed last is still at work."""
        has_system_lock = True
        try:
            _set_lock(handle, locked=True)
        except (OSError, ImportError, AttributeError) as error:
            if getattr(error, "errno", None) in _HELD:
                return False
            has_system_lock = False

        signed = _read(self.path)
        pid, _, node = signed.decode(errors="replace").partition("\n")[0].partition(" ")
        is_local = node == platform.node()
        if not pid.isdecimal() or (is_local and not _is_running(int(pid))):
            return True
        if (is_local and not has_system_lock) or _changes(self.path, signed):
            return False
        if not is_local:
            warn(f"A job on {node} left {self.path.parent} locked, and gives no sign of life. This one takes over.")
        return True

    def _beat(self) -> None:
        for count in itertools.count():
            if self._released.wait(BEAT_SECONDS):
                return
            with suppress(OSError):
                if not self.claim.holds():
                    return
                with descriptor(self.path) as handle:  # NFS shows a change to other nodes once the file is closed
                    write_at(handle, memoryview(b"%d" % count), len(self.claim.signature))

    def _stop_beating(self) -> None:
        self._released.set()
        if self._heart.is_alive():
            self._heart.join()


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def _changes(path: Path, content: bytes) -> bool:
    """Watch for a heartbeat. Comparing dates instead would need the nodes' clocks to agree."""
    for _ in range(2 * MISSED_BEATS):
        time.sleep(BEAT_SECONDS / 2)
        if _read(path) != content:
            return True
    return False


def _set_lock(handle: int, locked: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(handle, _WINDOWS_LOCKED_BYTE, os.SEEK_SET)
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
