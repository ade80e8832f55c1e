"""Tucker mode products, as stacks of matrix products that are cut into blocks for any number of threads."""

import math
import threading

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, TILE_ROWS, multiply
from gtfhsr.kernels.vectors import moved, pointer, pointer_at
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share
from gtfhsr.runtime.threads import threads_for

Array = np.ndarray

_WORK_PER_THREAD = 1 << 19  # multiplications, below which waking a thread costs more than it saves
_BLOCKS_PER_THREAD = 4  # if they do not share out evenly
_COLUMN_STEP = 64  # a whole number of vectors and of cache lines
_ROWS_IN_CACHE = 240  # of the product, to which a bias is added before they leave the second-level cache

_kept = threading.local()


@kernel
def _multiply_blocks(thread: Thread, plan: tuple[int, ...], bias: Array, add: bool, scratch: Array) -> None:
    outer, inner, rows, depth, cols, high, wide = plan[:7]
    a, b, c = plan[7:12], plan[12:17], plan[17:22]  # each array's address and four steps
    down, across = (rows - 1) // high + 1, (cols - 1) // wide + 1
    for task in share(thread, outer * inner * down * across):
        matrix, block = task // (down * across), task % (down * across)
        m, n, i, j = matrix // inner, matrix % inner, block // across * high, block % across * wide
        left = moved(pointer_at(a[0], bias), m * a[1] + n * a[2] + i * a[3])
        right = moved(pointer_at(b[0], bias), m * b[1] + n * b[2] + j * b[4])
        out = moved(pointer_at(c[0], bias), m * c[1] + n * c[2] + i * c[3] + j)
        sizes = np.minimum(high, rows - i), depth, np.minimum(wide, cols - j)
        multiply((left, a[3], a[4]), (right, b[3], b[4]), (out, c[3], c[4]), sizes, add, pointer(scratch[thread[0]]))
        # A bias that is repeated for all rows is added to them as to one.
        lines, length = (1, sizes[0] * cols) if len(bias) > cols else (sizes[0], sizes[2])
        for row in range(lines if len(bias) else 0):
            line, shifts = moved(out, row * c[3]), moved(pointer(bias), j)
            for col in range(length):
                line[col] += shifts[col]


def multiply_stacks(left: Array, right: Array, out: Array, bias: Array | None = None, add: bool = False) -> Array:
    """out (+)= left @ right + bias, broadcast as by `np.matmul` over up to two leading axes. Returns `out`.

    The arrays are aligned and of one type. They may have any strides, but the columns of `out` must be adjacent.
    """
    outer, inner, rows, cols = (1, 1, *out.shape)[-4:]
    depth, work = left.shape[-1], out.size * (left.shape[-1] + 8)
    if left.shape[-2:] != (rows, depth) or right.shape[-2:] != (depth, cols):
        raise ValueError(f"Shapes {left.shape} and {right.shape} do not multiply to {out.shape}.")
    if not (out.size and depth):
        out[...] = (out if add else 0) + (0 if bias is None else bias)
        return out

    threads = threads_for(work, _WORK_PER_THREAD)
    high, wide = (rows, cols) if threads == 1 else _block_shape(outer * inner, rows, cols, threads)
    if bias is not None:
        high = min(high, _ROWS_IN_CACHE)
    plan = outer, inner, rows, depth, cols, high, wide, *_layout(left), *_layout(right), *_layout(out)
    bias = np.empty(0, out.dtype) if bias is None else np.array(bias, out.dtype)
    if len(bias) and cols < _COLUMN_STEP and out.flags.c_contiguous:
        bias = np.tile(bias, high)
    _multiply_blocks(plan, bias, add, _scratch(threads, out.dtype), threads=threads)
    return out


def _scratch(threads: int, dtype: np.dtype) -> Array:
    """Kept from call to call, since making it takes longer than a small product."""
    scratch = getattr(_kept, dtype.char, ())
    if len(scratch) < threads:
        scratch = per_thread(SCRATCH_BYTES // dtype.itemsize, dtype, threads)
        setattr(_kept, dtype.char, scratch)
    return scratch  # type: ignore[return-value]


def _block_shape(matrices: int, rows: int, cols: int, threads: int) -> tuple[int, int]:
    """Cut the columns first where the rows are few, since each block of rows copies the right factor again."""
    pieces = min(threads // math.gcd(matrices, threads), -(-_BLOCKS_PER_THREAD * threads // matrices))
    across = min(pieces, -(-cols // _COLUMN_STEP)) if cols >= rows else 1
    down = -(-pieces // across)
    return -(-rows // (down * TILE_ROWS)) * TILE_ROWS, -(-cols // (across * _COLUMN_STEP)) * _COLUMN_STEP


def _layout(array: Array) -> list[int]:
    size = array.itemsize
    steps = [stride // size if length > 1 else 0 for length, stride in zip(array.shape, array.strides)]
    return [array.ctypes.data, *[0] * (4 - array.ndim), *steps]


def split_terms(core: Array, left: Array, right: Array, out: Array) -> None:
    """out[c, r] = A_r · core[c] · right[r], where `left` stacks the A_r one below the other."""
    half_way = multiply_stacks(left, core, np.empty((len(core), len(left), core.shape[2]), out.dtype))
    multiply_stacks(half_way.reshape(*out.shape[:3], -1), right, out)


def merge_terms(terms: Array, left: Array, right: Array, out: Array) -> None:
    """out[c] = Σ_r A_r · terms[c, r] · right[r], where `left` sets the A_r side by side."""
    half_way = multiply_stacks(terms, right, np.empty((*terms.shape[:3], out.shape[2]), out.dtype))
    multiply_stacks(left, half_way.reshape(len(out), -1, out.shape[2]), out)
