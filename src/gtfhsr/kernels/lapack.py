"""LAPACK through pointers. Unlike SciPy's wrappers, these let other threads run meanwhile."""

import ctypes

import numpy as np
from scipy.linalg import cholesky_banded, eigh, lapack

from gtfhsr.runtime.internals import lapack_routine

_DPBTRF, _DTBTRS, _DSYEVR = lapack_routine("dpbtrf", 6), lapack_routine("dtbtrs", 11), lapack_routine("dsyevr", 21)
_FEW = 0.25  # the share of the eigenvectors, above which it is quicker to find all


def factor_banded(band: np.ndarray) -> np.ndarray:
    """Cholesky's L of a positive definite A, where A[i + lag, i] is band[i, lag]. It takes the place of `band`."""
    if _DPBTRF is None:
        return cholesky_banded(band.T, lower=True, check_finite=False).T
    band, info = np.ascontiguousarray(band, float), ctypes.c_int()
    size, below, step = (ctypes.byref(ctypes.c_int(n)) for n in (len(band), band.shape[1] - 1, band.shape[1]))
    _DPBTRF(b"L", size, below, band.ctypes, step, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return band


def substitute_banded(factor: np.ndarray, moments: np.ndarray, transposed: bool = False) -> np.ndarray:
    """x (unknowns, n) with L x = moments, or with Lᵀ x = moments, for the L of `factor_banded`."""
    if _DTBTRS is None:
        return lapack.dtbtrs(factor.T, moments, "L", "T" if transposed else "N")[0]
    factor, solution, info = np.ascontiguousarray(factor), np.array(moments, float, order="F"), ctypes.c_int()
    numbers = len(factor), factor.shape[1] - 1, moments.shape[1], factor.shape[1]
    size, below, count, step = (ctypes.byref(ctypes.c_int(n)) for n in numbers)
    shape = b"L", b"T" if transposed else b"N", b"N", size, below, count
    _DTBTRS(*shape, factor.ctypes, step, solution.ctypes, size, ctypes.byref(info))
    return solution


def largest_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the largest eigenvalues of a symmetric matrix, in rising order, and their eigenvectors as columns."""
    size = len(matrix)
    if not 0 < count <= _FEW * size:
        values, vectors = np.linalg.eigh(matrix)
        return values[size - count :], vectors[:, size - count :]
    if _DSYEVR is None:
        return eigh(matrix, subset_by_index=(size - count, size - 1), check_finite=False)

    matrix, values, vectors = np.array(matrix, float, order="F"), np.empty(size), np.empty((size, count), order="F")
    work, whole_work, support = np.empty(64 * size), np.empty(10 * size, np.intc), np.empty(2 * size, np.intc)
    found, info, zero = ctypes.c_int(), ctypes.c_int(), ctypes.byref(ctypes.c_double())
    n, first, room, whole_room = (ctypes.byref(ctypes.c_int(k)) for k in (size, size - count + 1, 64 * size, 10 * size))
    problem = b"V", b"I", b"L", n, matrix.ctypes, n, zero, zero, first, n, zero
    results = ctypes.byref(found), values.ctypes, vectors.ctypes, n, support.ctypes
    _DSYEVR(*problem, *results, work.ctypes, room, whole_work.ctypes, whole_room, ctypes.byref(info))
    if info.value or found.value != count:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values[:count], vectors
