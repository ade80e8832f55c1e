"""Make a hyperspectral and a multispectral image from a reference cube.

By default the blur is a Gaussian one HSI pixel wide at half maximum, the two grids share their corner,
and the MSI has four broad bands.
"""

import argparse
from pathlib import Path

from gtfhsr.cli.arguments import SENSORS, add_flags, options_of
from gtfhsr.cli.console import say

EXAMPLE = "gtfhsr simulate cube.tif --hsi hsi.tif --msi msi.tif --ratio 4 --psf agk3 --srf sentinel2"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", metavar="REFERENCE")
    parser.add_argument("--hsi", type=Path, required=True, metavar="OUT")
    parser.add_argument("--msi", type=Path, required=True, metavar="OUT")
    parser.add_argument("--ratio", type=int, default=4, metavar="N", help="MSI pixels per HSI pixel; default: 4")
    add_flags(parser, *SENSORS)
    parser.add_argument(
        "--snr", type=float, nargs=2, default=(None, None), metavar=("HSI", "MSI"), help="add noise, in dB"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the noise; default: 0")
    parser.add_argument(
        "--axes", metavar="ORDER", help="rcb (rows, columns, bands) or brc, where the file does not say"
    )
    add_flags(parser, "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    from gtfhsr.evaluate.files.simulation import simulate_files
    from gtfhsr.io.read.reading import open_raster

    reference, outputs = open_raster(arguments.reference, arguments.axes), (arguments.hsi, arguments.msi)
    noise = {"hsi_snr": arguments.snr[0], "msi_snr": arguments.snr[1], "seed": arguments.seed}
    simulate_files(reference, outputs, arguments.ratio, options_of(arguments), **noise)
    if not arguments.quiet:
        say(f"Wrote {arguments.hsi} and {arguments.msi}.")
