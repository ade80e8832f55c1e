"""Fuse a hyperspectral image with a finer one.

Whatever is not given of the blur, the shift and the responses is estimated from the pair. Large scenes
stream through in tiles, and an interrupted run carries on when the same command is given again.
"""

import argparse

from gtfhsr.cli.arguments import EVERY_FLAG, add_flags, add_pair, options_of
from gtfhsr.cli.console import Progress, say
from gtfhsr.runtime.process import importing

EXAMPLE = "gtfhsr fuse enmap.tif sentinel2.tif -o fused.tif --report fused.html"


def configure(parser: argparse.ArgumentParser) -> None:
    add_pair(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help=".tif, .vrt, .hdr, .mat, .npy, .nc or .zarr"
    )
    add_flags(parser, *EVERY_FLAG, "quiet")


def run(arguments: argparse.Namespace) -> None:
    with importing():
        from gtfhsr.evaluate.jobs import run_job
    from gtfhsr.methods.protocol import watch_progress

    options, progress = options_of(arguments), Progress("tiles", arguments.quiet)
    with watch_progress(Progress("steps", arguments.quiet)):
        outcome = run_job(arguments.hsi, arguments.msi, arguments.output, options, progress)
    if not arguments.quiet:
        resumed = f" {outcome.resumed} of {outcome.tiles} tiles came from an earlier run." if outcome.resumed else ""
        found = f" Found and corrected: {'; '.join(outcome.corrections)}." if outcome.corrections else ""
        shape = " × ".join(map(str, outcome.shape))
        say(f"Wrote {arguments.output}, {shape}. The images' agreement is {outcome.agreement:.4f}.{found}{resumed}")
