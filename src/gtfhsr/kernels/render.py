"""The last pass over the cube: from component scores to bands, kept above zero, in the file's layout and type."""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray

_PIXELS_PER_TASK = 256  # with some 200 bands, these stay in the second-level cache
_INT16_MAX, _INT16_NODATA = 32767, -32768


@helper
def _floored(value: float, knee: float) -> float:
    """Below the knee, a hyperbola that joins smoothly and never reaches zero. Exact zeros are fill, and stay."""
    return knee * knee / (knee + knee - value) if value < knee and value != 0 else value


@helper
def _floor_pixels(pixels: Array, knees: Array) -> None:
    for i in range(len(pixels)):
        for band in range(len(knees)):
            pixels[i, band] = _floored(pixels[i, band], knees[band])


@kernel
def floor_bands(pixels: Array, knees: Array) -> None:
    """Keep (pixels, bands) above zero, in place. A band whose knee is NaN is left alone."""
    for task in prange((pixels.shape[0] + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        _floor_pixels(pixels[task * _PIXELS_PER_TASK : (task + 1) * _PIXELS_PER_TASK], knees)


@helper
def _render_pixels(scores: Array, loadings: Array, knees: Array, first: int, floats: Array, steps: Array) -> int:
    block = np.dot(loadings, scores[first : first + _PIXELS_PER_TASK].T)
    count, clipped = block.shape[1], 0
    for band in range(len(block)):
        values, knee = block[band], knees[band]
        if len(floats):
            line = floats[band, first : first + count]
            for i in range(count):
                line[i] = _floored(values[i], knee)
        else:
            stored = steps[band, first : first + count]
            for i in range(count):
                value = np.rint(_floored(values[i], knee))
                clipped += abs(value) > _INT16_MAX
                within = min(max(value, np.float32(-_INT16_MAX)), np.float32(_INT16_MAX))
                stored[i] = np.int32(within if value == value else np.float32(_INT16_NODATA))
    return clipped


@kernel
def render_planes(scores: Array, loadings: Array, knees: Array, floats: Array, steps: Array, clipped: Array) -> None:
    """(bands, pixels) = loadings · scoresᵀ, floored, into `floats`, or rounded into the int16 `steps` if that is empty.

    `clipped` gets the number of values beyond int16, in parts. It has `task_count(pixels)` entries.
    """
    for task in prange(clipped.shape[0]):
        clipped[task] = _render_pixels(scores, loadings, knees, np.int64(task) * _PIXELS_PER_TASK, floats, steps)


def task_count(pixels: int) -> int:
    return -(-pixels // _PIXELS_PER_TASK)
