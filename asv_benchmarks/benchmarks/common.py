"""The inputs of the benchmarks, and timing by ratios."""

import functools
import os
import runpy
import statistics
import time
from pathlib import Path

import numpy as np

import gtfhsr

SMALL = bool(os.environ.get("GTFHSR_BENCH_SMALL"))
SIDE, BANDS, RATIO = (64, 40, 8) if SMALL else (256, 162, 8)
PSFS = {"igk": gtfhsr.psf.igk(), "agk4": gtfhsr.psf.agk(4)}
ROOT = Path(__file__).parents[2]
# From this checkout, so that every commit that is measured gets the same scenes.
generated_scene = runpy.run_path(str(ROOT / "src/gtfhsr/evaluate/landscape.py"))["generated_scene"]
_BLAS_SPIN_SECONDS = 0.15  # for which OpenBLAS's threads keep a core busy after a product


def few(*values):
    return list(values[:1] if SMALL else values)


@functools.cache
def scene(side=SIDE, bands=BANDS):
    """Larger scenes are mirrored copies of one, which are far quicker to make."""
    cube, wavelengths = generated_scene(min(side, 256), min(side, 256), bands)
    extra = side - len(cube)
    return np.pad(cube, ((0, extra), (0, extra), (0, 0)), "symmetric"), gtfhsr.srf.landsat(wavelengths)


@functools.cache
def indian_pines():
    """AVIRIS's real scene, which TensorLy ships, mirrored to the paper's size."""
    from tensorly.datasets import load_indian_pines

    cube = np.asarray(load_indian_pines().tensor[:SIDE, :SIDE, :BANDS], np.float32)
    cube = np.pad(cube / cube.max(), [(0, SIDE - len(cube))] * 2 + [(0, 0)], "symmetric")
    return np.ascontiguousarray(cube), gtfhsr.srf.landsat(np.linspace(400, 2450, BANDS))


def fusion(psf="agk4", side=SIDE, bands=BANDS, dtype="float32", blind=False, pines=False, **options):
    """The paper's experiment as a function of no arguments, already compiled."""
    cube, srf = indian_pines() if pines else scene(side, bands)
    hsi, msi = gtfhsr.simulate(cube.astype(dtype, copy=False), PSFS[psf], srf, RATIO, boundary="periodic")
    known = {} if blind else {"psf": PSFS[psf], "srf": srf, "offset": 0}
    run = functools.partial(gtfhsr.fuse, hsi, msi, boundary="periodic", **known, **options)
    run(callback=lambda _: True)
    return run


def seconds(function, repeats=5):
    times = []
    for _ in range(1 if SMALL else repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def ratio(numerator, denominator, rounds=5, repeats=3):
    """The median ratio of two times. They are taken in turns, so that the machine's moods cancel."""
    ratios = []
    for _ in range(1 if SMALL else rounds):
        pair = []
        for function in numerator, denominator:
            time.sleep(0 if SMALL else _BLAS_SPIN_SECONDS)
            pair.append(seconds(function, repeats))
        ratios.append(pair[0] / pair[1])
    return statistics.median(ratios)


@functools.cache
def _square():
    return np.random.default_rng(0).random((256 if SMALL else 2048,) * 2, np.float32)


def one_unit():
    """The unit of time: a 2048 × 2048 float32 matrix product on all cores."""
    _square() @ _square()


def units(function, **how):
    return ratio(function, one_unit, **how)


def tracked(unit):
    """Mark a `track_` benchmark. For all but PSNR, less is better."""

    def mark(function):
        function.unit, function.timeout = unit, 600
        return function

    return mark
