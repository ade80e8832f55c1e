"""The files in which finished tiles wait, where an output's bytes have no fixed place."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO, Self

from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.storage.disk import flush_to_disk


@dataclass(frozen=True)
class Pieces:
    """A folder beside an unfinished output. Each piece appears whole, so any number of machines may add to it."""

    output: Path
    unsynced: PerProcess[set[Path]] = field(default_factory=partial(PerProcess, set))

    @property
    def folder(self) -> Path:
        return self.output.with_name(f"{self.output.name}.pieces")

    @classmethod
    def create(cls, output: Path, _: object = None) -> None:
        cls(output).folder.mkdir()

    @classmethod
    def reopen(cls, output: Path) -> Self:
        (pieces := cls(output)).folder.stat()
        return pieces

    @contextmanager
    def add(self, *key: int) -> Iterator[BinaryIO]:
        """Open a piece for writing. A worker may repeat a finished one, which must stay whole meanwhile."""
        beside = self.folder / f"{secrets.token_hex(8)}.partial"
        try:
            with beside.open("wb") as file:
                yield file
            self.unsynced.get().add(beside.replace(self.folder / "_".join(map(str, key))))
        finally:
            beside.unlink(missing_ok=True)

    def listed(self) -> dict[tuple[int, ...], Path]:
        """Find the pieces, in the order of their keys."""
        names = [name for name in os.listdir(self.folder) if name.replace("_", "").isdecimal()]  # noqa: PTH208
        return dict(sorted((tuple(map(int, name.split("_"))), self.folder / name) for name in names))

    def sync(self) -> None:
        """Make durable the pieces that this process has added."""
        unsynced = self.unsynced.get()
        for piece in list(unsynced):
            unsynced.discard(piece)
            flush_to_disk(piece)
        flush_to_disk(self.folder)

    def incomplete(self) -> OSError:
        return OSError(f"Finished tiles are missing from {self.folder.parent}. Remove that folder, and run again.")
