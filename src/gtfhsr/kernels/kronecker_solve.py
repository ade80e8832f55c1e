"""The G_r step of Algorithm 2 (steps 4 to 15) as diagonal Kronecker solves on the coarse grid.

With A_r = Q2 ⊗ Q1, the step is G_r = K + A_rᵀ c_r, where (A_r A_rᵀ + ridge) c_r = H − A_r K. In the
eigenvectors of Q1 Q1ᵀ and Q2 Q2ᵀ that system is diagonal. Only c_r is kept, in those eigenvectors.
"""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer
from gtfhsr.runtime.jit import Thread, kernel, per_thread, share
from gtfhsr.runtime.threads import kernel_threads

Array = np.ndarray


@kernel
def _sweep_planes(
    thread: Thread,
    anchors: Array,
    turns: tuple[Array, Array],
    gains: Array,
    ridge: float,
    steps: Array,
    degraded: Array,
    misfit: Array,
    scratch: Array,
) -> None:
    own, (rows, cols), one = pointer(scratch[thread[0]]), misfit.shape[1:], np.int64(1)
    half_way = moved(own, SCRATCH_BYTES // scratch.itemsize), cols, one
    for c in share(thread, len(misfit)):
        rest = pointer(misfit[c])
        for r in range(len(gains)):
            gain, anchor = pointer(gains[r]), pointer(anchors[c, r])
            step, term = pointer(steps[c, r]), pointer(degraded[c, r])
            for n in range(rows * cols):
                prior = anchor[n] - gain[n] * step[n]  # A_r K
                residual = rest[n] + (term[n] - prior)  # H − A_r K
                solved = residual / (gain[n] + ridge)
                step[n], term[n], rest[n] = solved, prior + gain[n] * solved, ridge * solved
            if len(gains) > 1:
                multiply(matrix_of(turns[0][r]), (rest, cols, one), half_way, (rows, rows, cols), np.bool_(0), own)
                multiply(half_way, matrix_of(turns[1][r]), (rest, cols, one), (rows, cols, cols), np.bool_(0), own)


def sweep_terms(
    anchors: Array, turns: tuple[Array, ...], gains: Array, ridge: float, steps: Array, degraded: Array, misfit: Array
) -> None:
    """Make one Gauss-Seidel sweep over the Kronecker terms, which updates the last three arguments.

    Each term's arrays are in its own eigenvectors, and `misfit` is in the first term's.

    anchors (C, kr, m1, m2): A_r applied to G plus the part of the dual that all terms share.
    turns (kr, m1, m1) and (kr, m2, m2): left · plane · right takes a plane from term r's eigenvectors to the next's.
    gains (kr, m1, m2): the eigenvalues of A_r A_rᵀ.
    steps: in, the part of the dual that is −A_rᵀ steps; out, c_r.
    degraded: A_r G_r. misfit (C, m1, m2): X + its dual − Σ A_r G_r.
    """
    threads = min(kernel_threads(), len(misfit))  # the sweep over one plane is sequential
    scratch = per_thread(SCRATCH_BYTES // misfit.itemsize + misfit[0].size, misfit.dtype, threads)
    _sweep_planes(anchors, turns, gains, misfit.dtype.type(ridge), steps, degraded, misfit, scratch, threads=threads)
