"""Spectra as the sum of two mode-3 products and another image, formed in one pass over the memory."""

from typing import Any

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import VECTOR_BYTES, lanes_of, load, moved, pointer, store
from gtfhsr.runtime.jit import Thread, helper, kernel, per_thread, share

Array = np.ndarray

_VALUES_PER_TASK = 16384  # of the result or the factor, which stay in the second-level cache while they are added up
_MOST_PIXELS_PER_TASK = 192


@helper
def _copy_spectrum(image: Array, pixel: int, target: Any) -> None:
    """Up to a vector beyond the spectrum is overwritten too."""
    bands, lanes, band = image.shape[1], lanes_of(target), np.int64(0)
    source, by_vectors = moved(pointer(image), pixel * bands), (pixel + 1) * bands + lanes <= image.size
    while band < bands:
        if by_vectors:
            store(target, band, load(source, band))
            band += lanes
        else:
            target[band] = source[band]
            band += 1


@kernel
def _combine(
    thread: Thread, one: Array, other: Array, matrix: Array, base: Array, scales: Array, out: Array, scratch: Array
) -> None:
    (pixels, bands), depth, own = out.shape, len(matrix), pointer(scratch[thread[0]])
    count, stacked, factors = len(scales), moved(own, SCRATCH_BYTES // scratch.itemsize), pointer(scales)
    for task in share(thread, (pixels - 1) // count + 1):
        first = task * count
        rows, target = np.minimum(count, pixels - first), pointer(out[first])
        if scales.size and base.ctypes.data == out.ctypes.data:  # a loop of its own, or it would not be vectorised
            for n in range(rows * bands):
                target[n] *= factors[n]
        elif scales.size:
            source = pointer(base[first])
            for n in range(rows * bands):
                target[n] = source[n] * factors[n]

        # Side by side, the images and a constant make one product. Two short ones would take half as long again.
        for i in range(rows):
            _copy_spectrum(one, first + i, moved(stacked, i * depth))
            _copy_spectrum(other, first + i, moved(stacked, i * depth + one.shape[1]))
            stacked[(i + 1) * depth - 1] = 1
        left, sizes = (stacked, depth, np.int64(1)), (rows, depth, bands)
        multiply(left, matrix_of(matrix), matrix_of(out[first:]), sizes, len(base) > 0, own)


def combine(
    one: Array, other: Array, matrix: Array, bias: Array | float, base: Array, scales: Array | None, out: Array
) -> None:
    """out = [one, other] · matrix + bias + base · scales, for arrays (pixels, ...) of one type in C order.

    `other` and `base` may be empty, and `base` may be `out` itself.
    """
    (depth, bands), dtype = matrix.shape, out.dtype
    count = min(max(_VALUES_PER_TASK // max(bands, depth), 1), _MOST_PIXELS_PER_TASK)
    with_bias = np.empty((depth + 1, bands), dtype)
    with_bias[:-1], with_bias[-1] = matrix, bias

    # The scales are repeated for a task's pixels, and left out where there is nothing to scale or to copy.
    is_ready = not len(base) or (base is out and scales is None)
    repeated = np.empty((count, 0 if is_ready else bands), dtype)
    repeated[:] = 1 if is_ready or scales is None else scales
    scratch = per_thread((SCRATCH_BYTES + VECTOR_BYTES) // out.itemsize + count * len(with_bias), dtype)
    _combine(one, other, with_bias, base, repeated, out, scratch, threads=len(scratch))
