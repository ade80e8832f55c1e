"""The Gaussian process's prediction at full resolution, a row at a time, so that no feature image is stored."""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray


@helper
def _detail_row(
    features: Array, hinges: Array, weights: Array, maps: Array, row: float, cols: Array, out: Array
) -> None:
    hinged = np.dot(features, hinges)
    for j in range(hinged.shape[0]):
        for h in range(hinged.shape[1]):
            hinged[j, h] = abs(hinged[j, h])
    np.dot(hinged, weights, out)
    count, components = maps.shape[2], maps.shape[3]
    shares = np.empty(2, out.dtype)
    above = int(row)
    below = min(above + 1, len(maps) - 1)
    shares[0], shares[1] = 1 - (row - above), row - above
    upper, lower = shares[0], shares[1]
    line = np.empty_like(maps[0])
    for n in range(len(line)):
        for f in range(count):
            for k in range(components):
                line[n, f, k] = upper * maps[above, n, f, k] + lower * maps[below, n, f, k]
    for j in range(len(out)):
        before = int(cols[j])
        after = min(before + 1, len(line) - 1)
        shares[0], shares[1] = 1 - (cols[j] - before), cols[j] - before
        for f in range(count):
            left, right = features[j, f] * shares[0], features[j, f] * shares[1]
            for k in range(components):
                out[j, k] += left * line[before, f, k] + right * line[after, f, k]


@kernel
def guided_detail(
    features: Array, hinges: Array, weights: Array, maps: Array, rows: Array, cols: Array, out: Array
) -> None:
    """out = |features · hinges| · weights + features · maps, with the maps read bilinearly.

    maps (m1, m2, features, components) lie on the coarse grid. `rows` and `cols` give each output pixel's
    position on that grid, within 0 … m − 1.
    """
    for i in prange(out.shape[0]):
        _detail_row(features[i], hinges, weights, maps, rows[i], cols, out[i])
