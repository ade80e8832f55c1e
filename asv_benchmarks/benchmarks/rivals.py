"""The published methods, from the call to the full cube."""

import time

import gtfhsr

from .common import PSFS, SMALL, scene, tracked
from .kernels import find

SIDE, BANDS, RATIO = (32, 40, 4) if SMALL else (96, 162, 4)  # as the public scenes that they are usually run on
METHODS = ["hysure", "ltmr", "lrta", "stereo", "blind-stereo", "cstf", "fstrd", "cnmf", "gsa", "glp-hs", "fuse", "sfim"]


class Rivals:
    """All but the two networks, whose time is PyTorch's."""

    params, param_names = METHODS, ["method"]

    def setup(self, method):
        find("methods.rivals:RIVALS")

    @tracked("seconds")
    def track_cpu_time(self, method):
        cube, srf = scene(SIDE, BANDS)
        known = {"psf": PSFS["igk"], "srf": srf, "offset": 0, "boundary": "periodic"}
        pair, times = gtfhsr.simulate(cube, ratio=RATIO, **known), []
        for _ in range(1 if SMALL else 3):  # the first also loads the kernels
            started = time.process_time()
            gtfhsr.fuse(*pair, method=method, threads=1, **known)
            times.append(time.process_time() - started)
        return min(times)
