"""Time the kernels and a whole job at each thread count, and say how to run on this node.

The job's files go to the temporary folder. Set TMPDIR to the disk that your cubes go to.
"""

import argparse
import json

from gtfhsr.cli.console import Progress

EXAMPLE = "gtfhsr bench --quick"
_MOST_THREADS = 1024


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a smaller job and three thread counts: under a minute")
    parser.add_argument(
        "--threads", type=_counts, metavar="N,N,...", help="the thread counts (default: powers of two, and all cores)"
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON, in seconds and bytes")


def run(arguments: argparse.Namespace) -> None:
    from gtfhsr.evaluate.bench.node import measure_node
    from gtfhsr.evaluate.bench.text import report_lines

    report = measure_node(arguments.threads, arguments.quick, Progress("thread counts", quiet=False))
    print(json.dumps(report, indent=2) if arguments.json else "\n".join(report_lines(report)))


def _counts(text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and len(part) < 9 and 1 <= int(part) <= _MOST_THREADS for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of whole numbers from 1 to {_MOST_THREADS}, as in 1,2,4")
    return list(map(int, parts))
