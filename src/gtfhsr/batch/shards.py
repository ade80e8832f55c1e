"""Which rows each task of a job array runs, and where it puts its summary."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from gtfhsr.errors import InputError, warn


class Shard(NamedTuple):
    """Every `total`-th row, from the `number`-th. Shard 0 is the same as shard `total`."""

    number: int = 1
    total: int = 1

    def has(self, position: int) -> bool:
        """`position` counts the manifest's rows from 1."""
        return position % self.total == self.number % self.total

    def summary(self, manifest: Path) -> Path:
        suffix = f".{self.number}of{self.total}" if self.total > 1 else ""
        return manifest.with_name(f"{manifest.stem}.summary{suffix}.csv")


def earlier_shards(manifest: Path) -> list[Shard]:
    """The shards that have left a summary beside the manifest, the latest last."""
    pattern = re.compile(re.escape(manifest.stem) + r"\.summary(?:\.(\d+)of([1-9]\d*))?\.csv")
    found = [match for path in manifest.absolute().parent.iterdir() if (match := pattern.fullmatch(path.name))]
    found.sort(key=lambda match: manifest.with_name(match[0]).stat().st_mtime_ns)
    return [Shard(*map(int, match.groups("1"))) for match in found]


def check_shard(shard: Shard, manifest: Path) -> None:
    """SLURM_ARRAY_TASK_COUNT counts the tasks of one submission. As N, it gives a resubmitted task other rows."""
    task, count, first, last = (
        os.environ.get(f"SLURM_ARRAY_TASK_{name}", "") for name in ("ID", "COUNT", "MIN", "MAX")
    )
    if (task, count) != (str(shard.number), str(shard.total)):
        return
    remedy = "Write N as a number in the script, not as SLURM_ARRAY_TASK_COUNT."

    # Only the tasks 0 to N - 1, or 1 to N, cover all rows once.
    if first and last and (first, last) not in (("0", str(shard.total - 1)), ("1", count)):
        raise InputError(f"--shard {task}/{count} would run the wrong rows: this is only a part of an array. {remedy}")
    if totals := {earlier.total for earlier in earlier_shards(manifest)} - {1, shard.total}:
        warn(f"{manifest} was run in {max(totals)} shards before, so shard {task}/{count} has other rows. {remedy}")
