"""Hinge features |x · direction − knot|, a few pixels at a time, so that they stay in the cache."""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray

_PIXELS_PER_TASK = 256


@helper
def _hinge_pixels(pixels: Array, directions: Array, knots: Array, weights: Array, out: Array) -> None:
    hinged = np.empty((len(pixels), len(knots)), out.dtype) if len(weights) else out
    np.dot(pixels, directions, hinged)
    for i in range(len(hinged)):
        for h in range(len(knots)):
            hinged[i, h] = abs(hinged[i, h] - knots[h])
    if len(weights):
        np.dot(hinged, weights, out)


@kernel
def hinge(pixels: Array, directions: Array, knots: Array, weights: Array, out: Array) -> None:
    """out = |pixels · directions − knots| · weights. Empty weights are left out."""
    for task in prange((pixels.shape[0] + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        first, last = task * _PIXELS_PER_TASK, (task + 1) * _PIXELS_PER_TASK
        _hinge_pixels(pixels[first:last], directions, knots, weights, out[first:last])
