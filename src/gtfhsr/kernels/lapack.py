"""BLAS and LAPACK through pointers. Unlike SciPy's wrappers, these let other threads run meanwhile."""

import ctypes
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


def routine(module: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.{module}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


_DPBSV = routine("cython_lapack", "dpbsv", 9)


def solve_banded(band: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """x (unknowns, n) with A x = moments. A is positive definite, A[i + lag, i] is band[i, lag], and `band` is lost."""
    band, solution = np.ascontiguousarray(band, float), np.array(moments, float, order="F")
    unknowns, lags, info = len(band), band.shape[1], ctypes.c_int()
    size, below, count, step = (ctypes.byref(ctypes.c_int(n)) for n in (unknowns, lags - 1, moments.shape[1], lags))
    _DPBSV(b"L", size, below, count, band.ctypes, step, solution.ctypes, size, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return solution
