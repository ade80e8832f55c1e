"""Write an image, or a part of it, in another format.

It expands a .vrt of factors, and it turns any cube into one. The image is never in memory whole.
"""

import argparse

from gtfhsr.cli.arguments import add_flags, options_of
from gtfhsr.cli.console import Progress, say

EXAMPLE = "gtfhsr convert fused.vrt -o swir.hdr --bands 2000-2400nm"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", metavar="CUBE", nargs="+", help="any image or product, or one file for each band")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help=".tif, .vrt, .hdr, .mat, .npy, .nc or .zarr"
    )
    parser.add_argument("--bands", metavar="LIST", help="only these bands, as in 1-40,60 or 2000-2400nm")
    edges = "LEFT", "BOTTOM", "RIGHT", "TOP"
    parser.add_argument("--bounds", type=float, nargs=4, metavar=edges, help="only this area, in the image's CRS")
    parser.add_argument("--area", metavar="FILE", help="only the box around a GeoJSON, GeoPackage or shapefile")
    parser.add_argument("--axes", dest="hsi_axes", metavar="ORDER", help="rcb, brc or rbc, where a file does not say")
    parser.add_argument(
        "--nodata", dest="hsi_nodata", type=float, metavar="X", help="a stored value that means no data"
    )
    add_flags(parser, "dtype", "scale", "cog", "compress", "threads", "overwrite", "quiet")


def run(arguments: argparse.Namespace) -> None:
    from gtfhsr.pipeline.convert import convert

    shape = convert(arguments.cube, arguments.output, options_of(arguments), Progress("blocks", arguments.quiet))
    if not arguments.quiet:
        say(f"Wrote {arguments.output}, {' × '.join(map(str, shape))}.")
