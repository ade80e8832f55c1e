"""A new process, from its start to a small result."""

import os
import subprocess
import sys
import tempfile

from .common import SMALL, ratio, seconds, tracked

SMALL_FUSION = """
import numpy as np, gtfhsr
rng = np.random.default_rng(0)
cube, srf = rng.random((32, 32, 4), "f") @ rng.random((4, 20), "f"), np.eye(20)[::5]
hsi, msi = gtfhsr.simulate(cube, gtfhsr.psf.agk(4), srf, 4)
gtfhsr.fuse(hsi, msi, psf=gtfhsr.psf.agk(4), srf=srf, offset=0)
"""
HELP = """
import os, sys, gtfhsr.cli
sys.stdout = open(os.devnull, "w")
gtfhsr.cli.main(["--help"])
"""


def python(code, **environment):
    return lambda: subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)


BASELINE = python("import numba, scipy.linalg")


@tracked("imports of numba and scipy.linalg")
def track_import():
    return ratio(python("from gtfhsr import fuse"), BASELINE, repeats=1)


@tracked("imports of numba and scipy.linalg")
def track_warm_start():
    python(SMALL_FUSION)()
    return ratio(python(SMALL_FUSION), BASELINE, repeats=1)


@tracked("seconds")
def track_first_compile():
    with tempfile.TemporaryDirectory() as empty:
        return seconds(python(SMALL_FUSION, **({} if SMALL else {"GTFHSR_CACHE_DIR": empty})), 1)
