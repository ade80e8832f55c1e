"""The Ĝ step of Algorithm 2 (step 16): the prox of the Laplace surrogate on each block of the core."""

import math

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray

_MOST_GAI_STEPS = 100


@helper
def _laplace_prox(norm: float, weight: float, gamma: float) -> float:
    """argmin over x ≥ 0 of (x − norm)² / 2 + weight · (1 − exp(−x / gamma)), by GAI."""
    slope = weight / gamma
    # The objective is convex above this point, and has a minimum there only if it still falls.
    inflection = gamma * math.log(slope / gamma) if slope > gamma else 0.0
    if norm - min(slope, gamma) <= inflection:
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
def _shrink_strip(core: Array, task: int, block: tuple[int, int, int], weight: float, gamma: float) -> int:
    """Shrink one row of blocks, and count those that are left."""
    planes, rows, cols = core.shape
    strips = (rows + block[1] - 1) // block[1]
    c0, i0 = task // strips * block[0], task % strips * block[1]
    c1, i1 = min(c0 + block[0], planes), min(i0 + block[1], rows)
    columns = np.empty(cols, core.dtype)  # first the sums of squares, then the factors
    for j in range(cols):
        columns[j] = 0
    for c in range(c0, c1):
        for i in range(i0, i1):
            for j in range(cols):
                columns[j] += core[c, i, j] * core[c, i, j]
    kept = 0
    for j0 in range(0, cols, block[2]):
        span, energy = range(np.uint64(j0), np.uint64(min(j0 + block[2], cols))), 0.0
        for j in span:
            energy += columns[j]
        shrunk = _laplace_prox(math.sqrt(energy), weight, gamma)
        factor = shrunk / math.sqrt(energy) if shrunk > 0 else 0.0
        kept += shrunk > 0
        for j in span:
            columns[j] = factor
    for c in range(c0, c1):
        for i in range(i0, i1):
            for j in range(cols):
                core[c, i, j] *= columns[j]
    return kept


@kernel
def shrink_blocks(core: Array, block: tuple[int, int, int], weight: float, gamma: float, kept: Array) -> None:
    """Apply the prox in place. Blocks at the far edges may be smaller.

    `kept` has one entry per row of blocks, and receives the number of them that are not zero.
    """
    for task in prange(kept.shape[0]):
        kept[task] = _shrink_strip(core, np.int64(task), block, weight, gamma)
