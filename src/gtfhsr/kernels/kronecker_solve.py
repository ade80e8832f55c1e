"""The G_r step of Algorithm 2 (steps 4 to 15) as diagonal Kronecker solves on the coarse grid.

With A_r = Q2 ⊗ Q1, the step is G_r = K + A_rᵀ c_r, where (A_r A_rᵀ + ridge) c_r = H − A_r K. In the
eigenvectors of Q1 Q1ᵀ and Q2 Q2ᵀ that system is diagonal. Only c_r is kept, in those eigenvectors.
"""

import numpy as np
from numba import prange

from gtfhsr.runtime.jit import helper, kernel

Array = np.ndarray


@helper
def _add(source: Array, target: Array) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] += source[i, j]


@helper
def _sweep_plane(
    anchors: Array,
    left: Array,
    right: Array,
    gains: Array,
    ridge: float,
    steps: Array,
    seen: Array,
    gap: Array,
) -> None:
    half_way, turned = np.empty_like(gap), np.empty_like(gap)
    for r in range(len(steps)):
        _add(seen[r], gap)  # H
        np.dot(left[0, r], gap, half_way)
        np.dot(half_way, right[1, r], turned)
        for i in range(gap.shape[0]):
            for j in range(gap.shape[1]):
                gain = gains[r, i, j]
                anchor = anchors[r, i, j] - gain * steps[r, i, j]  # A_r K
                step = (turned[i, j] - anchor) / (gain + ridge)
                steps[r, i, j] = step
                turned[i, j] = anchor + gain * step
        np.dot(left[1, r], turned, half_way)
        np.dot(half_way, right[0, r], seen[r])
        for i in range(gap.shape[0]):
            for j in range(gap.shape[1]):
                gap[i, j] -= seen[r, i, j]


@kernel
def sweep_terms(
    anchors: Array,
    left: Array,
    right: Array,
    gains: Array,
    ridge: float,
    steps: Array,
    seen: Array,
    gap: Array,
) -> None:
    """One Gauss-Seidel sweep over the Kronecker terms, which updates the last three arguments.

    anchors (C, kr, m1, m2): A_r applied to G plus the part of the dual that all terms share.
    left, right (2, kr, m, m): each term's eigenvectors, as rows and as columns.
    gains (kr, m1, m2): the eigenvalues of A_r A_rᵀ.
    steps: in, the part of the dual that is −A_rᵀ steps; out, c_r.
    seen: A_r G_r, in pixels. gap (C, m1, m2): X + its dual − Σ seen.
    """
    for c in prange(gap.shape[0]):
        _sweep_plane(anchors[c], left, right, gains, ridge, steps[c], seen[c], gap[c])
