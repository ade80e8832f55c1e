"""Hinge features |x · direction − knot|, a few pixels at a time, so that they stay in the cache."""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, TILE_ROWS, matrix_of, multiply, multiply_tiles
from gtfhsr.kernels.vectors import VECTOR_BYTES, lanes_of, moved, pointer
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share

Array = np.ndarray

_PIXELS_PER_TASK = 120


@kernel
def _hinge(thread: Thread, pixels: Array, directions: Array, knots: Array, out: Array, scratch: Array) -> None:
    own, count, shifts = pointer(scratch[thread[0]]), out.shape[1], pointer(knots)
    for task in share(thread, (len(pixels) + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        first, last = task * _PIXELS_PER_TASK, (task + 1) * _PIXELS_PER_TASK
        block, target = pixels[first:last], matrix_of(out[first:last])
        multiply(matrix_of(block), matrix_of(directions), target, (len(block), block.shape[1], count), np.bool_(0), own)
        values = target[0]
        for n in range(len(block) * count):
            values[n] = abs(values[n] - shifts[n])


@kernel
def _sum_hinges(thread: Thread, pixels: Array, planes: Array, weights: Array, out: Array, scratch: Array) -> None:
    """A vector holds one value of several pixels, so that no lane is idle however few the bands and the sums are."""
    bands, sums, hinged = pixels.shape[1], out.shape[1], pointer(scratch[thread[0]])
    lanes, zero = lanes_of(hinged), np.int64(0)
    turned, totals = moved(hinged, len(planes) * lanes), moved(hinged, (len(planes) + bands + 1) * lanes)
    for n in range((bands + 1) * lanes):
        turned[n] = 1
    for task in share(thread, (len(pixels) - 1) // lanes + 1):
        source, target = pointer(pixels[task * lanes]), pointer(out[task * lanes])
        count = np.minimum(lanes, len(pixels) - task * lanes)
        for band in range(bands):
            for n in range(lanes):  # of a fixed length, which compiles to little
                turned[band * lanes + n] = source[np.minimum(n, count - 1) * bands + band]

        multiply_tiles(matrix_of(planes), len(planes), bands + 1, (turned, lanes), (hinged, lanes), zero)
        for n in range(len(planes) * lanes):
            hinged[n] = abs(hinged[n])
        multiply_tiles(matrix_of(weights), len(weights), len(planes), (hinged, lanes), (totals, lanes), zero)

        for k in range(sums):
            for n in range(lanes):
                if n < count:
                    target[n * sums + k] = totals[k * lanes + n]


def hinge(pixels: Array, directions: Array, knots: Array, weights: Array, out: Array) -> None:
    """out = |pixels · directions − knots| · weights. Empty weights are left out."""
    if not (directions.size and out.size):
        out[:] = 0
    elif not len(weights):
        scratch = per_thread(SCRATCH_BYTES // out.itemsize, out.dtype)
        _hinge(pixels, directions, np.tile(knots, _PIXELS_PER_TASK), out, scratch, threads=len(scratch))
    else:
        planes, weights = _whole_tiles(np.vstack([directions, -knots]).T), _whole_tiles(_whole_tiles(weights).T)
        vectors = len(planes) + planes.shape[1] + len(weights)
        scratch = per_thread(vectors * VECTOR_BYTES // out.itemsize, out.dtype)
        _sum_hinges(pixels, planes, weights, out, scratch, threads=len(scratch))


def _whole_tiles(matrix: Array) -> Array:
    return np.ascontiguousarray(np.pad(matrix, ((0, -len(matrix) % TILE_ROWS), (0, 0))))
