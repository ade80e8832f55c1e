"""The G step of Algorithm 2 (steps 17 to 25) and the dual updates, in one pass over the core.

U1 and U2 are orthonormal, so the step couples only the C values of one position.
"""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share

Array = np.ndarray

# The planes of the solver's state.
CORE, SPARSE, DUAL, SHARED = range(4)


@kernel
def _step_rows(
    thread: Thread, state: Array, msi: Array, maps: tuple[Array, ...], scalars: Array, sums: Array, scratch: Array
) -> None:
    terms, mean, decay, zero = scalars[0], scalars[1], scalars[2], scalars[3]
    planes, bands, cols, own = state.shape[1], msi.shape[1], state.shape[3], pointer(scratch[thread[0]])
    new = moved(own, SCRATCH_BYTES // scratch.itemsize), cols, np.int64(1)
    innovation = moved(new[0], planes * cols), cols, new[2]
    left = moved(innovation[0], bands * cols), cols, new[2]
    for i in share(thread, len(sums)):
        for c in range(planes):  # K, since Σ (G_r − dual_r) = kr · G + Σ A_rᵀ c_r
            core, sparse, dual = state[CORE, c, i], state[SPARSE, c, i], state[DUAL, c, i]
            shared, line = state[SHARED, c, i], moved(new[0], c * cols)
            for j in range(cols):
                line[j] = mean * (sparse[j] + dual[j] + terms * core[j] + shared[j])
        for k in range(bands):
            measured, dual, line = msi[0, k, i], msi[1, k, i], moved(innovation[0], k * cols)
            for j in range(cols):
                line[j] = measured[j] + dual[j]

        multiply(matrix_of(maps[0]), new, innovation, (bands, planes, cols), np.bool_(1), own)
        multiply(matrix_of(maps[1]), innovation, new, (planes, bands, cols), np.bool_(1), own)
        multiply(matrix_of(maps[2]), innovation, left, (bands, bands, cols), np.bool_(0), own)

        msi_miss = change = size = split = zero
        for k in range(bands):
            dual, line = msi[1, k, i], moved(left[0], k * cols)
            for j in range(cols):
                msi_miss += (line[j] - dual[j]) * (line[j] - dual[j])
                dual[j] = decay * line[j]
        for c in range(planes):
            core, sparse, dual = state[CORE, c, i], state[SPARSE, c, i], state[DUAL, c, i]
            shared, line = state[SHARED, c, i], moved(new[0], c * cols)
            for j in range(cols):
                old, value, miss = core[j], line[j], sparse[j] - line[j]
                change, size, split = change + (value - old) * (value - old), size + old * old, split + miss * miss
                multiplier = decay * (dual[j] + miss)
                core[j], shared[j] = value, value + decay * (value - old)
                dual[j], sparse[j] = multiplier, value - multiplier
        sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3] = msi_miss, split, change, size


def step_core(state: Array, msi: Array, maps: tuple[Array, ...], scalars: Array, sums: Array) -> None:
    """Update G and the duals, and leave the inputs of the next G_r and Ĝ steps in place.

    state (4, C, L1, L2): G; Ĝ in, G − dual out; Ĝ's dual; Σ A_rᵀ c_r in, G + ΔG / ν out.
    msi (2, s, L1, L2): Y in the spatial factors, and its dual.
    maps: −R U3, the gain from the MSI's misfit to G, and the share of that misfit that remains.
    scalars: kr, 1 / (kr + 1), 1 / ν and 0, in the core's type.
    sums (L1, 4): each row's squared MSI misfit, ‖Ĝ − G‖², ‖ΔG‖² and ‖previous G‖².
    """
    lines = state.shape[1] + 2 * msi.shape[1]
    scratch = per_thread(SCRATCH_BYTES // state.itemsize + lines * state.shape[3], state.dtype)
    _step_rows(state, msi, maps, scalars, sums, scratch, threads=len(scratch))
