"""Whole scenes through the gtfhsr command: a satellite scene beside GDAL and the bare disk; then peak memory,
growth, resuming, workers (at 4096²) and seams.

python asv_benchmarks/large_scenes.py [--satellite | --houston] [FOLDER]

It needs about 16 GB of disk in FOLDER, or 21 GB with --houston, which runs only 10000 × 10000 × 48.
"""

import argparse
import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
from benchmarks.common import SMALL, one_unit, seconds
from benchmarks.satellite import write_satellite_pair

import gtfhsr
from gtfhsr.evaluate.landscape import generated_scene

SIDE = 1280 if SMALL else 2560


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


def run(folder, *flags, pair=("hsi.tif", "msi.tif"), kill_at=None):
    return timed(folder, [sys.executable, "-m", "gtfhsr", "fuse", *pair, "-o", "out.tif", "--quiet", *flags], kill_at)


def timed(folder, command, kill_at=None):
    """Seconds, and the peak resident bytes of the whole process tree."""
    os.sync()
    started, peak, log = time.perf_counter(), 0, folder / ".out.tif.partial" / "done.log"
    process = psutil.Popen(command, cwd=folder)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        if kill_at and log.exists() and log.read_text().count("done") >= kill_at:
            process.kill()
        time.sleep(0.05)
    elapsed = time.perf_counter() - started
    if not kill_at:
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        (folder / "out.tif").unlink()
    return elapsed, peak


@functools.cache
def unit():
    """One for the whole run, so that its jobs compare. The best of many, since the host's load only adds time."""
    return min(seconds(one_unit, 1) for _ in range(1 if SMALL else 20))


def show(name, elapsed, peak):
    print(f"{name:46}{elapsed:7.1f} s {elapsed / unit():7.0f} units {peak / 1e6:6.0f} MB", flush=True)
    return elapsed


def satellite(folder):
    """A 30 m spectrometer with ten bands of 10 m, blind. Each time is the better of two."""
    side, bands = (192, 40) if SMALL else (1536, 218)
    write_satellite_pair(folder, side, bands)
    dd = ["dd", "if=/dev/zero", "of=out.tif", f"bs={4 * side**2}", f"count={bands}", "conv=fsync", "status=none"]
    gdal = "gdal_pansharpen.py pan.tif hsi.tif out.tif -q -threads ALL_CPUS -co TILED=YES -co INTERLEAVE=BAND"
    jobs = {
        "writing as many bytes": lambda: timed(folder, dd),
        f"{side}² × {bands}, ratio 3, bgs": lambda: run(folder),
        "on one thread": lambda: run(folder, "--threads", "1"),
        "with guided": lambda: run(folder, "--method", "guided"),
        "displaced": lambda: run(folder, pair=("displaced.tif", "msi.tif")),
        "displaced, with 20 m bands and other light": lambda: run(folder, pair=("displaced.tif", "troubled.tif")),
        "with a panchromatic band, int16": lambda: run(folder, "--dtype", "int16", pair=("hsi.tif", "pan.tif")),
    }
    if shutil.which("gdal_pansharpen.py"):
        jobs["the same by gdal_pansharpen"] = lambda: timed(folder, ["sh", "-c", f"{gdal} && sync out.tif"])
    for name, job in jobs.items():
        show(name, *min(job() for _ in range(1 if SMALL else 2)))
    write_satellite_pair(folder, 2 * side, bands)
    show("bgs on four times the area", *run(folder))


def streaming(folder):
    write_pair(folder, SIDE, 50, 8, 4)
    limit = "--max-memory", "1GB"
    run(folder, *limit)  # compiles, if need be
    full = show(f"{SIDE}² × 50, ratio 8, 1GB", *run(folder, *limit))
    run(folder, *limit, kill_at=round(0.6 * (SIDE / 512) ** 2))
    print(f"{'finishing after a kill at 60 %':46}{run(folder, *limit)[0] / full:7.2f} of a full run")
    if not SMALL:
        show("the same with guided", *run(folder, *limit, "--method", "guided"))
        write_pair(folder, 8192, 50, 8, 4)
        show("8192² × 50, ten times the area, 1GB", *run(folder, *limit))
        write_pair(folder, 4096, 50, 8, 4)
    times = [show(f"on {n} one-thread workers", *run(folder, "--workers", n, "--threads", n)) for n in "12"]
    print(f"{'two workers against one':46}{times[0] / times[1]:7.2f} times faster")


def seams(folder):
    """The error beside the seams of 512-pixel tiles, against that of the untiled cube on the same pixels."""
    side = 1088 if SMALL else 1536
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
    for method in ("bgs",) if SMALL else ("bgs", "guided"):
        gtfhsr.fuse_files(folder / "hsi.npy", folder / "msi.npy", folder / "out.npy", method=method, overwrite=True)
        cubes = np.load(folder / "out.npy"), gtfhsr.fuse(hsi, msi, method=method).cube
        tiled, whole = (gtfhsr.metrics.psnr(cube, fused) for fused in cubes)
        errors = [np.sqrt(np.mean((fused[on_seam] - cube[on_seam]) ** 2)) for fused in cubes]
        print(f"{method}: PSNR with tiles {tiled - whole:+.2f} dB, error on seams {errors[0] / errors[1]:.2f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--satellite", action="store_true")
    parser.add_argument("--houston", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gtfhsr.FusionWarning)
    print(f"{'one unit':46}{unit():7.3f} s")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        if arguments.houston:
            write_pair(folder, 10000, 48, 20, 3)
            show("10000² × 48, ratio 20, 2GB", *run(folder, "--max-memory", "2GB"))
            return
        satellite(folder)
        if not arguments.satellite:
            streaming(folder)
            seams(folder)


if __name__ == "__main__":
    main()
