"""Algorithm 2: BGS coding, by ADMM with scaled duals.

This is the thin form, whose iterates are the paper's. Each copy G_r and its dual are held as one coarse
array, so the memory and the passes over the core do not grow with the Kronecker rank.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gtfhsr.kernels.core_step import CORE, DUAL, SHARED, SPARSE, step_core
from gtfhsr.kernels.group_prox import shrink_blocks
from gtfhsr.kernels.kronecker_solve import sweep_terms
from gtfhsr.kernels.tucker import merge_terms, split_terms
from gtfhsr.methods.bgs.settings import BgsSettings
from gtfhsr.methods.result import Iteration
from gtfhsr.ops.degradation import KroneckerBlur
from gtfhsr.ops.stencil import for_kernels
from gtfhsr.ops.tucker import spatial_products

_AUTHORS_RHO = 0.1
_AUTHORS_LAMBDA = {True: 1e2, False: 1e4}  # by whether the blur is separable
_HSI_WEIGHT, _MSI_WEIGHT = 10, 100


class AdmmSolver:
    """The solver's state. Arrays are planes first: the core is (C, L1, L2).

    `hsi` (C, m1, m2) is in the spectral factor, `msi` (s, L1, L2) in the spatial ones, and `response` is R U3.
    """

    def __init__(
        self,
        hsi: np.ndarray,
        msi: np.ndarray,
        core: np.ndarray,
        blur: KroneckerBlur,
        factors: list[np.ndarray],
        response: np.ndarray,
        settings: BgsSettings,
    ) -> None:
        self._settings, self._dtype = settings, core.dtype
        self._set_up_terms(blur, factors)
        self._set_up_msi_step(response)
        self._ridge = blur.noise_gain / _HSI_WEIGHT**2 if settings.balanced else 1.0
        self._state, self._msi = np.empty((4, *core.shape), core.dtype), np.empty((2, *msi.shape), core.dtype)
        self._state[CORE], self._state[SPARSE], self._state[DUAL] = core, core, 0  # `merge_terms` fills SHARED
        self._msi[0], self._msi[1] = msi, 0
        self._sizes = [float(np.linalg.norm(image)) or 1.0 for image in (hsi, msi)]
        self._anchors = np.empty((len(core), *self._gains.shape), core.dtype)
        self._steps = np.zeros_like(self._anchors)
        split_terms(self.core, *self._down, self._anchors)
        self._degraded, self._hsi_dual = self._anchors.copy(), np.zeros(hsi.shape, core.dtype)
        left, right = self._eigenvectors
        misfit = hsi - spatial_products(self._anchors, left, right).sum(1)
        self._misfit = spatial_products(misfit, left[0].T, right[0].T)
        self._block = int(settings.block[2]), int(settings.block[0]), int(settings.block[1])
        self._blocks = [-(-size // side) for size, side in zip(core.shape, self._block)]

    @property
    def core(self) -> np.ndarray:
        return self._state[CORE]

    def iterate(self, strength: float = 1.0) -> Iterator[Iteration]:
        """Yield after each iteration. `strength` scales the prox weight."""
        settings, terms = self._settings, len(self._gains)
        weight = 2 * _AUTHORS_LAMBDA[terms == 1] / _AUTHORS_RHO if settings.sparsity is None else settings.sparsity
        weight *= strength
        for number in range(1, settings.iterations + 1):
            hsi_miss = self._update_copies(first=number == 1)
            density = self._update_sparse(weight)
            msi_miss, split, change, size = self._update_core()
            weight /= settings.growth
            size = size or change or 1.0
            yield Iteration(
                number,
                hsi_miss / self._sizes[0],
                msi_miss / self._sizes[1],
                split / size,
                change / size,
                density,
            )
            if change < settings.tolerance * size:
                return

    def _update_copies(self, first: bool) -> float:
        """Steps 4 to 15 and the duals of the HSI and of each G_r. Leaves Σ A_rᵀ c_r for the G step."""
        if not first:
            split_terms(self._state[SHARED], *self._down, self._anchors)
        sweep_terms(self._anchors, self._turns, self._gains, self._ridge, self._steps, self._degraded, self._misfit)
        merge_terms(self._steps, *self._up, self._state[SHARED])

        # The misfit includes the dual. Take the old one out, and put the new one in.
        dual = self._misfit / float(self._settings.growth)
        self._misfit -= self._hsi_dual
        miss, self._hsi_dual = float(np.linalg.norm(self._misfit)), dual
        self._misfit += dual
        self._steps /= self._settings.growth
        return miss

    def _update_sparse(self, weight: float) -> float:
        """Step 16."""
        sparse, gamma = self._state[SPARSE], float(self._settings.gamma)
        return shrink_blocks(sparse, self._block, float(weight), gamma, sparse) / math.prod(self._blocks)

    def _update_core(self) -> list[float]:
        """Steps 17 to 25 and the duals of the MSI and of Ĝ."""
        sums = np.empty((self.core.shape[1], 4))
        step_core(self._state, self._msi, self._maps, self._scalars, sums)
        return np.sqrt(sums.sum(0)).tolist()

    def _set_up_terms(self, blur: KroneckerBlur, factors: list[np.ndarray]) -> None:
        """Steps 6 and 8 to 10, which are the same in every iteration: Q = P U, turned into Q Qᵀ's eigenvectors."""

        def decompose(axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            degraded = blur.factor_products(axis, for_kernels(factors[axis], self._dtype)).astype(float)
            eigenvalues, vectors = np.linalg.eigh(degraded @ degraded.swapaxes(1, 2))
            return np.maximum(eigenvalues, 0), vectors, vectors.swapaxes(1, 2) @ degraded

        values, (left, right), turned = zip(*map(decompose, (0, 1)))
        stacked = turned[0].reshape(-1, turned[0].shape[2])
        self._down: tuple[np.ndarray, np.ndarray] = self._typed(stacked, turned[1].swapaxes(1, 2))
        self._up: tuple[np.ndarray, np.ndarray] = self._typed(stacked.T, turned[1])
        [self._gains] = self._typed(values[0][:, :, None] * values[1][:, None])
        self._eigenvectors, following = (left, right), np.roll(np.arange(len(left)), -1)
        self._turns = self._typed(left[following].swapaxes(1, 2) @ left, right.swapaxes(1, 2) @ right[following])

    def _set_up_msi_step(self, response: np.ndarray) -> None:
        """Steps 19 to 25 as G = K + gain · (H − R U3 K), which is well conditioned in float32."""
        settings, terms = self._settings, len(self._gains)
        left, values, right = np.linalg.svd(response, full_matrices=False)
        weight = _MSI_WEIGHT / (values[0] or 1) if settings.balanced else 1.0
        gain = right.T * (values / (values**2 + (settings.tau or terms + 1) / weight**2)) @ left.T
        self._maps = self._typed(-response, gain, np.eye(len(response)) - response @ gain)
        self._scalars = np.array([terms, 1 / (terms + 1), 1 / settings.growth, 0], self._dtype)

    def _typed(self, *arrays: np.ndarray) -> Any:
        return tuple(for_kernels(array, self._dtype) for array in arrays)
