"""Between band planes and whole spectra: a transposition in registers, which also converts stored numbers."""

import numpy as np

from gtfhsr.kernels.vectors import SQUARE, moved, pointer_at, transpose_square
from gtfhsr.runtime.jit import Thread, kernel, share

Array = np.ndarray

_BLOCK = 256  # rows and columns that are taken together, so that both sides stay in the cache


@kernel
def _transpose_blocks(thread: Thread, plan: tuple[int, ...], stored: Array, wanted: Array) -> None:
    count, rows, cols = plan[:3]
    (first, step, down), (target, out_step, line) = plan[3:6], plan[6:9]
    high, wide = (rows - 1) // _BLOCK + 1, (cols - 1) // _BLOCK + 1
    for task in share(thread, count * high * wide):
        matrix, top, left = task // (high * wide), task // wide % high * _BLOCK, task % wide * _BLOCK
        source = moved(pointer_at(first, stored), matrix * step + top * down + left)
        out = moved(pointer_at(target, wanted), matrix * out_step + left * line + top)
        height, width = np.minimum(_BLOCK, rows - top), np.minimum(_BLOCK, cols - left)
        if height < SQUARE or width < SQUARE:
            for i in range(height):
                for j in range(width):
                    out[j * line + i] = source[i * down + j]
            continue
        # The last square each way overlaps the one before.
        for next_row in range(0, height, SQUARE):
            for next_col in range(0, width, SQUARE):
                i, j = np.minimum(next_row, height - SQUARE), np.minimum(next_col, width - SQUARE)
                transpose_square(moved(source, i * down + j), down, moved(out, j * line + i), line)


def transpose(source: Array, out: Array, threads: int | None = None) -> None:
    """out[n] = source[n]ᵀ for a stack of matrices. In both, the values of a row must be adjacent and aligned.

    `out` is of a float type. `source` is of the same type, or holds integers.
    """
    if out.size:
        plan = *source.shape, *_layout(source), *_layout(out)
        _transpose_blocks(plan, np.empty(0, source.dtype), np.empty(0, out.dtype), threads=threads)


def _layout(array: Array) -> tuple[int, int, int]:
    return array.ctypes.data, array.strides[0] // array.itemsize, array.strides[1] // array.itemsize
