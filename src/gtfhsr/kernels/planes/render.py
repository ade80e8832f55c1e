"""The last pass over the cube: from component scores to bands, kept above zero, in the file's layout and type."""

from typing import Any

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer, prefetch
from gtfhsr.runtime.jit import Thread, helper, kernel, per_thread, share

Array = np.ndarray

_PIXELS_PER_TASK = 256  # with some 200 bands, these stay in the second-level cache
_BANDS_AHEAD, _CACHE_LINE = 2, 64
_INT16_MAX, _INT16_NODATA = 32767, -32768


@helper
def _floored(value: float, knee: float) -> float:
    """Below the knee, a hyperbola that joins smoothly and never reaches zero. Exact zeros are fill, and stay."""
    return knee * knee / (knee + knee - value) if value < knee and value != 0 else value


@kernel
def floor_bands(thread: Thread, pixels: Array, knees: Array) -> None:
    """Keep (pixels, bands) above zero, in place. A band whose knee is NaN is left alone."""
    for i in share(thread, len(pixels)):
        pixel, is_low = pixels[i], np.int32(0)
        for band in range(len(knees)):  # few pixels need bending, and the others are only read
            is_low = np.int32(is_low | (pixel[band] < knees[band]))
        for band in range(len(knees) if is_low else 0):
            pixel[band] = _floored(pixel[band], knees[band])


@helper
def _store_carefully(values: Any, count: int, knee: float, line: Any, as_int16: bool) -> int:
    """Store the floored values, and count those beyond int16."""
    beyond = 0
    if as_int16:
        for i in range(count):
            value = np.rint(_floored(values[i], knee))
            beyond += abs(value) > _INT16_MAX
            within = np.minimum(np.maximum(value, np.float32(-_INT16_MAX)), np.float32(_INT16_MAX))
            line[i] = np.int32(within if value == value else np.float32(_INT16_NODATA))
    else:
        for i in range(count):
            line[i] = _floored(values[i], knee)
    return beyond


@kernel
def _render(
    thread: Thread, scores: Array, loadings: Array, knees: Array, out: Array, clipped: Array, scratch: Array
) -> None:
    own, (bands, components) = pointer(scratch[thread[0]]), loadings.shape
    block = moved(own, SCRATCH_BYTES // scratch.itemsize)
    for task in share(thread, len(clipped)):
        first = task * _PIXELS_PER_TASK
        start, down, across = matrix_of(scores[first:])
        count, beyond = np.minimum(_PIXELS_PER_TASK, len(scores) - first), 0
        product = block, np.int64(_PIXELS_PER_TASK), across
        multiply(matrix_of(loadings), (start, across, down), product, (bands, components, count), np.bool_(0), own)
        for band in range(bands):
            values, knee, line = moved(block, band * _PIXELS_PER_TASK), knees[band], pointer(out[band, first:])
            # The planes are too far apart for the CPU to foresee.
            for i in range(0, count, _CACHE_LINE // out.itemsize):
                prefetch(line, _BANDS_AHEAD * out.shape[1] + i)

            # Few values need bending or clipping, so they are only counted at first.
            unusual = np.int32(0)
            if out.itemsize == 2:
                for i in range(count):
                    value = np.rint(values[i])
                    within = abs(value) <= np.float32(_INT16_MAX)
                    line[i] = np.int32(value if within else np.float32(_INT16_NODATA))
                    unusual = np.int32(unusual | (values[i] < knee) | (not within))
            else:
                for i in range(count):
                    line[i] = values[i]
                    unusual = np.int32(unusual | (values[i] < knee))
            if unusual:
                beyond += _store_carefully(values, count, knee, line, out.itemsize == 2)
        clipped[task] = beyond


def render_planes(scores: Array, loadings: Array, knees: Array, out: Array) -> int:
    """out (bands, pixels) = loadings · scoresᵀ, floored, and rounded if it is int16. Counts the values beyond that."""
    scratch = per_thread(SCRATCH_BYTES // scores.itemsize + len(loadings) * _PIXELS_PER_TASK, scores.dtype)
    clipped = np.empty(-(-len(scores) // _PIXELS_PER_TASK), np.int64)
    _render(scores, loadings, knees, out, clipped, scratch, threads=len(scratch))
    return int(clipped.sum())
