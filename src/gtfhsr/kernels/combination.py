"""Spectra as the sum of two mode-3 products and another image, formed in one pass over the memory."""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share

Array = np.ndarray

_VALUES_PER_TASK = 16384  # of the result, which stay in the second-level cache while they are added up
_MOST_PIXELS_PER_TASK = 384


@kernel
def _combine(
    thread: Thread, one: Array, other: Array, matrix: Array, base: Array, lines: Array, out: Array, scratch: Array
) -> None:
    (pixels, bands), own = out.shape, pointer(scratch[thread[0]])
    count, scales, shifts = lines.shape[1] // bands, pointer(lines[0]), pointer(lines[1])
    for task in share(thread, (pixels - 1) // count + 1):
        first = task * count
        rows, target = np.minimum(count, pixels - first), pointer(out[first])
        if not len(base):
            for n in range(rows * bands):
                target[n] = shifts[n]
        elif base.ctypes.data == out.ctypes.data:  # a loop of its own, or it would not be vectorised
            for n in range(rows * bands):
                target[n] = target[n] * scales[n] + shifts[n]
        else:
            source = pointer(base[first])
            for n in range(rows * bands):
                target[n] = source[n] * scales[n] + shifts[n]
        for part in range(2):
            image, skipped = (one, 0) if part == 0 else (other, one.shape[1])
            if image.shape[1]:
                start, down, across = matrix_of(image)
                left, sizes = (moved(start, first * down), down, across), (rows, image.shape[1], bands)
                multiply(left, matrix_of(matrix[skipped:]), matrix_of(out[first:]), sizes, np.bool_(1), own)


def combine(
    one: Array, other: Array, matrix: Array, bias: Array | float, base: Array, scales: Array | float, out: Array
) -> None:
    """out = [one, other] · matrix + bias + base · scales, for arrays (pixels, ...) of one type in C order.

    `other` and `base` may be empty, and `base` may be `out` itself.
    """
    bands, scratch = out.shape[1], per_thread(SCRATCH_BYTES // out.itemsize, out.dtype)
    lines = np.empty((2, min(max(_VALUES_PER_TASK // bands, 1), _MOST_PIXELS_PER_TASK), bands), out.dtype)
    lines[0], lines[1] = scales, bias
    _combine(one, other, matrix, base, lines.reshape(2, -1), out, scratch, threads=len(scratch))
