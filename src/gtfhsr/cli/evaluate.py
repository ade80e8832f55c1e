"""Score a cube against a reference, or against the two images that it was made from."""

import argparse
import json
import math

from gtfhsr.cli.arguments import READING, SENSORS, add_flags, options_of
from gtfhsr.errors import InputError, collect_warnings, prefix_errors

EXAMPLE = "gtfhsr evaluate fused.tif --reference cube.tif --ratio 4 --figure errors.png"

_LABELS = {
    "psnr": "PSNR, dB",
    "rmse": "RMSE",
    "sam": "SAM, degrees",
    "ssim": "SSIM",
    "ergas": "ERGAS",
    "ratio": "  at the ratio",
    "agreement": "agreement of the pair",
    "hsi_rmse": "RMSE against the HSI",
    "hsi_misfit": "  as a share of the HSI",
    "hsi_sam": "SAM against the HSI, degrees",
    "msi_rmse": "RMSE against the MSI",
    "msi_misfit": "  as a share of the MSI",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", metavar="CUBE")
    parser.add_argument("--reference", metavar="FILE", help="the true cube")
    parser.add_argument("--hsi", metavar="FILE", help="with --msi: how well the cube explains both")
    parser.add_argument("--msi", metavar="FILE", nargs="+")
    parser.add_argument(
        "--ratio", type=float, metavar="N", help="for ERGAS; default: the pair's, else the one in the cube's file"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    parser.add_argument("--figure", metavar="FILE.png", help="draw error maps and spectra; needs --reference")
    parser.add_argument(
        "--axes", metavar="ORDER", help="rcb (rows, columns, bands) or brc, where the reference does not say"
    )
    parser.add_argument("--bands", metavar="LIST", help="as given to gtfhsr fuse, for a cube that has no wavelengths")
    add_flags(parser, *SENSORS, "calibration", *READING, "overwrite")


def run(arguments: argparse.Namespace) -> None:
    from gtfhsr.evaluate.files.assessment import ergas_ratio, explained, matched_cubes
    from gtfhsr.evaluate.report.figures import comparison_png
    from gtfhsr.evaluate.scores import scores
    from gtfhsr.io.read.reading import open_raster
    from gtfhsr.io.write.staging import check_file_target, write_bytes
    from gtfhsr.pipeline.align.opening import open_scene

    if bool(arguments.hsi) != bool(arguments.msi) or not (arguments.reference or arguments.hsi):
        raise InputError(f"There is nothing to hold {arguments.cube} against. Give --reference, or --hsi and --msi.")
    if arguments.ratio is not None and not 0 < arguments.ratio < math.inf:
        raise InputError(f"The ratio is {arguments.ratio:g}. Give the MSI pixels along one HSI pixel, such as 3.")
    if arguments.figure and not arguments.reference:
        raise InputError("--figure draws the errors against a reference. Give --reference too.")
    options, cube = options_of(arguments), open_raster(arguments.cube)
    scene = open_scene(arguments.hsi, arguments.msi, options) if arguments.hsi else None
    pair = (scene.hsi.source, scene.msi.source) if scene else ()
    figures: dict[str, float] = {}
    if arguments.reference:
        reference = open_raster(arguments.reference, arguments.axes)
        if arguments.figure:
            inputs = [file for raster in (cube, reference, *pair) for file in raster.files]
            check_file_target(arguments.figure, inputs, options.overwrite)
        cubes = matched_cubes(reference, cube, options.bands)
        with prefix_errors(cube.name, reference.name), collect_warnings():
            ratio = ergas_ratio(cube, scene) if arguments.ratio is None else arguments.ratio
            figures |= scores(*cubes, 1 if ratio is None else ratio)
        figures |= {"ergas": math.nan} if ratio is None else {"ratio": ratio}
        if arguments.figure:
            write_bytes(arguments.figure, comparison_png(*cubes, reference.bands.wavelengths))
    if scene:
        figures |= explained(cube, scene, options)
    if arguments.json:
        print(json.dumps({name: value if math.isfinite(value) else None for name, value in figures.items()}))
    else:
        print("\n".join(f"{label:30}{figures[name]:.5g}" for name, label in _LABELS.items() if name in figures))
