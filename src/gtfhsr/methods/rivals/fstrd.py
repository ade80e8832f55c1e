"""After FSTRD: a tensor ring whose cores are piecewise smooth explains both images.

The paper gives neither the start, nor ε, nor the differences' border, nor any iteration count. Those are ours.
"""

from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TGRS, Article
from gtfhsr.methods.rivals.common.interpolation import bicubic
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, RivalSettings, count, quotient, setting
from gtfhsr.methods.rivals.common.rival import SEPARABLE_BLUR, Rival
from gtfhsr.methods.rivals.common.solvers import conjugate_gradients, soft_threshold
from gtfhsr.ops.images.components import leading_axes

_ADMM_STEPS, _CG_STEPS = 2, 10  # for each core in each round
_PENALTY = 0.1  # β
_EPSILON = 1e-3  # of the weights 1 / (|difference| + ε)


@dataclass(frozen=True, kw_only=True)
class FstrdSettings(RivalSettings):
    """The settings of `method="fstrd"`.

    Attributes
    ----------
    spectral_rank, spatial_rank
        r₁ = r₃, the ranks beside the spectral core, and r₂, that between the two spatial cores.
    msi_weight, smoothness, inertia
        λ, τ and ρ: the weights of the MSI's misfit, of the cores' differences, and of a core's change in a round.
    iterations
        Rounds over the three cores.
    """

    spectral_rank: int = count(4)
    spatial_rank: int = count(100)
    msi_weight: float = setting(2.0)
    smoothness: float = setting(1e-6)
    inertia: float = setting(1.0, POSITIVE)
    iterations: int = count(20, least=0)


class Fstrd(Rival):
    name, title, Settings, needs = "fstrd", "FSTRD", FstrdSettings, SEPARABLE_BLUR
    most_side = 2048
    held_to_code = False
    article = Article(
        "Chen, Yong and Zeng, Jinshan and He, Wei and Zhao, Xi-Le and Huang, Ting-Zhu",
        "Hyperspectral and multispectral image fusion using factor smoothed tensor ring decomposition",
        TGRS, 2022, 60,
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        ring = CoupledRing(pair, self.settings)
        for done in range(1, self.settings.iterations + 1):
            for mode in range(3):
                ring.update(mode)
            pair.progress(done, self.settings.iterations)
        return ring.cube()

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return bands + 7 * self.settings.spectral_rank**2


class CoupledRing:
    """cube[i, j, k] = trace(cores[0][i] @ cores[1][j] @ cores[2][k]), as the HSI and the MSI see it."""

    def __init__(self, pair: Observations, settings: FstrdSettings) -> None:
        self._pair, self._settings = pair, settings
        self._operators = (*pair.blur.kronecker_terms(1)[0], pair.srf)
        self.cores = _start(pair, settings.spectral_rank, settings.spatial_rank)

    def update(self, mode: int) -> None:
        """Minimise over one core by ADMM, with its differences split off and reweighted."""
        settings, operator = self._settings, self._operators[mode]
        degraded = [np.tensordot(operator, core, 1) for operator, core in zip(self._operators, self.cores)]
        equations = [
            _normal_equations(self._pair.hsi, [*degraded[:2], self.cores[2]], mode, 1),
            _normal_equations(self._pair.msi, [*self.cores[:2], degraded[2]], mode, settings.msi_weight),
        ]
        (seen_gram, seen_side), (gram, side) = equations[::-1] if mode == 2 else equations

        def apply(g: np.ndarray) -> np.ndarray:
            """Pᵀ P g E Eᵀ + g F Fᵀ + ρ g + β ∇ᵀ ∇ g"""
            smoothing = _PENALTY * _difference_adjoint(np.diff(g, axis=0))
            return operator.T @ (operator @ g @ seen_gram) + g @ gram + settings.inertia * g + smoothing

        core = self.cores[mode].reshape(len(self.cores[mode]), -1)
        fixed_side, dual = operator.T @ seen_side + side + settings.inertia * core, np.zeros_like(core[1:])
        for _ in range(_ADMM_STEPS):
            jumps = np.diff(core, axis=0) - dual
            split = soft_threshold(jumps, settings.smoothness / _PENALTY / (abs(jumps) + _EPSILON))
            core = conjugate_gradients(
                apply, fixed_side + _PENALTY * _difference_adjoint(split + dual), core, _CG_STEPS
            )
            dual += split - np.diff(core, axis=0)
        self.cores[mode] = core.reshape(self.cores[mode].shape)

    def cube(self) -> Factored:
        rows, cols, spectra = self.cores
        scores = np.einsum("iab,jbc->ijca", rows, cols, optimize=True)
        return Factored(scores.reshape(len(rows), len(cols), -1), spectra.reshape(len(spectra), -1).T)


def _start(pair: Observations, spectral_rank: int, spatial_rank: int) -> list[np.ndarray]:
    """Decompose the enlarged HSI, moved to give the MSI, by two SVDs. Each shares its singular values evenly."""
    powers, axes = leading_axes(pair.hsi, spectral_rank**2)
    spectra = np.pad(axes * (powers / powers[0]) ** 0.25, ((0, 0), (0, spectral_rank**2 - len(powers))))
    scores, response = bicubic(pair.hsi @ np.linalg.pinv(spectra).T, pair.blur), pair.srf @ spectra
    scores += (pair.msi - scores @ response.T) @ np.linalg.pinv(response, 1e-6).T

    rows, cols = pair.blur.shape
    matrix = scores.reshape(rows, cols, spectral_rank, -1).transpose(0, 3, 1, 2).reshape(rows * spectral_rank, -1)
    left = leading_axes(matrix.T[None], spatial_rank)[1]
    right = matrix.T @ left
    roots = np.sqrt(np.linalg.norm(right, axis=0))

    balance = (np.linalg.norm(roots) / np.linalg.norm(spectra)) ** (1 / 3)  # gives the three cores one norm
    return [
        (left * roots / balance).reshape(rows, spectral_rank, -1),
        quotient(right, roots * balance).reshape(cols, spectral_rank, -1).swapaxes(1, 2),
        (spectra * balance**2).reshape(-1, spectral_rank, spectral_rank),
    ]


def _normal_equations(
    image: np.ndarray, cores: list[np.ndarray], mode: int, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return weight · E Eᵀ and weight · image₍ₘₒdₑ₎ Eᵀ, where E merges the other two cores. E is never formed."""
    order = [(mode + n) % 3 for n in range(3)]
    after, before = cores[order[1]], cores[order[2]]
    squares = (np.tensordot(core, core, (0, 0)) for core in (after, before))
    gram = np.einsum("bcBC,caCA->abAB", *squares, optimize=True)
    side = np.einsum("ijk,jbc,kca->iab", image.transpose(order), after, before, optimize=("greedy", 1 << 62))
    return weight * gram.reshape(side[0].size, -1), weight * side.reshape(len(side), -1)


def _difference_adjoint(differences: np.ndarray) -> np.ndarray:
    return -np.diff(differences, axis=0, prepend=0, append=0)
