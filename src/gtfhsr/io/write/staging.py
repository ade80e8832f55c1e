"""Outputs are built beside their target and renamed, so that nothing half-written stands at its name."""

import errno
import fcntl
import os
import secrets
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from gtfhsr.errors import InputError
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.write.targets import check_paths, check_replaceable, output_files, stale_sidecars

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


def check_file_target(path: str | Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Raise InputError unless a report or a table may be written at `path`."""
    check_paths([Path(path)], inputs, overwrite)


def write_bytes(path: str | Path, data: bytes) -> None:
    beside = Path(path).with_name(f".gtfhsr-{secrets.token_hex(8)}.partial")
    try:
        beside.write_bytes(data)
        flush_to_disk(beside)
        beside.replace(path)
    finally:
        beside.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "replace"))


class Staging:
    """A locked work folder beside an output. It stays, for a later run, unless published or discarded."""

    def __init__(self, path: str | Path) -> None:
        self.target = Path(path).absolute()
        self.folder = self.target.with_name(f".{self.target.name}.partial")
        self.output = self.folder / self.target.name
        self._lock_file = self.folder / ".lock"
        self._lock: int | None = None

    def __enter__(self) -> Self:
        if self.folder.is_symlink() or self.folder.is_file():
            raise InputError(f"{self.folder} is in the way of the work folder for {self.target}. Remove it.")
        while not self._acquire():
            self._release()
        return self

    def __exit__(self, *exception: object) -> None:
        self._release()

    def clear(self) -> None:
        """Empty the folder, keeping the lock."""
        for path in list(self.folder.iterdir()):
            if path != self._lock_file:
                remove(path)

    def publish(self, overwrite: bool) -> None:
        """Move the finished output into place and remove the folder."""
        targets = output_files(self.target)
        for target in targets:
            check_replaceable(target, overwrite)
            flush_to_disk(self.folder / target.name)
        # An old header must not describe new data, and a folder cannot be renamed over anything.
        if (len(targets) > 1 or self.output.is_dir() or targets[0].is_dir()) and os.path.lexists(targets[-1]):
            remove(self.folder / ".replaced")
            targets[-1].rename(self.folder / ".replaced")
        for sidecar in stale_sidecars(self.target):
            sidecar.unlink(missing_ok=True)
        # GDAL puts there what a GeoTIFF's own tags cannot hold, such as an unusual CRS.
        if (extra := Path(f"{self.output}.aux.xml")).exists():
            extra.replace(self.target.with_name(extra.name))
        for target in targets:
            (self.folder / target.name).replace(target)
        flush_to_disk(self.target.parent)
        self.discard()

    def discard(self) -> None:
        """Remove the folder and all work in it."""
        if self._lock is None:
            return
        self.clear()
        self._lock_file.unlink(missing_ok=True)
        self._release()
        with suppress(OSError):  # the next job may have moved in already
            self.folder.rmdir()

    def _acquire(self) -> bool:
        """False if the previous owner removed the folder while we were entering it."""
        self.folder.mkdir(exist_ok=True)
        try:
            self._lock = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o666)
            self._take_lock(self._lock)
            return os.path.samestat(os.fstat(self._lock), self._lock_file.stat())
        except FileNotFoundError:
            return False

    def _take_lock(self, handle: int) -> None:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                self._release()
                raise InputError(
                    f"Another job is writing {self.target}. Wait for it, or choose another output."
                ) from error

    def _release(self) -> None:
        if self._lock is not None:
            with suppress(OSError):  # closing alone would leave the lock with any forked child
                fcntl.flock(self._lock, fcntl.LOCK_UN)
            os.close(self._lock)
            self._lock = None


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
