"""Tucker mode products. Each thread calls single-threaded BLAS on its own planes or pixels."""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray

_BLAS_WINS = 200  # multiplications in a product, below which the call costs more than it saves
_PIXELS_PER_TASK = 512


@helper
def _product(left: Array, right: Array, out: Array) -> None:
    if out.size * len(right) >= _BLAS_WINS:
        np.dot(left, right, out)
        return
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0
            for k in range(len(right)):
                out[i, j] += left[i, k] * right[k, j]


@helper
def _split_plane(plane: Array, left: Array, right: Array, out: Array) -> None:
    rows = out.shape[1]
    half_way = np.empty((len(left), plane.shape[1]), plane.dtype)
    _product(left, plane, half_way)
    for r in range(len(right)):
        _product(half_way[r * rows : (r + 1) * rows], right[r], out[r])


@helper
def _merge_planes(planes: Array, left: Array, right: Array, out: Array) -> None:
    rows = planes.shape[1]
    half_way = np.empty((left.shape[1], out.shape[1]), out.dtype)
    for r in range(len(right)):
        _product(planes[r], right[r], half_way[r * rows : (r + 1) * rows])
    _product(left, half_way, out)


@kernel
def split_terms(core: Array, left: Array, right: Array, out: Array) -> None:
    """out[c, r] = A_r · core[c] · right[r], where `left` stacks the A_r one below the other."""
    for c in prange(core.shape[0]):
        _split_plane(core[c], left, right, out[c])


@kernel
def merge_terms(terms: Array, left: Array, right: Array, out: Array) -> None:
    """out[c] = Σ_r A_r · terms[c, r] · right[r], where `left` sets the A_r side by side."""
    for c in prange(out.shape[0]):
        _merge_planes(terms[c], left, right, out[c])


@helper
def _mix_pixels(pixels: Array, matrix: Array, bias: Array, out: Array) -> None:
    _product(pixels, matrix, out)
    for i in range(len(out) if len(bias) else 0):
        for band in range(len(bias)):
            out[i, band] += bias[band]


@kernel
def mix_bands(pixels: Array, matrix: Array, bias: Array, out: Array) -> None:
    """out = pixels · matrix + bias: the mode-3 product. An empty bias is left out."""
    for task in prange((pixels.shape[0] + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        first, last = task * _PIXELS_PER_TASK, (task + 1) * _PIXELS_PER_TASK
        _mix_pixels(pixels[first:last], matrix, bias, out[first:last])


@helper
def _mix_stack(pixels: Array, others: Array, matrix: Array, first: int, out: Array) -> None:
    count, bands = min(_PIXELS_PER_TASK, len(out) - first), pixels.shape[1]
    stack = np.empty((count, len(matrix)), out.dtype)
    for i in range(count):
        for band in range(bands):
            stack[i, band] = pixels[first + i, band]
        for band in range(others.shape[1]):
            stack[i, bands + band] = others[first + i, band]
        stack[i, len(matrix) - 1] = 1
    _product(stack, matrix, out[first : first + count])


@kernel
def mix_stack(pixels: Array, others: Array, matrix: Array, out: Array) -> None:
    """out = [pixels, others, 1] · matrix, without that stack. `others` may be in either order."""
    for task in prange((out.shape[0] + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        _mix_stack(pixels, others, matrix, np.int64(task) * _PIXELS_PER_TASK, out)


@kernel
def to_planes(pixels: Array, out: Array) -> None:
    """out = pixelsᵀ."""
    for task in prange((pixels.shape[0] + _PIXELS_PER_TASK - 1) // _PIXELS_PER_TASK):
        first, last = task * _PIXELS_PER_TASK, min((task + 1) * _PIXELS_PER_TASK, pixels.shape[0])
        for band in range(out.shape[0]):
            for i in range(first, last):
                out[band, i] = pixels[i, band]
