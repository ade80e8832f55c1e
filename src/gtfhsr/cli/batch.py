"""Fuse every row of a manifest.

The manifest is a CSV file with the columns hsi, msi and output, then any option of gtfhsr fuse. Paths are
relative to it. A bad row is named and the others go on. A rerun skips what is done, and --status lists what is not.
"""

import argparse
import re
from pathlib import Path
from typing import Any

from gtfhsr.cli.arguments import RESOURCES, add_flags, options_of
from gtfhsr.cli.console import say

EXAMPLE = "gtfhsr batch scenes.csv --workers 4"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("manifest", type=Path, metavar="MANIFEST.csv")
    parser.add_argument(
        "--shard",
        type=_shard,
        default=(1, 1),
        metavar="I/N",
        help="every N-th row; I from 1 to N, or 0 to N-1. Keep N the same when you resubmit",
    )
    parser.add_argument("--status", action="store_true", help="run nothing; list the rows that are not done")
    parser.add_argument(
        "--summary", type=Path, metavar="FILE.csv", help="default: MANIFEST.summary.csv, or MANIFEST.summary.IofN.csv"
    )
    add_flags(parser, "method", "set", "calibration", "cog", "compress", *RESOURCES, "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> int:
    return _list_unfinished(arguments) if arguments.status else _fuse_rows(arguments)


def _fuse_rows(arguments: argparse.Namespace) -> int:
    from gtfhsr.batch.run import Batch
    from gtfhsr.batch.shards import Shard, check_shard

    def report(row: Any) -> None:
        where = f"{arguments.manifest}, line {row.line}"
        if row.status in ("invalid", "failed"):
            say(f"gtfhsr: error: {where}: {row.message}")
        elif not arguments.quiet and row.status != "pending":
            say(f"{where}: {row.output} {row.status}. {row.message}".strip())
        if row.warnings and row.status == "done":
            say(f"gtfhsr: warning: {where}: {row.warnings}")

    shard = Shard(*arguments.shard)
    batch = Batch(arguments.manifest, options_of(arguments), shard)
    check_shard(shard, arguments.manifest)
    summary = arguments.summary or shard.summary(arguments.manifest)
    batch.check_summary(summary)
    for row in batch.statuses.values():
        report(row)
    batch.run(summary, report)

    outcomes = [row.status for row in batch.statuses.values()]
    if not arguments.quiet:
        counts = ", ".join(f"{outcomes.count(status)} {status}" for status in sorted(set(outcomes)))
        say(f"{counts or 'No rows'}. See {summary}.")
    return 1 if "failed" in outcomes else 2 if "invalid" in outcomes else 0


def _list_unfinished(arguments: argparse.Namespace) -> int:
    from gtfhsr.batch.run import Batch
    from gtfhsr.batch.shards import Shard

    batch = Batch(arguments.manifest, options_of(arguments), Shard(*arguments.shard), redo=False)
    unfinished = batch.unfinished()
    for row in unfinished:
        line = f"line {row.line}: {row.output} {row.status}. {row.message}".strip()
        print("".join(letter if letter.isprintable() else " " for letter in line), flush=True)

    if not arguments.quiet:
        say(f"{len(batch.statuses) - len(unfinished)} of {len(batch.statuses)} rows are done.")
        if shards := batch.shards_to_rerun():
            numbers = ",".join(str(shard.number) for shard in shards)
            say(f"Of {shards[0].total} shards, these have rows left: --array={numbers}")
    return 2 if any(row.status == "invalid" for row in unfinished) else 1 if unfinished else 0


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/([1-9]\d{0,8})", text)
    if not match or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(
            f"{text!r} is no shard. Write I/N with I at most N, as in 3/8. "
            "In a job array, write N as a number, not as SLURM_ARRAY_TASK_COUNT."
        )
    return int(match[1]), int(match[2])
