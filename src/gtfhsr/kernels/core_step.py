"""The G step of Algorithm 2 (steps 17 to 25) and the dual updates, in one pass over the core.

U1 and U2 are orthonormal, so the step couples only the C values of one position.
"""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray

# The planes of the solver's state.
CORE, SPARSE, DUAL, SHARED = range(4)


@helper
def _add_product(matrix: Array, source: Array, target: Array) -> None:
    """Three rows of the source at a time, since storing the target costs more than the arithmetic."""
    count = matrix.shape[1]
    for a in range(matrix.shape[0]):
        for b in range(0, count - 2, 3):
            u, v, w = matrix[a, b], matrix[a, b + 1], matrix[a, b + 2]
            for j in range(target.shape[1]):
                target[a, j] += u * source[b, j] + v * source[b + 1, j] + w * source[b + 2, j]
        for b in range(count - count % 3, count):
            weight = matrix[a, b]
            for j in range(target.shape[1]):
                target[a, j] += weight * source[b, j]


@helper
def _step_row(state: Array, msi: Array, i: int, maps: tuple[Array, Array, Array], scalars: Array, sums: Array) -> None:
    terms, share, decay, zero = scalars[0], scalars[1], scalars[2], scalars[3]
    core, sparse, dual, shared = state[CORE], state[SPARSE], state[DUAL], state[SHARED]
    planes, bands, cols = len(core), msi.shape[1], core.shape[2]
    new = np.empty((planes, cols), core.dtype)
    surprise, left = np.empty((bands, cols), core.dtype), np.empty((bands, cols), core.dtype)
    for c in range(planes):  # K, since Σ (G_r − dual_r) = kr · G + Σ A_rᵀ c_r
        for j in range(cols):
            new[c, j] = share * (sparse[c, i, j] + dual[c, i, j] + terms * core[c, i, j] + shared[c, i, j])
    for k in range(bands):
        for j in range(cols):
            surprise[k, j] = msi[0, k, i, j] + msi[1, k, i, j]
            left[k, j] = zero
    _add_product(maps[0], new, surprise)
    _add_product(maps[1], surprise, new)
    _add_product(maps[2], surprise, left)
    msi_miss = change = size = split = zero
    for k in range(bands):
        for j in range(cols):
            miss = left[k, j] - msi[1, k, i, j]
            msi_miss += miss * miss
            msi[1, k, i, j] = decay * left[k, j]
    for c in range(planes):
        for j in range(cols):
            old, value = core[c, i, j], new[c, j]
            change += (value - old) * (value - old)
            size += old * old
            core[c, i, j] = value
            shared[c, i, j] = value + decay * (value - old)
        for j in range(cols):
            miss = sparse[c, i, j] - new[c, j]
            split += miss * miss
            multiplier = decay * (dual[c, i, j] + miss)
            dual[c, i, j] = multiplier
            sparse[c, i, j] = new[c, j] - multiplier
    sums[0], sums[1], sums[2], sums[3] = msi_miss, split, change, size


@kernel
def step_core(state: Array, msi: Array, maps: tuple[Array, Array, Array], scalars: Array, sums: Array) -> None:
    """Update G and the duals, and leave the inputs of the next G_r and Ĝ steps in place.

    state (4, C, L1, L2): G; Ĝ in, G − dual out; Ĝ's dual; Σ A_rᵀ c_r in, G + ΔG / ν out.
    msi (2, s, L1, L2): Y in the spatial factors, and its dual.
    maps: −R U3, the gain from the MSI's misfit to G, and the share of that misfit that remains.
    scalars: kr, 1 / (kr + 1), 1 / ν and 0, in the core's type.
    sums (L1, 4): each row's squared MSI misfit, ‖Ĝ − G‖², ‖ΔG‖² and ‖previous G‖².
    """
    for i in prange(sums.shape[0]):
        _step_row(state, msi, np.int64(i), maps, scalars, sums[i])
