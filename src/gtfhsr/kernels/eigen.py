"""The two large eigenproblems of Algorithm 1, side by side: LAPACK gains little from threads of its own.

LAPACK is called through pointers, which compiles several seconds faster than `np.linalg.eigh` does.
"""

from typing import Any

import numpy as np
from numba import prange

from gtfhsr.kernels.lapack import routine
from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray


# Passed as arguments: an address that was compiled in could not be cached.
ROUTINES = routine("cython_blas", "dsyrk", 10), routine("cython_lapack", "dsyevd", 11)


@helper
def _vectors(image: Array, axis: int, syrk: Any, syevd: Any, gram: Array) -> int:
    rows, cols, bands = image.shape
    side, others = len(gram), image.size // len(gram)
    # In Fortran's eyes this is the unfolding along the columns, and the transposed one along the rows.
    unfolded = np.empty((rows, bands, cols))
    for i in range(rows):
        for band in range(bands):
            for j in range(cols):
                unfolded[i, band, j] = image[i, j, band]
    work, whole_work = np.empty(1 + 6 * side + 2 * side * side), np.empty(3 + 5 * side, np.int32)
    letters, sizes, scalars = np.empty(3, np.uint8), np.empty(6, np.int32), np.empty(2 + side)
    letters[0], letters[1], letters[2] = ord("L"), ord("N") if axis else ord("T"), ord("V")
    sizes[0], sizes[1], sizes[2] = side, others, side if axis else others
    sizes[3], sizes[4], scalars[0], scalars[1] = len(work), len(whole_work), 1, 0
    lower, n, out = letters.ctypes, sizes.ctypes, gram.ctypes
    k, stride, zero = sizes[1:].ctypes, sizes[2:].ctypes, scalars[1:].ctypes
    syrk(lower, letters[1:].ctypes, n, k, scalars.ctypes, unfolded.ctypes, stride, zero, out, n)
    values, length, whole_length, info = scalars[2:].ctypes, sizes[3:].ctypes, sizes[4:].ctypes, sizes[5:].ctypes
    syevd(letters[2:].ctypes, lower, n, out, n, values, work.ctypes, length, whole_work.ctypes, whole_length, info)
    return sizes[5]


@kernel
def spatial_vectors(image: Array, syrk: Any, syevd: Any, down: Array, across: Array, failures: Array) -> None:
    """The left singular vectors of the image's first two unfoldings, as rows in float64, weakest first."""
    for axis in prange(2):
        failures[axis] = _vectors(image, np.int64(axis), syrk, syevd, across if axis else down)
