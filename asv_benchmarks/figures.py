"""Measure every table of docs/performance.md, in about twenty minutes and 8 GB of disk.

python asv_benchmarks/figures.py [--write] [--folder FOLDER] [TABLE ...]

It prints the tables, and with --write also puts them into the page. Run nothing else meanwhile.
"""

import argparse
import functools
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
from benchmarks import fusion as fusions
from benchmarks import kernels, startup
from benchmarks.common import ROOT, SMALL, fusion, generated_scene, one_unit, seconds
from benchmarks.processes import fuse_command, gil_share, timed
from benchmarks.satellite import write_satellite_pair

import gtfhsr
from gtfhsr.evaluate.bench.operators import CASES, best_seconds, time_operators
from gtfhsr.runtime.info import describe

PAGE = ROOT / "docs" / "performance.md"
SIDE, BANDS = (192, 40) if SMALL else (1536, 218)
TILE, ROUNDS, THREADS = 512, 5, (1, 2, 16, 64)


@functools.cache
def unit():
    """One for the whole run, so that its jobs compare. The best of many, since the host's load only adds time."""
    return min(seconds(one_unit, 1) for _ in range(1 if SMALL else 20))


def best(function, repeats):
    return min(function() for _ in range(1 if SMALL else repeats))


COSTS = "", "Seconds", "Units", "CPU seconds", "Peak memory"


def cells(cost):
    return f"{cost.seconds:.1f}", f"{cost.seconds / unit():.0f}", f"{cost.cpu:.1f}", f"{cost.peak / 1e6:.0f} MB"


def machine(folder):
    facts = describe()
    yield "CPU", "Cores", "Numba", "BLAS", "One unit"
    yield (
        facts["CPU"],
        facts["thread budget"].split()[0],
        facts["numba"],
        facts["BLAS"].split(";")[0],
        f"{unit():.3f} s",
    )


@functools.cache
def satellite_files(folder):
    (folder := folder / "satellite").mkdir()
    write_satellite_pair(folder, SIDE, BANDS)
    return folder


def jpeg_2000_bands(folder):
    """The MSI as Sentinel-2 delivers it: a lossless file for each band."""
    with rasterio.open(folder / "msi.tif") as msi:
        layout = {"crs": msi.crs, "transform": msi.transform, "dtype": "int16", "reversible": "YES", "quality": 100}
        for index in msi.indexes:
            with rasterio.open(folder / f"band{index}.jp2", "w", "JP2OpenJPEG", *msi.shape, 1, **layout) as file:
                file.write(msi.read([index]))
        return [f"band{index}.jp2" for index in msi.indexes]


def satellite(folder):
    folder, vrt = satellite_files(folder), {"output": "out.vrt"}
    dd = ["dd", "if=/dev/zero", "of=out.tif", f"bs={4 * SIDE**2}", f"count={BANDS}", "conv=fsync", "status=none"]
    commands = {
        "Only writing the cube's bytes, with `dd`": dd,
        "`gtfhsr fuse` to `.vrt`": fuse_command(**vrt),
        "to `.vrt`, on one thread": fuse_command("--threads", 1, **vrt),
        "to `.vrt`, from JPEG 2000 bands": fuse_command(pair=("hsi.tif", *jpeg_2000_bands(folder)), **vrt),
        "to `.vrt`, with `--report`": fuse_command("--report", "out.html", **vrt),
        "to `.nc`": fuse_command(output="out.nc"),
        "to `.tif`": fuse_command(),
        "to `.tif`, with `--cog`": fuse_command("--cog"),
        "with `--method guided`": fuse_command("--method", "guided"),
        "with a displaced HSI": fuse_command(pair=("displaced.tif", "msi.tif")),
        "displaced, with 20 m bands and other light": fuse_command(pair=("displaced.tif", "troubled.tif")),
        "with a panchromatic band and `--dtype int16`": fuse_command("--dtype", "int16", pair=("hsi.tif", "pan.tif")),
    }
    gdal = "gdal_pansharpen.py pan.tif hsi.tif out.tif -q -threads ALL_CPUS -co TILED=YES -co INTERLEAVE=BAND"
    yield COSTS
    # In rounds, so that a busy minute of the host spoils no row.
    rounds = [[timed(folder, command) for command in commands.values()] for _ in range(1 if SMALL else ROUNDS)]
    for name, costs in zip(commands, zip(*rounds)):
        yield name, *cells(min(costs))
    if shutil.which("gdal_pansharpen.py"):
        cost = best(lambda: timed(folder, ["sh", "-c", f"{gdal} && sync out.tif"]), 2)
        yield "The same by `gdal_pansharpen`", *cells(cost)


