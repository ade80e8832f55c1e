"""LAPACK through pointers. Unlike SciPy's wrapper, this lets other threads run meanwhile."""

import ctypes

import numpy as np
from scipy.linalg import eigh

from gtfhsr.runtime.internals import lapack_routine

_DSYEVR = lapack_routine("dsyevr", 21)
_FEW = 0.25  # the share of the eigenvectors, above which it is quicker to find all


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
