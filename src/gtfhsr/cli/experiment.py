"""Compare methods on reference cubes or on a real pair, and write tables and figures.

Each cube is scaled to a maximum of 1, and a pair is simulated from it under each condition, as in the paper.
With --hsi and --msi, that pair is degraded once more, and its HSI is the truth (Wald's protocol). Every method
fuses every pair. If one fails, its row says so, the others go on, and the exit status is 1.
"""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

from gtfhsr.cli.arguments import READING, add_flags, options_of
from gtfhsr.cli.console import Progress, say
from gtfhsr.errors import InputError

EXAMPLE = "gtfhsr experiment pavia.mat --wavelengths 430:860 --srf ikonos --methods bgs mine:fuse -o results"

_PAPER_RATIO = 8
_PAPER_CONDITIONS = ("igk", "agk1", "agk2", "agk3", "agk4", "blind")
_ONLY_FOR_CUBES = ("srf", "snr", "axes", "wavelengths", "crop")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("references", nargs="*", metavar="REFERENCE", help="hyperspectral cubes (default: the demo scene)")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add(
        "--methods",
        nargs="+",
        default=["cubic", "regression", "separable", "paper", "start", "bgs", "guided"],
        metavar="METHOD",
        help="cubic, regression, separable, paper, start, bgs, guided (default: all these), or module:function, "
        "which takes (hsi, msi, psf, srf) and returns the cube",
    )
    add(
        "--conditions",
        nargs="+",
        metavar="NAME",
        help="igk, agk1 to agk4, blind (default: all these), or blind-igk to blind-agk4; blind is blind-agk4. "
        "For a real pair: wald, blind (default: both)",
    )
    add("--ratio", type=int, metavar="N", help="MSI pixels per HSI pixel (default: 8, or a real pair's own)")
    add("--srf", metavar="FILE|SENSOR", help="the MSI's bands (default: the paper's six of Landsat 7)")
    add("--snr", type=float, nargs=2, metavar=("HSI", "MSI"), help="add noise at these ratios, in dB")
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
    add("--tables-only", action="store_true", help="no figures and no sweeps")
    add("--overwrite", action="store_true", help="replace the tables and figures of an earlier run")
    add("--quiet", action="store_true", help="no progress")

    add = parser.add_argument_group("a real pair, in place of reference cubes").add_argument
    add("--hsi", metavar="FILE", help="a hyperspectral image or product, as for gtfhsr fuse")
    add("--msi", metavar="FILE", nargs="+", help="the finer image, or one file for each of its bands")
    add_flags(parser, *READING)

    add = parser.add_argument_group("preparing the cubes").add_argument
    add("--axes", metavar="ORDER", help="the stored order of rows, columns and bands: rcb or brc")
    add("--wavelengths", metavar="FIRST:LAST|FILE", help="in nm, of all the file's bands")
    add(
        "--crop",
        action="append",
        default=[],
        metavar="ROWS,COLS",
        help="a window, as in 0:256,0:256; repeat it to make several scenes",
    )
    add("--drop-bands", metavar="LIST", help="band numbers from 1, as in 1-4,76")
    add("--power", type=float, default=1.0, metavar="P", help="raise the values to this power")


def run(options: argparse.Namespace) -> int:
    from gtfhsr.evaluate.experiment import outputs
    from gtfhsr.evaluate.experiment.contenders import contender
    from gtfhsr.evaluate.experiment.folder import prepare_folder
    from gtfhsr.evaluate.experiment.preparation import Preparation
    from gtfhsr.evaluate.experiment.study import Study
    from gtfhsr.evaluate.experiment.tables import text_table
    from gtfhsr.runtime.extras import require

    preparation = Preparation.parsed(options.crop, options.drop_bands, options.power, options.wavelengths, options.srf)
    if not options.tables_only:
        require("matplotlib.figure", "plot")
    if any(":" in name for name in options.methods):
        sys.path.insert(0, str(Path.cwd()))  # as `python -m` does, and an installed command does not

    with contextlib.redirect_stdout(sys.stderr):  # what a user's method prints is no part of the table
        methods = [contender(name) for name in dict.fromkeys(options.methods)]
        protocol, references = (_real_pair if options.hsi or options.msi else _cubes)(options, preparation)
        inputs = [file for reference in references for file in reference.files]
        inputs += [
            Path(name) for name in (options.wavelengths, *options_of(options).files) if name and Path(name).exists()
        ]
        prepare_folder(options.output, outputs.TABLES + outputs.FIGURES, inputs, options.overwrite)
        folder = options.output.absolute()  # a user's method may change the current folder
        if references[0].origin and not options.quiet:
            say(references[0].origin)
        study = Study(references, preparation, protocol, methods)
        study.compare(Progress("fusions", options.quiet))

    outputs.write_tables(study, folder)
    print(text_table(study.rows), flush=True)
    if not options.tables_only:
        study.sweep(Progress("points of the sweeps", options.quiet))
        outputs.write_figures(study, folder)
    if not options.quiet:
        say(f"Saved the results in {options.output}.")
    if failed := dict.fromkeys(row.method for row in study.rows if row.failure):
        say(f"gtfhsr: error: {', '.join(failed)} failed. The table gives the cause.")
    return 1 if failed else 0


def _cubes(options: argparse.Namespace, preparation: Any) -> tuple[Any, Any]:
    from gtfhsr.evaluate.experiment.protocol import Protocol
    from gtfhsr.evaluate.experiment.references import load_references

    given = [name for name in READING if getattr(options, name.replace("-", "_"), None) is not None]
    if given or not options.product_masks:
        raise InputError(f"--{given[0] if given else 'no-product-masks'} is for a real pair. Give --hsi and --msi.")
    ratio = _PAPER_RATIO if options.ratio is None else options.ratio
    protocol = Protocol(tuple(options.conditions or _PAPER_CONDITIONS), ratio, options.snr, options.seed)
    return protocol, load_references(options.references, preparation, ratio, options.axes)


def _real_pair(options: argparse.Namespace, preparation: Any) -> tuple[Any, Any]:
    from gtfhsr.evaluate.experiment.protocol import WALD, Protocol
    from gtfhsr.evaluate.experiment.real_pairs import pair_references
    from gtfhsr.pipeline.align.opening import open_scene
    from gtfhsr.pipeline.windows import middle_pair

    if not (options.hsi and options.msi) or options.references:
        raise InputError("Give either reference cubes, or a real pair with both --hsi and --msi.")
    if given := [name for name in _ONLY_FOR_CUBES if getattr(options, name)] + ["power"] * (options.power != 1):
        raise InputError(f"--{given[0]} is for pairs that are simulated from a cube. Leave it out with --hsi.")
    scene = open_scene(options.hsi, options.msi, options_of(options))
    ratio = max(scene.ratio) if options.ratio is None else options.ratio
    protocol = Protocol(tuple(options.conditions or WALD), ratio, seed=options.seed, is_wald=True)
    return protocol, pair_references(middle_pair(scene), (scene.hsi.source, scene.msi.source), preparation, ratio)
