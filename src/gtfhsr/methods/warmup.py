"""Compile every kernel ahead of use."""

from collections.abc import Callable

import numpy as np

from gtfhsr.calibrate.estimate import Known, estimate, nominal_blur
from gtfhsr.methods.settings import BgsSettings, GuidedSettings
from gtfhsr.methods.solve import solve
from gtfhsr.model.pair import Pair
from gtfhsr.runtime.jit import KERNELS
from gtfhsr.runtime.threads import thread_budget


def warm_up(progress: Callable[[int, int], None]) -> None:
    """Tiny fusions compile just the signatures that real ones use. The serial twins then get the same."""
    rng, steps = np.random.default_rng(0), 4 + len(KERNELS)
    with thread_budget():
        for step, (dtype, settings) in enumerate(
            (d, s) for d in (np.float32, np.float64) for s in (BgsSettings(), GuidedSettings())
        ):
            progress(step, steps)
            pair = Pair.of(rng.random((4, 4, 6)).astype(dtype), rng.random((8, 8, 2)))
            blur = nominal_blur(pair, (2, 2), 0, "reflect")
            solve(pair, blur, estimate(pair, blur, Known(blur.psf, np.ones((2, 6)), (0, 0)))[0], settings)
        for step, kernel in enumerate(KERNELS, 5):
            kernel.compile_both()
            progress(step, steps)
