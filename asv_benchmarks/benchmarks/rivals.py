"""The published methods, from the call to the full cube."""

import time

import gtfhsr
from gtfhsr.methods.rivals import RIVALS

from .common import PSFS, SMALL, scene, tracked

SIDE, BANDS, RATIO = (32, 40, 4) if SMALL else (96, 162, 4)  # as the public scenes that they are usually run on
NETWORKS = ("zsl", "sure")  # whose time is PyTorch's


class Rivals:
    params, param_names = [name for name in RIVALS if name not in NETWORKS], ["method"]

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
