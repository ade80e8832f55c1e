"""`fuse`, from the call to the full cube."""

import functools
import sys
import tracemalloc

import gtfhsr

from .common import (
    BANDS,
    PSFS,
    RATIO,
    ROOT,
    SIDE,
    SMALL,
    few,
    fusion,
    indian_pines,
    one_unit,
    ratio,
    scene,
    seconds,
    tracked,
    units,
)

CASES = {
    "bgs igk": {"psf": "igk"},
    "bgs agk4": {},
    "bgs igk pines": {"psf": "igk", "pines": True},
    "bgs agk4 pines": {"pines": True},
    "bgs agk4 float64": {"dtype": "float64"},
    "bgs agk4 blind": {"blind": True},
    "guided agk4": {"method": "guided"},
    "paper igk": {"psf": "igk", "method": "paper"},
    "paper agk4": {"method": "paper"},
    "paper agk4 pines": {"method": "paper", "pines": True},
}


@tracked("seconds")
def track_unit():
    return seconds(one_unit, 15)


def peak_memory(run):
    """Beyond the inputs, in outputs."""
    tracemalloc.start()
    cube = run().cube
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / cube.nbytes


class PaperSize:
    params, param_names = list(CASES), ["case"]

    def setup(self, case):
        self.run = fusion(**CASES[case])

    @tracked("units")
    def track_time(self, case):
        return units(self.run, **({"rounds": 3, "repeats": 1} if "paper" in case else {"rounds": 7}))

    @tracked("outputs")
    def track_peak_memory(self, case):
        return peak_memory(self.run)

    @tracked("dB")
    def track_psnr(self, case):
        return gtfhsr.metrics.psnr((indian_pines() if "pines" in case else scene())[0], self.run().cube)


class Threads:
    params, param_names = ["bgs igk", "bgs agk4", "guided agk4", "paper agk4"], ["case"]

    @tracked("two threads / one")
    def track_time(self, case):
        two, one = (fusion(**CASES[case], threads=threads) for threads in (2, 1))
        return ratio(two, one, **({"rounds": 3, "repeats": 1} if "paper" in case else {"rounds": 9}))


class Growth:
    params, param_names = few("bgs", "guided"), ["method"]

    @tracked("units")
    def track_side(self, method, side):
        return units(fusion(side=side, method=method), rounds=3, repeats=1 + 512 // side)

    @tracked("units")
    def track_bands(self, method, bands):
        return units(fusion(bands=bands, method=method), rounds=3)

    track_side.params, track_side.param_names = [params, [64] if SMALL else [128, 256, 512, 1024]], ["method", "side"]
    track_bands.params, track_bands.param_names = [params, few(31, 162, 400)], ["method", "bands"]


class KroneckerRank:
    params, param_names = few(1, 3, 6, 9), ["rank"]

    @tracked("units")
    def track_time(self, rank):
        return units(fusion(settings=gtfhsr.BgsSettings(kronecker_rank=rank)), rounds=3)


class Literal:
    """The dense transcription of Algorithm 2 that the tests use as their oracle, in NumPy on all cores."""

    params, param_names = list(PSFS), ["psf"]

    @tracked("units per iteration")
    def track_time(self, psf):
        sys.path.insert(0, str(ROOT / "tests"))
        import naive

        cube, srf = scene()
        hsi, msi = gtfhsr.simulate(cube.astype(float), PSFS[psf], srf, RATIO, boundary="periodic")
        terms = gtfhsr.Degradation(PSFS[psf], (SIDE, SIDE), RATIO, boundary="periodic").kronecker_terms()
        factors = [naive.leading(msi, 0, SIDE), naive.leading(msi, 1, SIDE), naive.leading(hsi, 2, min(12, BANDS))]
        two_iterations = functools.partial(naive.bgs_coding, hsi, msi, terms, srf, factors, iterations=2)
        return units(two_iterations, rounds=1, repeats=1) / 2
