"""Fuse a sample scene, print the scores and save a picture.

The scene is Indian Pines with the extra `demo`, and a generated one without. It is blurred, subsampled and
seen through Landsat's bands, so that the fused cube can be held against the truth.
"""

import argparse
from pathlib import Path

from gtfhsr.cli.console import say

EXAMPLE = "gtfhsr demo -o gtfhsr-demo"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default="gtfhsr-demo", metavar="FOLDER", help="default: %(default)s"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a demo.png that is not the demo's")


def run(options: argparse.Namespace) -> None:
    from gtfhsr.evaluate.experiment.demo.picture import PICTURE, demo_png, is_demo_picture
    from gtfhsr.evaluate.experiment.demo.run import demo_reference, run_demo
    from gtfhsr.evaluate.experiment.output.folder import prepare_folder
    from gtfhsr.io.write.staging import write_bytes

    target = options.output / PICTURE
    prepare_folder(options.output, [PICTURE], (), options.overwrite or is_demo_picture(target))
    reference = demo_reference()
    say(reference.origin)
    say("Fusing. The first run compiles the kernels, which the times leave out.")
    demo = run_demo(reference)
    print(demo.table(), flush=True)
    picture, note = demo_png(demo)
    write_bytes(target, picture)
    say(f"Saved {target}. {note}".strip())
