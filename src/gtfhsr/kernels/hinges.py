"""Hinge features |x · direction − knot|, a few pixels at a time, so that they stay in the cache."""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share

Array = np.ndarray

_PIXELS_PER_TASK = 240


@kernel
def _hinge(
    thread: Thread, pixels: Array, directions: Array, knots: Array, weights: Array, out: Array, scratch: Array
) -> None:
    own, count, weighted = pointer(scratch[thread[0]]), len(knots), len(weights) > 0
    for task in share(thread, (len(pixels) + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        first, last = task * _PIXELS_PER_TASK, (task + 1) * _PIXELS_PER_TASK
        block, target = pixels[first:last], matrix_of(out[first:last])
        hinged = (moved(own, SCRATCH_BYTES // out.itemsize), count, target[2]) if weighted else target
        multiply(matrix_of(block), matrix_of(directions), hinged, (len(block), block.shape[1], count), np.bool_(0), own)
        for i in range(len(block)):
            line = moved(hinged[0], i * count)
            for h in range(count):
                line[h] = abs(line[h] - knots[h])
        if weighted:
            multiply(hinged, matrix_of(weights), target, (len(block), count, out.shape[1]), np.bool_(0), own)


def hinge(pixels: Array, directions: Array, knots: Array, weights: Array, out: Array) -> None:
    """out = |pixels · directions − knots| · weights. Empty weights are left out."""
    if not (directions.size and out.size):
        out[:] = 0
        return
    scratch = per_thread(SCRATCH_BYTES // out.itemsize + _PIXELS_PER_TASK * len(knots), out.dtype)
    _hinge(pixels, directions, knots, weights, out, scratch, threads=len(scratch))
