"""Each kernel beside the best plain NumPy or SciPy way to do the same, at the paper's size."""

import numpy as np
from scipy import sparse

import gtfhsr
from gtfhsr.kernels.group_prox import shrink_blocks
from gtfhsr.kernels.kronecker_solve import sweep_terms
from gtfhsr.kernels.tucker import merge_terms, split_terms
from gtfhsr.runtime.threads import thread_budget

from .common import BANDS, PSFS, RATIO, SIDE, one_unit, ratio, tracked

COARSE, RANK, TERMS = SIDE // RATIO, 12, 9


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def stencil(adjoint):
    """Against one CSR product, which beats both the FFT and sums of shifted slices."""
    blur = gtfhsr.Degradation(PSFS["agk4"], (SIDE, SIDE), RATIO, boundary="periodic")
    matrix = sum(sparse.kron(sparse.csr_array(p1), p2, "csr") for p1, p2 in blur.kronecker_terms()).astype(np.float32)
    matrix, image = (
        (matrix.T.tocsr(), random(COARSE, COARSE, BANDS)) if adjoint else (matrix, random(SIDE, SIDE, BANDS))
    )
    ours = blur.adjoint if adjoint else blur.forward
    return lambda: ours(image), lambda: matrix @ image.reshape(-1, BANDS), 2 * matrix.nnz * BANDS, 4 * SIDE**2 * BANDS


def tucker():
    core, left, right = random(RANK, SIDE, SIDE), random(TERMS * COARSE, SIDE), random(TERMS, SIDE, COARSE)
    coarse, back = random(RANK, TERMS, COARSE, COARSE), np.empty_like(core)
    left_up, right_up = left.T.copy(), right.swapaxes(1, 2).copy()

    def ours():
        split_terms(core, left, right, coarse)
        merge_terms(coarse, left_up, right_up, back)
        return back

    def plain():
        seen = (left @ core).reshape(RANK, TERMS, COARSE, SIDE) @ right
        return left_up @ (seen @ right_up).reshape(RANK, -1, SIDE)

    return ours, plain, 4 * RANK * TERMS * COARSE * SIDE * (SIDE + COARSE), 2 * core.nbytes


def kronecker_solve():
    anchors, gains, target = (
        random(RANK, TERMS, COARSE, COARSE),
        random(TERMS, COARSE, COARSE) ** 2,
        random(RANK, COARSE, COARSE),
    )
    vectors = np.linalg.qr(random(TERMS, COARSE, COARSE))[0]
    bases = np.ascontiguousarray([vectors.swapaxes(1, 2), vectors])

    def ours():
        steps, seen = np.zeros_like(anchors), np.zeros_like(anchors)
        sweep_terms(anchors, bases, bases, gains, 1.0, steps, seen, target.copy())
        return steps

    def plain():
        steps, seen, gap = np.zeros_like(anchors), np.zeros_like(anchors), target.copy()
        for r in range(TERMS):
            gap += seen[:, r]
            anchor = anchors[:, r] - gains[r] * steps[:, r]
            steps[:, r] = (bases[0, r] @ gap @ bases[1, r] - anchor) / (gains[r] + 1)
            seen[:, r] = bases[1, r] @ (anchor + gains[r] * steps[:, r]) @ bases[0, r]
            gap -= seen[:, r]
        return steps

    return ours, plain, 8 * RANK * TERMS * COARSE**3, 3 * anchors.nbytes


def group_prox():
    """The weight is tiny, so that repeated calls in place meet the same work."""
    cores, weight, kept = [random(RANK, SIDE, SIDE) for _ in range(2)], 1e-6, np.empty(RANK // 3 * SIDE // 8, np.int64)

    def ours():
        shrink_blocks(cores[0], (3, 8, 8), weight, 1.0, kept)
        return cores[0]

    def plain():
        strips = cores[1].reshape(RANK // 3, 3, SIDE // 8, 8, SIDE)
        norms = np.sqrt(np.einsum("abcde,abcde->ace", strips, strips).reshape(RANK // 3, SIDE // 8, -1, 8).sum(3))
        shrunk = norms
        for _ in range(4):
            shrunk = np.maximum(norms - weight * np.exp(-shrunk), 0)
        strips *= np.repeat(shrunk / norms, 8, 2)[:, None, :, None]
        return cores[1]

    return ours, plain, 3 * cores[0].size, 2 * cores[0].nbytes


KERNELS = {
    "stencil": lambda: stencil(False),
    "stencil adjoint": lambda: stencil(True),
    "tucker": tucker,
    "kronecker solve": kronecker_solve,
    "group prox": group_prox,
}
CALLS = 10


class Kernels:
    params, param_names = list(KERNELS), ["kernel"]

    def setup(self, kernel):
        self.once, self.plain, self.flops, self.bytes = KERNELS[kernel]()
        ours, plain = self.once().ravel(), self.plain().ravel()
        np.testing.assert_allclose(ours, plain, atol=1e-4 * abs(plain).max())

    def ours(self):
        with thread_budget():
            for _ in range(CALLS):
                self.once()

    @tracked("ours / NumPy's")
    def track_time(self, kernel):
        return ratio(self.ours, lambda: [self.plain().shape for _ in range(CALLS)])

    @tracked("ours / the limit")
    def track_arithmetic_bound(self, kernel):
        """Against the time that its operations would take at the pace of the unit's matrix product."""
        return ratio(self.ours, one_unit, rounds=3) / (CALLS * self.flops / (2 * 2048**3))

    @tracked("ours / the limit")
    def track_memory_bound(self, kernel):
        """Against the time in which one core copies an array with as many bytes read and written."""
        source, target = (np.ones(self.bytes // 2, np.uint8) for _ in range(2))
        return ratio(self.ours, lambda: [np.copyto(target, source) for _ in range(CALLS)], rounds=3)
