"""Outputs are built beside their target and renamed, so that nothing half-written stands at its name."""

import os
import secrets
import shutil
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from gtfhsr.errors import InputError
from gtfhsr.io.storage.disk import descriptor, flush_to_disk
from gtfhsr.io.write import styles
from gtfhsr.io.write.locks import FolderLock
from gtfhsr.io.write.space import Space, check_space, wrap_disk_errors
from gtfhsr.io.write.targets import check_header_is_free, check_paths, check_replaceable, output_files, stale_sidecars

_UNLINKS_AT_ONCE = 16
_SMALL_FILE = Space(2**16, 2**16)  # its size is not known beforehand, but a full disk can be


def check_file_target(path: str | Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Raise InputError unless a report or a table may be written at `path`."""
    check_paths([Path(path)], inputs, overwrite)
    check_space(Path(path), _SMALL_FILE)


def write_bytes(path: str | Path, data: bytes) -> None:
    beside = Path(path).with_name(f".gtfhsr-{secrets.token_hex(8)}.partial")
    try:
        with wrap_disk_errors(Path(path), Space(len(data), len(data))):
            beside.write_bytes(data)
            flush_to_disk(beside)
            beside.replace(path)
    finally:
        beside.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "replace"))


def work_folder(path: Path) -> Path:
    """Named after the header, if there is one, so that a.hdr, a.img and a.bsq share it and its lock."""
    return path.with_name(f".{output_files(path)[-1].name}.partial")


class Staging:
    """A locked work folder beside an output. It stays, for a later run, unless published or discarded."""

    def __init__(self, path: str | Path) -> None:
        self.target = Path(path).absolute()
        self.folder = work_folder(self.target)
        self.output = self.folder / self.target.name
        self._lock = FolderLock(self.folder)

    def __enter__(self) -> Self:
        if self.folder.is_symlink() or self.folder.is_file():
            raise InputError(f"{self.folder} is in the way of the work folder for {self.target}. Remove it.")
        self._acquire(self._lock)
        try:
            self._adopt(self.target.with_name(f".{self.target.name}.partial"))
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def clear(self) -> None:
        """Empty the folder, keeping the lock."""
        self._lock.claim.check()
        for path in list(self.folder.iterdir()):
            if path != self._lock.path:
                remove(path)

    def check(self, overwrite: bool) -> None:
        """Make the finished output durable, and raise unless it is still this job's and may be put in place."""
        self._lock.claim.check()
        check_header_is_free(self.target)
        for target in output_files(self.target):
            check_replaceable(target, overwrite)
            flush_to_disk(self.folder / target.name)
        self._lock.claim.check()

    def withdraw(self) -> None:
        """Take an earlier output from its name. It lies in the work folder until that is removed."""
        if os.path.lexists(header := output_files(self.target)[-1]):
            remove(self.folder / ".replaced")
            header.rename(self.folder / ".replaced")
            flush_to_disk(self.target.parent)

    def publish(self, overwrite: bool) -> None:
        """Move the finished output into place and remove the folder."""
        self.check(overwrite)
        targets = output_files(self.target)
        # An old header must not describe new data, and a folder cannot be renamed over anything.
        if len(targets) > 1 or self.output.is_dir() or targets[0].is_dir():
            self.withdraw()
        styles.publish_style(self.output, self.target)
        for sidecar in stale_sidecars(self.target):
            sidecar.unlink(missing_ok=True)
        # GDAL puts there what a format's own tags cannot hold, such as an unusual CRS.
        if (extra := Path(f"{self.folder / targets[0].name}.aux.xml")).exists():
            extra.replace(self.target.with_name(extra.name))
        for target in targets:
            (self.folder / target.name).replace(target)
        flush_to_disk(self.target.parent)
        self.discard()

    def discard(self) -> None:
        """Remove the folder and all work in it."""
        if self._lock.is_held:
            self.clear()
            self._lock.remove()

    def _acquire(self, lock: FolderLock) -> None:
        if not lock.acquire():
            raise InputError(f"Another job is writing {self.target}. Wait for it, or choose another output.")

    def _adopt(self, earlier: Path) -> None:
        """Release 0.1 named the folder of an ENVI output after its data file, if that was the name given."""
        if earlier.is_symlink() or not earlier.is_dir() or earlier.samefile(self.folder):
            return
        self._acquire(lock := FolderLock(earlier))
        try:
            if work := [path for path in earlier.iterdir() if path != lock.path]:
                self.clear()
            for path in work:
                path.rename(self.folder / path.name)
        finally:
            lock.remove()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        if path.suffix == ".pieces" and shutil.rmtree.avoids_symlink_attacks:
            _unlink_side_by_side(path)
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _unlink_side_by_side(folder: Path) -> None:
    """Freeing a large file waits for the disk or for a server. What fails here is left to `rmtree`."""
    flags = os.O_RDONLY | os.O_NOFOLLOW
    with suppress(OSError), descriptor(folder, flags) as handle, ThreadPoolExecutor(_UNLINKS_AT_ONCE) as pool:
        list(pool.map(partial(os.unlink, dir_fd=handle), os.listdir(handle)))  # noqa: PTH208
