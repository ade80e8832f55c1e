"""The files in which finished tiles wait, where an output's bytes have no fixed place."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO, ClassVar, Self

from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import Sink


@dataclass
class PieceSink(Sink):
    """Its pieces lie in a folder beside it. Each appears whole, so any number of machines may add to them."""

    unsynced: PerProcess[set[Path]] = field(default_factory=partial(PerProcess, set))
    distributed: ClassVar[bool] = True

    @property
    def folder(self) -> Path:
        return self.path.with_name(f"{self.path.name}.pieces")

    @classmethod
    def create(cls, path: Path, layout: Layout) -> None:
        shutil.rmtree(folder := cls(path, layout).folder, ignore_errors=True)
        folder.mkdir()

    @classmethod
    def reopen(cls, path: Path, layout: Layout) -> Self:
        (sink := cls(path, layout)).folder.stat()
        return sink

    @contextmanager
    def _new_piece(self, *key: int) -> Iterator[BinaryIO]:
        """Open a piece for writing. A worker may repeat a finished one, which must stay whole meanwhile."""
        beside = self.folder / f"{secrets.token_hex(8)}.partial"
        try:
            with beside.open("wb") as file:
                yield file
            self.unsynced.get().add(beside.replace(self.folder / "_".join(map(str, key))))
        finally:
            beside.unlink(missing_ok=True)

    def _pieces(self) -> dict[tuple[int, ...], Path]:
        """Find the pieces, in the order of their keys."""
        names = [name for name in os.listdir(self.folder) if name.replace("_", "").isdecimal()]  # noqa: PTH208
        return dict(sorted((tuple(map(int, name.split("_"))), self.folder / name) for name in names))

    def sync(self) -> None:
        """Make durable the pieces that this process has added."""
        self.guard()
        unsynced = self.unsynced.get()
        for piece in list(unsynced):
            unsynced.discard(piece)
            flush_to_disk(piece)
        flush_to_disk(self.folder)

    def _incomplete(self) -> OSError:
        return OSError(f"Finished tiles are missing from {self.folder.parent}. Remove that folder, and run again.")
