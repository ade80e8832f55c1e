"""Compare methods on reference cubes or on a real pair, and write tables and figures.

Each cube is scaled to a maximum of 1, and a pair is simulated from it under each condition, as in the paper.
With --hsi and --msi, that pair is degraded once more, so that its HSI is the truth (Wald's protocol), and is also
scored at its own scale. Every method fuses every pair. If one fails, its row says so, the others go on, and the exit
status is 1. After an interruption, the same command goes on where it stopped.
"""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gtfhsr.cli.arguments import READING, add_flags, options_of
from gtfhsr.cli.console import Progress, say
from gtfhsr.errors import InputError
from gtfhsr.methods.registry import method_names

EXAMPLE = "gtfhsr experiment pavia.mat --wavelengths 430:860 --srf ikonos --methods bgs cstf mine:fuse -o results"

_PAPER_RATIO = 8
_PAPER_CONDITIONS = ("igk", "agk1", "agk2", "agk3", "agk4", "blind")
_METHODS = ("cubic", "regression", "separable", "paper", "start", "bgs", "guided")
_ONLY_FOR_CUBES = ("srf", "snr", "axes", "wavelengths", "crop", "psf", "offset", "boundary")
_PAIRS = "pairs"  # the folder of exported pairs
_PATIENCE = 15  # seconds after which a fusion shows its own steps


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    others = [name for name in method_names() if name not in _METHODS]
    add("references", nargs="*", metavar="REFERENCE", help="hyperspectral cubes (default: the demo scene)")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help=f"{', '.join(_METHODS)} (default: all these), {', '.join(others)}, "
        "or module:function, which takes (hsi, msi, psf, srf) and returns the cube",
    )
    add(
        "--set",
        dest="changes",
        action="append",
        default=[],
        metavar="[METHOD.]NAME=VALUE",
        help="change a setting of one method, or of all that have it, as in device=cuda; may be repeated",
    )
    add(
        "--conditions",
        nargs="+",
        metavar="NAME",
        help="igk, agk1 to agk4, blind (default: all these), box, bicubic, psf, or a blur's name after blind-; "
        "blind is blind-agk4. For a real pair: wald, blind, full (default: all these)",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the noise and of random starts (default: 0)")
    add("--seeds", type=int, default=1, metavar="N", help="repeat with this many seeds, and give the spread")
    add(
        "--scores",
        nargs="+",
        default=[],
        type=str.lower,
        metavar="NAME",
        help="the tables' columns, from psnr, rmse, sam, ssim, ergas, cc, uiqi, q2n, d_lambda, d_s, hqnr, held_out and "
        "seconds (default: all that apply)",
    )
    add("--tables-only", action="store_true", help="no figures and no sweeps")
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    add("--quiet", action="store_true", help="no progress")

    add = parser.add_argument_group("simulating the pairs").add_argument
    add("--ratio", type=int, metavar="N", help="MSI pixels per HSI pixel (default: 8, or a real pair's own)")
    add("--srf", metavar="FILE|SENSOR", help="the MSI's bands (default: the paper's six of Landsat 7)")
    add("--snr", type=float, nargs=2, metavar=("HSI", "MSI"), help="add noise at these ratios, in dB")
    add("--psf", metavar="FILE|SPEC", help="the blur of the conditions psf and blind-psf, as for gtfhsr fuse")
    add(
        "--offset",
        metavar="X",
        help="as for gtfhsr fuse (default: 0; box and bicubic keep the grids' corners together)",
    )
    add(
        "--boundary",
        choices=("reflect", "periodic", "zero"),
        help="what the blur sees beyond the cube (default: periodic; reflect for box and bicubic)",
    )

    add = parser.add_argument_group("other people's programs").add_argument
    add("--export", choices=("mat", "npz"), help=f"write the pairs to FOLDER/{_PAIRS}; without --methods, do only that")
    add(
        "--cubes",
        action="append",
        default=[],
        metavar="NAME=FOLDER",
        help="also score these cubes, each named as its exported pair; may be repeated",
    )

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
    from gtfhsr.evaluate.experiment.output import files
    from gtfhsr.evaluate.experiment.output.folder import prepare_folder
    from gtfhsr.evaluate.experiment.output.tables import tabulate, text_table
    from gtfhsr.methods.protocol import watch_progress

    folder = options.output.absolute()  # a user's method may change the current folder
    with contextlib.redirect_stdout(sys.stderr):  # what a user's method prints is no part of the table
        study = _study(options, folder)
        inputs = [file for reference in study.references for file in reference.files]
        named = (options.wavelengths, *options_of(options).files)
        inputs += [Path(name) for name in named if name and Path(name).exists()]
        if study.methods:
            prepare_folder(options.output, files.TABLES + files.FIGURES, inputs, options.overwrite)
        if options.export:
            pairs = [f"{name}.{options.export}" for name in study.pair_names()]
            prepare_folder(options.output / _PAIRS, pairs, inputs, options.overwrite)
        if not options.quiet:
            for line in filter(None, (study.references[0].origin, study.journal.is_begun and "Resuming.")):
                say(line)
        if study.methods:
            progress, steps = _progress(options.quiet)
            with watch_progress(steps):
                study.compare(progress)

    if study.methods:
        print("\n\n".join(map(text_table, tabulate(study.rows, options.scores))), flush=True)
        if not options.tables_only:
            study.sweep(Progress("points of the sweeps", options.quiet))
        files.write_tables(study, folder, options.scores)
        if not options.tables_only:
            files.write_figures(study, folder)
    if options.export:
        study.export(folder / _PAIRS, f".{options.export}")
    if study.methods:
        study.journal.remove()
    if not options.quiet:
        if calibrated := dict.fromkeys(row.method for row in study.rows if row.estimated):
            say(f"Where not told the PSF or SRF, these got gtfhsr's estimate: {', '.join(calibrated)}.")
        say(f"Saved the {'results' if study.methods else 'pairs'} in {options.output}.")
    if failed := dict.fromkeys(row.method for row in study.rows if row.failure):
        say(f"gtfhsr: error: {', '.join(failed)} failed. The table gives the cause.")
    return 1 if failed else 0


def _study(options: argparse.Namespace, folder: Path) -> Any:
    """Check all that the user gave, and load the scenes."""
    from gtfhsr.evaluate.experiment.contenders import contenders
    from gtfhsr.evaluate.experiment.output.journal import Journal
    from gtfhsr.evaluate.experiment.preparation import Preparation
    from gtfhsr.evaluate.experiment.study import Study
    from gtfhsr.evaluate.experiment.trials import COLUMNS
    from gtfhsr.pipeline import notation
    from gtfhsr.runtime.extras import require

    preparation = Preparation.parsed(options.crop, options.drop_bands, options.power, options.wavelengths, options.srf)
    if unknown := [name for name in options.scores if name not in COLUMNS]:
        raise InputError(f"There is no score {unknown[0]!r}. Choose from {', '.join(COLUMNS)}.")
    try:
        changes = notation.parse_settings(options.changes)
    except notation.Wanted as wanted:
        raise InputError(f"--set is {' '.join(options.changes)!r}. Give {wanted}.") from None
    names = options.methods or (() if options.export else _METHODS)
    if any(":" in name for name in names):
        sys.path.insert(0, str(Path.cwd()))  # as `python -m` does, and an installed command does not
    methods = contenders(names, changes, options.cubes)
    if methods and not options.tables_only:
        require("matplotlib.figure", "plot")

    protocol, references = (_real_pair if options.hsi or options.msi else _cubes)(options, preparation)
    study = Study(references, preparation, protocol, methods, Journal(folder))
    study.check()
    return study


def _progress(quiet: bool) -> tuple[Callable[[int, int], None], Callable[[int, int], None]]:
    """Return what shows the fusions that are done, and what shows the steps of a slow one."""
    fusions, steps, started = Progress("fusions", quiet), Progress("", quiet), 0.0

    def on_fusion(done: int, total: int) -> None:
        nonlocal steps, started
        steps, started = Progress(f"steps of fusion {done + 1}", quiet), time.monotonic()
        fusions(done, total)

    def on_step(done: int, total: int) -> None:
        if time.monotonic() > started + _PATIENCE:
            steps(done, total)

    return on_fusion, on_step


def _cubes(options: argparse.Namespace, preparation: Any) -> tuple[Any, Any]:
    from gtfhsr.evaluate.experiment.protocol import Protocol
    from gtfhsr.evaluate.experiment.references import load_references
    from gtfhsr.io.tables.specs import resolve_psf

    given = [name for name in READING if getattr(options, name.replace("-", "_"), None) is not None]
    if given or not options.product_masks:
        raise InputError(f"--{given[0] if given else 'no-product-masks'} is for a real pair. Give --hsi and --msi.")
    ratio = _PAPER_RATIO if options.ratio is None else options.ratio
    protocol = Protocol(
        tuple(options.conditions or (("psf", "blind") if options.psf else _PAPER_CONDITIONS)),
        ratio,
        options.snr,
        options.seed,
        seed_count=options.seeds,
        psf=resolve_psf(options.psf),
        psf_name=options.psf or "",
        offset=options_of(options).offset,
        boundary=options.boundary,
    )
    return protocol, load_references(options.references, preparation, ratio, options.axes)


def _real_pair(options: argparse.Namespace, preparation: Any) -> tuple[Any, Any]:
    from gtfhsr.evaluate.experiment.protocol import FULL, REAL, Protocol
    from gtfhsr.evaluate.experiment.real_pairs import pair_references
    from gtfhsr.evaluate.windows import middle_pair
    from gtfhsr.pipeline.align.opening import open_scene

    if not (options.hsi and options.msi) or options.references:
        raise InputError("Give either reference cubes, or a real pair with both --hsi and --msi.")
    if given := [name for name in _ONLY_FOR_CUBES if getattr(options, name)] + ["power"] * (options.power != 1):
        raise InputError(f"--{given[0]} is for pairs that are simulated from a cube. Leave it out with --hsi.")
    scene = open_scene(options.hsi, options.msi, options_of(options))
    ratio = max(scene.ratio) if options.ratio is None else options.ratio
    protocol = Protocol(tuple(options.conditions or REAL), ratio, None, options.seed, True, options.seeds)
    references = pair_references(middle_pair(scene), (scene.hsi.source, scene.msi.source), preparation, ratio)
    if references[0].real_scale is None and FULL in (options.conditions or ()):
        raise InputError(
            f"The condition full needs {options.hsi} on the MSI's grid, with a rectangle that has no gap in either "
            "image. Leave that condition out."
        )
    return protocol, references
