"""LAPACK through pointers. Unlike SciPy's wrappers, this lets other threads run meanwhile."""

import ctypes

import numpy as np
from scipy.linalg import solveh_banded

from gtfhsr.runtime.internals import lapack_routine

_DPBSV = lapack_routine("dpbsv", 9)


def solve_banded(band: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """x (unknowns, n) with A x = moments. A is positive definite, A[i + lag, i] is band[i, lag], and `band` is lost."""
    if _DPBSV is None:
        return solveh_banded(band.T, moments, lower=True, check_finite=False)
    band, solution = np.ascontiguousarray(band, float), np.array(moments, float, order="F")
    unknowns, lags, info = len(band), band.shape[1], ctypes.c_int()
    size, below, count, step = (ctypes.byref(ctypes.c_int(n)) for n in (unknowns, lags - 1, moments.shape[1], lags))
    _DPBSV(b"L", size, below, count, band.ctypes, step, solution.ctypes, size, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return solution