@functools.cache
def whole_scene(folder):
    """The satellite scene, mirrored to four times its area: its costs on each of THREADS."""
    (target := folder / "whole").mkdir()
    for name in "hsi.tif", "msi.tif":
        with rasterio.open(satellite_files(folder) / name) as file:
            image, profile = np.pad(file.read(), ((0, 0), (0, file.height), (0, file.width)), "symmetric"), file.profile
        with rasterio.open(target / name, "w", **profile | {"height": image.shape[1], "width": image.shape[2]}) as file:
            file.write(image)

    def cost_on(count):
        crowded = {"NUMBA_NUM_THREADS": count, "OMP_WAIT_POLICY": "passive"} if count > os.cpu_count() else {}
        return timed(target, fuse_command("--threads", count, "--max-memory", "8GB", output="out.vrt"), **crowded)

    rounds = [list(map(cost_on, THREADS)) for _ in range(1 if SMALL else ROUNDS)]
    return [min(costs)._replace(before_tiles=min(cost.before_tiles for cost in costs)) for costs in zip(*rounds)]


def threads(folder):
    yield "Threads", *COSTS[1:], "Seconds before the first tile"
    for count, cost in zip(THREADS, whole_scene(folder)):
        yield str(count), *cells(cost), f"{cost.before_tiles:.1f}"


def scaling(folder):
    """Amdahl's law. Tiles overlap only as far as the GIL lets them."""
    if not shutil.which("py-spy"):
        yield ("This table needs py-spy.",)
        return
    one, two, *_ = whole_scene(folder)
    serial = float(np.clip(2 * two.before_tiles - one.before_tiles, 0, two.before_tiles))
    gil = gil_share(satellite_files(folder), fuse_command("--quiet", "--threads", 1))
    tiles, counts = one.seconds - one.before_tiles, (4, 8, 16, 32, 64)
    times = [serial + (one.before_tiles - serial) / min(n, 4) + tiles * max(1 / n, gil) for n in counts]
    yield "Serial share, measured", "GIL share, measured", *(f"{n} cores" for n in counts)
    yield f"{serial / one.seconds:.1%}", f"{gil:.1%}", *(f"{one.seconds / time:.1f} ×" for time in times)


