"""Estimate the shift, blur, responses and noise of a pair, for reuse on others."""

import argparse
from pathlib import Path

from gtfhsr.cli.arguments import READING, SENSORS, add_flags, add_pair, options_of
from gtfhsr.cli.console import say

EXAMPLE = "gtfhsr calibrate enmap.tif sentinel2.tif --srf sentinel2 -o sensors.json"


def configure(parser: argparse.ArgumentParser) -> None:
    add_pair(parser)
    parser.add_argument("-o", "--output", required=True, metavar="FILE.json", help="for gtfhsr fuse --calibration")
    add_flags(parser, *SENSORS, *READING, "bounds", "area", "threads", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    from gtfhsr.io.write.staging import check_file_target
    from gtfhsr.pipeline.align.opening import open_scene
    from gtfhsr.pipeline.driver import calibrate_scene
    from gtfhsr.pipeline.subset import choose
    from gtfhsr.runtime.threads import thread_budget

    options = options_of(arguments)
    scene, _ = choose(open_scene(arguments.hsi, arguments.msi, options), options)
    hsi, msi = scene.hsi.source, scene.msi.source
    check_file_target(arguments.output, [*hsi.files, *msi.files, *map(Path, options.files)], options.overwrite)
    with thread_budget(options.threads):
        calibration = calibrate_scene(scene, options)
    calibration.save(arguments.output, options.overwrite)
    if not arguments.quiet:
        rows, cols = calibration.shift
        say(
            f"Wrote {arguments.output}. The images' agreement is {calibration.agreement:.4f}, and the HSI is "
            f"shifted by {rows:+.2f} rows and {cols:+.2f} columns of the MSI."
        )
