"""The G_r step of Algorithm 2 (steps 4 to 15) as diagonal Kronecker solves on the coarse grid.

With A_r = Q2 ⊗ Q1, the step is G_r = K + A_rᵀ c_r, where (A_r A_rᵀ + ridge) c_r = H − A_r K. In the
eigenvectors of Q1 Q1ᵀ and Q2 Q2ᵀ that system is diagonal. Only c_r is kept, in those eigenvectors.
"""

import numpy as np

from gtfhsr.kernels.products import SCRATCH_BYTES, matrix_of, multiply
from gtfhsr.kernels.vectors import moved, pointer
from gtfhsr.runtime.jit import Thread, helper, kernel, per_thread, share
from gtfhsr.runtime.threads import kernel_threads

Array = np.ndarray


@helper
def _change_basis(left: Array, plane: Array, right: Array, out: Array, scratch: Array) -> None:
    """out = left · plane · right, for square `left` and `right`. `out` may be `plane`."""
    (rows, cols), own, source = plane.shape, pointer(scratch), matrix_of(plane)
    half_way = moved(own, SCRATCH_BYTES // scratch.itemsize), source[1], source[2]
    multiply(matrix_of(left), source, half_way, (rows, rows, cols), np.bool_(0), own)
    multiply(half_way, matrix_of(right), matrix_of(out), (rows, cols, cols), np.bool_(0), own)


@kernel
def _sweep_planes(
    thread: Thread,
    anchors: Array,
    left: Array,
    right: Array,
    gains: Array,
    ridge: float,
    steps: Array,
    seen: Array,
    gap: Array,
    scratch: Array,
) -> None:
    own, size = scratch[thread[0]], gap.shape[1] * gap.shape[2]
    for c in share(thread, len(gap)):
        misfit = pointer(gap[c])
        for r in range(len(gains)):
            plane = seen[c, r]
            term, gain, anchor, step = pointer(plane), pointer(gains[r]), pointer(anchors[c, r]), pointer(steps[c, r])
            for n in range(size):
                misfit[n] += term[n]  # H
            _change_basis(left[0, r], gap[c], right[1, r], plane, own)
            for n in range(size):
                start = anchor[n] - gain[n] * step[n]  # A_r K
                step[n] = (term[n] - start) / (gain[n] + ridge)
                term[n] = start + gain[n] * step[n]
            _change_basis(left[1, r], plane, right[0, r], plane, own)
            for n in range(size):
                misfit[n] -= term[n]


def sweep_terms(
    anchors: Array, left: Array, right: Array, gains: Array, ridge: float, steps: Array, seen: Array, gap: Array
) -> None:
    """One Gauss-Seidel sweep over the Kronecker terms, which updates the last three arguments.

    anchors (C, kr, m1, m2): A_r applied to G plus the part of the dual that all terms share.
    left, right (2, kr, m, m): each term's eigenvectors, as rows and as columns.
    gains (kr, m1, m2): the eigenvalues of A_r A_rᵀ.
    steps: in, the part of the dual that is −A_rᵀ steps; out, c_r.
    seen: A_r G_r, in pixels. gap (C, m1, m2): X + its dual − Σ seen.
    """
    threads = min(kernel_threads(), len(gap))  # the sweep over one plane is sequential
    scratch = per_thread(SCRATCH_BYTES // gap.itemsize + gap[0].size, gap.dtype, threads)
    _sweep_planes(anchors, left, right, gains, gap.dtype.type(ridge), steps, seen, gap, scratch, threads=threads)
