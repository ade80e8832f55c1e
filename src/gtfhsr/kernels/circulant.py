"""Strided stencils: P, D, their adjoints and the smooth lift are all this one gather.

An axis is a table (start, taps): output index i reads source index taps[k, 0] with weight index
taps[k, 1], for k in start[i]:start[i + 1]. The stride and the border rule are in the table.
"""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray


@helper
def _stencil_row(
    source: Array, weights: Array, row_taps: Array, col_start: Array, col_taps: Array, out: Array, add: bool
) -> None:
    cols, bands = out.shape
    for j in range(cols):
        if not add:
            for band in range(bands):
                out[j, band] = 0
        for k in range(col_start[j], col_start[j + 1]):
            col, b = col_taps[k, 0], col_taps[k, 1]
            # Three taps a pass: one tap a pass would be bound by the stores.
            whole = len(row_taps) // 3 * 3
            for n in range(0, whole, 3):
                r0, r1, r2 = row_taps[n, 0], row_taps[n + 1, 0], row_taps[n + 2, 0]
                w0, w1 = weights[row_taps[n, 1], b], weights[row_taps[n + 1, 1], b]
                w2 = weights[row_taps[n + 2, 1], b]
                for band in range(bands):
                    out[j, band] += w0 * source[r0, col, band] + w1 * source[r1, col, band] + w2 * source[r2, col, band]
            for n in range(whole, len(row_taps)):
                r0, w0 = row_taps[n, 0], weights[row_taps[n, 1], b]
                for band in range(bands):
                    out[j, band] += w0 * source[r0, col, band]


@kernel
def stencil(
    source: Array,
    weights: Array,
    row_start: Array,
    row_taps: Array,
    col_start: Array,
    col_taps: Array,
    out: Array,
    add: bool,
) -> None:
    """out[i, j] (+)= Σ weights[a, b] · source[row, col] over (row, a) of i and (col, b) of j."""
    for i in prange(out.shape[0]):
        _stencil_row(source, weights, row_taps[row_start[i] : row_start[i + 1]], col_start, col_taps, out[i], add)
