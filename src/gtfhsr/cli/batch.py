"""Fuse every row of a manifest.

The manifest is a CSV file with the columns hsi, msi and output, then any option of gtfhsr fuse. Paths are
relative to it. A bad row is named and the others go on. A rerun skips what is done.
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
        help="every N-th row; I from 1 to N, or 0 to N-1",
    )
    parser.add_argument("--summary", type=Path, metavar="FILE.csv", help="default: MANIFEST.summary.csv")
    add_flags(parser, "method", "calibration", "cog", "compress", *RESOURCES, "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> int:
    from gtfhsr.batch.run import Batch

    def report(row: Any) -> None:
        where = f"{arguments.manifest}, line {row.line}"
        if row.status in ("invalid", "failed"):
            say(f"gtfhsr: error: {where}: {row.message}")
        elif not arguments.quiet and row.status != "pending":
            say(f"{where}: {row.output} {row.status}. {row.message}".strip())
        if row.warnings and row.status == "done":
            say(f"gtfhsr: warning: {where}: {row.warnings}")

    batch = Batch(arguments.manifest, options_of(arguments), arguments.shard, arguments.summary)
    for row in batch.statuses.values():
        report(row)
    batch.run(report)
    outcomes = [row.status for row in batch.statuses.values()]
    if not arguments.quiet:
        counts = ", ".join(f"{outcomes.count(status)} {status}" for status in sorted(set(outcomes)))
        say(f"{counts or 'No rows'}. See {batch.summary}.")
    return 1 if "failed" in outcomes else 2 if "invalid" in outcomes else 0


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/([1-9]\d{0,8})", text)
    if not match or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is no shard. Write I/N with I at most N, as in 3/8.")
    return int(match[1]), int(match[2])