def write_pair(folder, side, bands, ratio, msi_bands):
    """One mirrored patch, repeated."""
    cube, wavelengths = generated_scene(40 * ratio, 40 * ratio, bands)
    cube = np.pad(cube, ((0, 40 * ratio), (0, 40 * ratio), (0, 0)), "symmetric")
    psf = gtfhsr.psf.gaussian((0.5 * ratio, 0.3 * ratio), angle=30)
    srf = gtfhsr.srf.landsat(wavelengths)[:msi_bands]
    pair = gtfhsr.simulate(cube, psf, srf, ratio, offset=ratio // 2, boundary="periodic", hsi_snr=45, msi_snr=45)
    for name, image, size in zip(("hsi", "msi"), pair, (side // ratio, side)):
        extra = size - len(image)
        gtfhsr.write(folder / f"{name}.tif", np.pad(image, ((0, extra), (0, extra), (0, 0)), "wrap"), overwrite=True)


def large(folder):
    side, limit = 1280 if SMALL else 2560, ("--max-memory", "1GB")
    write_pair(folder, side, 16 if SMALL else 50, 8, 4)
    yield COSTS
    yield f"{side}² × 50, ratio 8, `--max-memory 1GB`", *cells(timed(folder, fuse_command(*limit)))
    timed(folder, fuse_command(*limit), kill_at=round(0.6 * (side / TILE) ** 2))
    yield "finishing it after a kill at 60 %", *cells(timed(folder, fuse_command(*limit)))
    for n in (2,) if SMALL else (1, 2):
        yield (
            f"`--workers {n} --threads {n}`, no limit",
            *cells(timed(folder, fuse_command("--workers", n, "--threads", n))),
        )
    if not SMALL:
        write_pair(folder, 2 * side, 50, 8, 4)
        yield f"{2 * side}² × 50, `--max-memory 1GB`", *cells(timed(folder, fuse_command(*limit)))


def seams(folder):
    """The error beside the seams of 512-pixel tiles, against that of the untiled cube on the same pixels."""
    side = 576 if SMALL else 1024
    cube, wavelengths = generated_scene(side, side, 16 if SMALL else 50)
    psf = gtfhsr.psf.gaussian((4, 2.4), angle=30)
    hsi, msi = gtfhsr.simulate(
        cube, psf, gtfhsr.srf.from_gaussians(wavelengths, [480, 560, 660, 830], 140), 8, offset=4
    )
    for name, image in ("hsi", hsi), ("msi", msi):
        np.save(folder / f"{name}.npy", image)
    near = (np.arange(side) + 4) % 512 < 8
    near[:4] = near[-4:] = False
    on_seam = near[:, None] | near
    yield "", "PSNR in tiles, against whole", "Error on the seams, in times the whole cube's"
    for method in ("bgs",) if SMALL else ("bgs", "guided"):
        with mock.patch("gtfhsr.pipeline.run.budget._WHOLE_SIDE", 512):
            gtfhsr.fuse_files(*(folder / f"{n}.npy" for n in ("hsi", "msi", "out")), method=method, overwrite=True)
        cubes = np.load(folder / "out.npy"), gtfhsr.fuse(hsi, msi, method=method).cube
        tiled, whole = (gtfhsr.metrics.psnr(cube, fused) for fused in cubes)
        errors = [np.sqrt(np.mean((fused[on_seam] - cube[on_seam]) ** 2)) for fused in cubes]
        yield f"`{method}`", f"{tiled - whole:+.2f} dB", f"{errors[0] / errors[1]:.2f}"


def paper_size(folder):
    cases = {
        "`bgs`, isotropic PSF": {"psf": "igk"},
        "`bgs`, AGK4": {},
        "`bgs`, AGK4, blind": {"blind": True},
        "`bgs`, AGK4, float64": {"dtype": "float64"},
        "`guided`, AGK4": {"method": "guided"},
        "`paper`, isotropic PSF": {"psf": "igk", "method": "paper"},
        "`paper`, AGK4": {"method": "paper"},
    }
    yield "", "Units", "Peak memory, in cubes"
    for name, case in cases.items():
        run = fusion(pines=True, **case)
        time = best(functools.partial(seconds, run, 1), 4 if "paper" in name else 15)
        yield name, f"{time / unit():.1f}", f"{fusions.peak_memory(run):.2f}"


def growth(folder):
    sides = (64,) if SMALL else (128, 256, 512, 1024)
    yield "", *(f"{side}²" for side in sides)
    for method in "bgs", "guided":
        yield f"`{method}`", *(f"{seconds(fusion(side=side, method=method), 3) / unit():.1f}" for side in sides)


def operator_times():
    """For each operator: our seconds, the three libraries' or NaN, and the two bounds."""
    within = 0 if SMALL else 0.1
    for name, times in time_operators(within)["kernels"].items():
        others = [library(name, CASES[name]().arguments) for library in (kernels.with_tensorly, kernels.with_pylops)]
        theirs = [best_seconds(other, within) if other else np.nan for other in others]
        yield times["seconds"], times["numpy"], *theirs, times["arithmetic"], times["memory"]


def operators(folder):
    yield "", "ms", "NumPy or SciPy", "TensorLy", "PyLops", "Arithmetic bound", "Memory bound"
    rounds = [list(operator_times()) for _ in range(1 if SMALL else 2 * ROUNDS)]
    for name, (ours, *rest) in zip(CASES, np.min(rounds, 0)):
        yield name, f"{1e3 * ours:.2f}", *("" if np.isnan(time) else f"{time / ours:.2f}" for time in rest)


def start(folder):
    cache = {} if SMALL else {"GTFHSR_CACHE_DIR": str(folder / "cache")}
    small = startup.python(startup.SMALL_FUSION, **cache)
    yield "A new process", "Seconds"
    yield "`gtfhsr --help`", f"{seconds(startup.python(startup.HELP), 3):.1f}"
    yield "`import numba, scipy.linalg`", f"{seconds(startup.BASELINE, 3):.1f}"
    yield "The very first fusion, which compiles", f"{seconds(small, 1):.1f}"
    yield "The same small fusion afterwards", f"{seconds(small, 3):.1f}"


TABLES = machine, satellite, threads, scaling, large, seams, paper_size, growth, operators, start


def markdown(header, *rows):
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---|" + "--:|" * (len(header) - 1), *lines[1:]])


def main():
    tables = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=f"of {', '.join(tables)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the tables into the page")
    parser.add_argument("--folder", help="for the scenes (default: the temporary folder)")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(tables):
        parser.error(f"There is no table {min(unknown)}.")
    warnings.simplefilter("ignore", gtfhsr.FusionWarning)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        timed(folder, [sys.executable, "-m", "gtfhsr", "warmup", "--quiet"])
        for name in arguments.names or tables:
            text, page = markdown(*tables[name](Path(folder))), PAGE.read_text()
            print(f"\n{name}\n{text}", flush=True)
            place = re.search(rf"<!-- measured: {name} -->\n\n((?:\|.*\n)+)", page)
            if place is None:
                sys.exit(f"{PAGE} has no place for the table {name}.")
            if arguments.write:
                PAGE.write_text(f"{page[: place.start(1)]}{text}\n{page[place.end(1) :]}")


if __name__ == "__main__":
    main()
