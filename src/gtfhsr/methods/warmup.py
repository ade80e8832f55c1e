"""Compile every kernel ahead of use."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from gtfhsr.calibration.estimate import estimate, nominal_blur
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.known import Known
from gtfhsr.io.formats.output.deflate import halved
from gtfhsr.io.storage.encoding import COMPILED_TYPES
from gtfhsr.kernels.banded import BandedCholesky
from gtfhsr.kernels.neighbourhoods import shrink_to_local_mean, summarise_spectra
from gtfhsr.kernels.planes.huffman import deflate
from gtfhsr.kernels.planes.transposition import transpose
from gtfhsr.methods.bgs.method import Bgs
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.guided.method import Guided, GuidedSettings
from gtfhsr.methods.solve import solve
from gtfhsr.ops.images.filters import resampled
from gtfhsr.runtime.jit import KERNELS, try_threads
from gtfhsr.runtime.limits import cpu_limit
from gtfhsr.runtime.threads import thread_budget


def warm_up(progress: Callable[[int, int], None]) -> None:
    """Compiling uses one core, so each precision gets a process of its own."""
    precisions = np.float32, np.float64
    progress(0, len(precisions))
    with ProcessPoolExecutor(min(cpu_limit().amount, len(precisions)), multiprocessing.get_context("spawn")) as pool:
        for done, _ in enumerate(pool.map(_compile, precisions), 1):
            progress(done, len(precisions))


def _compile(dtype: type) -> None:
    """Tiny fusions compile just the signatures that real ones use."""
    rng = np.random.default_rng(0)
    pair = Pair.of(rng.random((4, 4, 6)).astype(dtype), rng.random((8, 8, 2)))
    blur = nominal_blur(pair, (2, 2), 0, "reflect")
    with thread_budget():
        calibration = estimate(pair, blur, Known(blur.psf, np.ones((2, 6)), (0, 0))).calibration
        for method in Bgs(), Guided(GuidedSettings(uncertainty=True)):
            solve(method, pair, blur, calibration)
        shrink_to_local_mean(pair.msi, np.eye(2), np.zeros(2), np.eye(2), 1)
        summarise_spectra(pair.hsi)
        resampled(pair.hsi, np.zeros((1, 1, 2)))
        if dtype == np.float64:
            BandedCholesky(np.ones((1, 1)), np.zeros((1, 1), int)).substitute(np.ones((1, 1)))
        else:
            _compile_for_files(pair.hsi)
    try_threads()
    for kernel in KERNELS:
        kernel.compile_for_threads()


def _compile_for_files(image: np.ndarray) -> None:
    for stored in COMPILED_TYPES:
        transpose(np.zeros((1, 1, 1), stored), np.empty((1, 1, 1), np.float32))
    for written in np.float32, np.int16:
        planes = np.empty((image.shape[2], *image.shape[:2]), written)
        Factored(image, np.eye(image.shape[2])).render(planes)
        halved(planes)
    deflate(np.zeros((1, 1), np.uint8))
