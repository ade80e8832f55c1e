"""The Ĝ step of Algorithm 2 (step 16): the prox of the Laplace surrogate on each block of the core."""

import math
from typing import Any

import numpy as np

from gtfhsr.kernels.vectors import moved, pointer, pointer_at
from gtfhsr.runtime.jit import Thread, helper, kernel, per_thread, share
from gtfhsr.runtime.threads import threads_for

Array = np.ndarray

_MOST_GAI_STEPS = 100
_STRIP_VALUES = 1024  # at least, in each plane
_VALUES_PER_THREAD = 1 << 14  # below which waking a thread costs more than it saves


@helper
def _laplace_prox(norm: float, weight: float, gamma: float) -> float:
    """argmin over x ≥ 0 of (x − norm)² / 2 + weight · (1 − exp(−x / gamma)), by GAI."""
    slope = weight / gamma
    # The objective is convex above this point, and has a minimum there only if it still falls.
    inflection = gamma * math.log(slope / gamma) if slope > gamma else 0.0
    if norm - np.minimum(slope, gamma) <= inflection:
        return 0.0
    x = norm
    for _ in range(_MOST_GAI_STEPS):
        once = norm - slope * math.exp(-x / gamma)
        twice = norm - slope * math.exp(-once / gamma)
        bend = (twice - once) - (once - x)
        if abs(bend) <= 1e-14 * norm:
            x = twice
            break
        step, contraction = once - x, (twice - once) / (once - x)
        x = once - (twice - once) * step / bend  # Aitken's extrapolation of the fixed-point map
        if contraction < 0.5 and step * step * contraction <= 1e-14 * gamma * x:  # its error is of this order
            break
    if slope <= gamma:  # convex everywhere, so there is no other minimum to compare with
        return x
    return x if x * (x / 2 - norm) < weight * math.expm1(-x / gamma) else 0.0


@helper
def _norms_to_factors(sums: Any, cols: int, width: int, weight: float, gamma: float) -> int:
    """Replace each column's sum of squares by the factor that shrinks its block, and count the blocks that stay."""
    count = 0
    for first in range(0, cols, width):
        last, j, energy = np.minimum(first + width, cols), first, 0.0
        while j < last:
            energy += sums[j]
            j += 1
        norm = math.sqrt(energy)
        shrunk = _laplace_prox(norm, weight, gamma) if norm < math.inf else norm
        factor = 1.0 if shrunk == norm else shrunk / norm  # NaN stays NaN
        count += shrunk > 0
        while j > first:
            j -= 1
            sums[j] = factor
    return count


@kernel
def _shrink_strips(
    thread: Thread,
    source: int,
    block: tuple[int, int, int],
    weight: float,
    gamma: float,
    out: Array,
    kept: Array,
    scratch: Array,
) -> None:
    """A task is a strip of whole blocks that is contiguous in each of its planes. `source` is an address."""
    (planes, rows, cols), count = out.shape, 0
    sums = pointer(scratch[thread[0]])  # of the squares over a block's planes. Then the factors
    span = (_STRIP_VALUES // (block[1] * cols) + 1) * block[1]
    strips = (rows - 1) // span + 1
    for task in share(thread, ((planes - 1) // block[0] + 1) * strips):
        c0, i0 = task // strips * block[0], task % strips * span
        depth, height = np.minimum(block[0], planes - c0), np.minimum(span, rows - i0)
        corner, size = (c0 * rows + i0) * cols, height * cols
        for n in range(size):
            sums[n] = 0
        for c in range(depth):
            values = moved(pointer_at(source, out), corner + c * rows * cols)
            for n in range(size):
                sums[n] += values[n] * values[n]

        for i in range(0, height, block[1]):
            top, lines = moved(sums, i * cols), np.minimum(block[1], height - i)
            for line in range(1, lines):
                below = moved(top, line * cols)
                for j in range(cols):
                    top[j] += below[j]
            count += _norms_to_factors(top, cols, block[2], weight, gamma)
            for line in range(1, lines):
                below = moved(top, line * cols)
                for j in range(cols):
                    below[j] = top[j]

        for c in range(depth):
            at = corner + c * rows * cols
            values, target = moved(pointer_at(source, out), at), moved(pointer(out), at)
            if source == out.ctypes.data:  # spelled out, or the loop would not be vectorised
                for n in range(size):
                    target[n] *= sums[n]
            else:
                for n in range(size):
                    target[n] = values[n] * sums[n]
    kept[thread[0]] = count


def shrink_blocks(core: Array, block: tuple[int, int, int], weight: float, gamma: float, out: Array) -> int:
    """Apply the prox into `out`, which may be `core`, and count the blocks that are not zero.

    Blocks at the far edges may be smaller.
    """
    block = min(block[0], len(core)), min(block[1], core.shape[1]), min(block[2], core.shape[2])
    threads = threads_for(core.size, _VALUES_PER_THREAD)
    kept = np.zeros(threads, np.int64)
    scratch = per_thread(_STRIP_VALUES + block[1] * core.shape[2], core.dtype, threads)
    _shrink_strips(core.ctypes.data, block, weight, gamma, out, kept, scratch, threads=threads)
    return int(kept.sum())
