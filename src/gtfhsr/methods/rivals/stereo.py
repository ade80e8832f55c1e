"""STEREO and blind STEREO: one canonical polyadic (CP) decomposition ⟦A, B, C⟧ explains both images."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import linalg

from gtfhsr.errors import InputError
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Size
from gtfhsr.methods.rivals.common.article import Article
from gtfhsr.methods.rivals.common.observations import Observations, SeededSettings, count
from gtfhsr.methods.rivals.common.polyadic import fit_factor, gauss_newton, normal_equations, regularised
from gtfhsr.methods.rivals.common.rival import ANY_BLUR, SEPARABLE_BLUR, Rival

_RANK_PER_PIXEL = 400 / 336  # of the MSI's shorter side, as in the authors' demo
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True, kw_only=True)
class StereoSettings(SeededSettings):
    """The settings of `method="stereo"`.

    Attributes
    ----------
    rank
        F, which must be below the number of HSI pixels. None takes 400/336 of the MSI's shorter side.
    start_iterations
        Gauss-Newton steps of the MSI's own decomposition, from random factors.
    sweeps
        Rounds over the factors.
    """

    rank: int | None = count(None)
    start_iterations: int = count(25)
    sweeps: int = count(1, least=0)


@dataclass(frozen=True, kw_only=True)
class BlindStereoSettings(StereoSettings):
    """The settings of `method="blind-stereo"`: those of STEREO, with three sweeps."""

    sweeps: int = count(3, least=0)


class Stereo(Rival):
    name, title, needs, most_side = "stereo", "STEREO", SEPARABLE_BLUR, 2048
    Settings: ClassVar[type] = StereoSettings
    article = Article(
        "Kanatsoulis, Charilaos I. and Fu, Xiao and Sidiropoulos, Nicholas D. and Ma, Wing-Kin",
        "Hyperspectral super-resolution: a coupled tensor factorization approach",
        "IEEE Transactions on Signal Processing", 2018, 66, 24, "6503--6517",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        blurs, fine = pair.blur.kronecker_terms(1)[0], self._decompose_msi(pair)
        coarse = [blurs[0] @ fine[0], blurs[1] @ fine[1], fine[2]]
        coarse[2] = fit_factor(pair.hsi, coarse, 2)
        for _ in range(self.settings.sweeps):
            for mode, blur in enumerate(blurs):
                equations = normal_equations(pair.hsi, coarse, mode), normal_equations(pair.msi, fine, mode)
                fine[mode] = _solve_coupled(blur, *equations)
                coarse[mode] = blur @ fine[mode]
            _update_spectra(pair, coarse, fine)
        return _cube(fine[0], fine[1], coarse[2])

    def check(self, size: Size) -> None:
        super().check(size)
        if (rank := self._rank(size.msi)) >= size.hsi[0] * size.hsi[1]:
            raise InputError(
                f"{self.title} fits {rank} spectra to an HSI of only {size.hsi[0]} × {size.hsi[1]} pixels. Give a "
                f"larger pair, or a setting rank well below {size.hsi[0] * size.hsi[1]}."
            )

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return bands + 6 * msi_bands + 40

    def _rank(self, msi_shape: tuple[int, ...]) -> int:
        return self.settings.rank or round(_RANK_PER_PIXEL * min(msi_shape[:2]))

    def _decompose_msi(self, pair: Observations) -> list[np.ndarray]:
        rng, rank = np.random.default_rng(self.settings.seed), self._rank(pair.msi.shape)
        start = [linalg.polar(rng.standard_normal((size, rank)))[0] for size in pair.msi.shape]  # orthonormal
        single = [array.astype(np.float32) for array in (pair.msi, *start)]
        return [factor.astype(float) for factor in gauss_newton(single[0], single[1:], self.settings.start_iterations)]


class BlindStereo(Stereo):
    """The HSI has spatial factors of its own, so the blur is not needed."""

    name, title, Settings, needs = "blind-stereo", "blind STEREO", BlindStereoSettings, ANY_BLUR._replace(psf=False)

    def fuse(self, pair: Observations) -> Factored:
        fine = self._decompose_msi(pair)
        coarse = [*(_block_means(fine[n], pair.blur.ratio[n], pair.hsi.shape[n]) for n in (0, 1)), fine[2]]
        coarse[2] = fit_factor(pair.hsi, coarse, 2)
        for _ in range(self.settings.sweeps):
            for image, factors in ((pair.hsi, coarse), (pair.msi, fine)):
                for mode in (0, 1):
                    factors[mode] = fit_factor(image, factors, mode)
                _update_spectra(pair, coarse, fine)
        return _cube(fine[0], fine[1], coarse[2])


def _update_spectra(pair: Observations, coarse: list[np.ndarray], fine: list[np.ndarray]) -> None:
    coarse[2] = _solve_coupled(pair.srf, normal_equations(pair.msi, fine, 2), normal_equations(pair.hsi, coarse, 2))
    fine[2] = pair.srf @ coarse[2]


def _solve_coupled(
    operator: np.ndarray, degraded: tuple[np.ndarray, np.ndarray], whole: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Solve Pᵀ P X E + X F = Pᵀ S + T, from the normal equations (E, S) of P X and (F, T) of X."""
    powers, rows = np.linalg.eigh(operator.T @ operator)
    shares, cols = linalg.eigh(degraded[0], regularised(degraded[0] + whole[0]))
    diagonal = np.maximum(powers[:, None] * shares + 1 - shares, _LEAST_EIGENVALUE)
    return rows @ (rows.T @ (operator.T @ degraded[1] + whole[1]) @ cols / diagonal) @ cols.T


def _block_means(factor: np.ndarray, ratio: int, blocks: int) -> np.ndarray:
    rows = np.minimum(np.arange(blocks * ratio), len(factor) - 1)
    return factor[rows].reshape(blocks, ratio, -1).mean(1)


def _cube(rows: np.ndarray, cols: np.ndarray, spectra: np.ndarray) -> Factored:
    return Factored(np.stack([(cols * row) @ spectra.T for row in rows]))
