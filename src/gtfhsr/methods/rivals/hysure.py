"""HySure: vector total variation of the abundances of VCA's endmembers, by ADMM."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TGRS, Article
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, SeededSettings, count, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.methods.rivals.common.vca import Vca
from gtfhsr.ops.degradation import at_whole_offset
from gtfhsr.ops.images.components import leading_axes

_VCA_DRAWS = 20
_LEVEL_QUANTILE = 0.999  # by which the authors' demo divides each band


@dataclass(frozen=True, kw_only=True)
class HysureSettings(SeededSettings):
    """The settings of `method="hysure"`.

    Attributes
    ----------
    components
        The number of endmembers.
    msi_weight, smoothness
        λ_m and λ_φ: the weights of the MSI's misfit and of the total variation.
    penalty, iterations
        μ, and the rounds of ADMM.
    """

    components: int = count(10)
    msi_weight: float = setting(1.0)
    smoothness: float = setting(5e-4)
    penalty: float = setting(0.05, POSITIVE)
    iterations: int = count(200)


class Hysure(Rival):
    name, title, Settings = "hysure", "HySure", HysureSettings
    article = Article(
        "Simões, Miguel and Bioucas-Dias, José and Almeida, Luis B. and Chanussot, Jocelyn",
        "A convex formulation for hyperspectral image superresolution via subspace-based regularization",
        TGRS, 2015, 53, 6, "3373--3388",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        levels, msi_levels = (_band_levels(image) for image in (pair.hsi, pair.msi))
        srf = pair.srf * levels / msi_levels[:, None]
        pair = replace(pair, hsi=pair.hsi / levels, msi=pair.msi / msi_levels, srf=srf)

        vca, rng = Vca(pair.hsi, self.settings.components, noisy=True), np.random.default_rng(self.settings.seed)
        endmembers = max((vca.draw(rng) for _ in range(_VCA_DRAWS)), key=lambda e: np.linalg.slogdet(e.T @ e)[1])
        basis = leading_axes(pair.hsi, self.settings.components)[1]
        return Factored(self.unmix(pair, endmembers), endmembers.T @ basis @ basis.T * levels)

    def unmix(self, pair: Observations, endmembers: np.ndarray) -> np.ndarray:
        """Return the abundances A (rows, cols, endmembers), with the splits A B, A, and A's two differences."""
        torus, penalty = _Torus(pair), self.settings.penalty
        fit_hsi = _LeastSquaresProx(endmembers, pair.hsi, penalty)
        root = np.sqrt(self.settings.msi_weight)
        fit_msi = _LeastSquaresProx(root * pair.srf @ endmembers, root * torus.msi, penalty)
        threshold = np.float32(self.settings.smoothness / penalty)

        # `pulls` are the splits plus their scaled duals.
        duals = np.zeros((4, endmembers.shape[1], *torus.shape), np.float32)
        pulls = duals.copy()
        for done in range(1, self.settings.iterations + 1):
            abundances, blurred = torus.solve(pulls)
            pulls[0], pulls[1] = blurred, abundances
            for axis in (1, 2):
                np.subtract(np.roll(abundances, -1, axis), abundances, out=pulls[1 + axis])
            pulls -= duals

            # Each dual is the step that its split's prox takes.
            duals[0][torus.samples] = fit_hsi.step(pulls[0][torus.samples])
            duals[1] = fit_msi.step(pulls[1])
            lengths = np.sqrt(np.einsum("dpij,dpij->ij", pulls[2:], pulls[2:]))
            np.multiply(pulls[2:], -np.minimum(threshold / np.maximum(lengths, 1e-30), 1), out=duals[2:])
            pulls += 2 * duals
            pair.progress(done, self.settings.iterations)
        return np.moveaxis(abundances[torus.inside], 0, 2)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 16 * self.settings.components


def _band_levels(image: np.ndarray) -> np.ndarray:
    levels = np.quantile(abs(image), _LEVEL_QUANTILE, (0, 1))
    return np.where(levels > 0, levels, 1)


class _LeastSquaresProx:
    """The prox of ½‖image − A · matrixᵀ‖² / penalty, for planes A (endmembers, rows, cols)."""

    def __init__(self, matrix: np.ndarray, image: np.ndarray, penalty: float) -> None:
        gain = np.linalg.solve(matrix.T @ matrix + penalty * np.eye(matrix.shape[1]), matrix.T)
        self._target = np.tensordot(gain, image, (1, 2)).astype(np.float32)
        self._feedback = (gain @ matrix).astype(np.float32)

    def step(self, planes: np.ndarray) -> np.ndarray:
        return self._target - np.tensordot(self._feedback, planes, 1)


class _Torus:
    """The periodic grid that the FFT needs. Under another border it has a margin, where the MSI follows that border."""

    def __init__(self, pair: Observations) -> None:
        blur = pair.blur
        weights, first = at_whole_offset(blur.psf, blur.offset)
        margins = [(0, 0), (0, 0)]
        if blur.boundary != "periodic":
            for axis, size in enumerate(blur.shape):
                read = blur.footprint(axis, range(blur.coarse_shape[axis]))
                before, stop = max(-read.start, 0) + 1, max(read.stop, size) + 1
                margins[axis] = before, fft.next_fast_len(before + stop, real=True) - before - size
        self.msi = np.pad(pair.msi, (*margins, (0, 0)), "symmetric" if blur.boundary == "reflect" else "constant")
        self.shape = self.msi.shape[:2]
        self.inside = (slice(None), *(slice(before, before + size) for (before, _), size in zip(margins, blur.shape)))
        lines = zip(first, margins, blur.ratio, blur.coarse_shape, self.shape)
        positions = ((start + before + ratio * np.arange(n)) % size for start, (before, _), ratio, n, size in lines)
        self.samples: Any = (slice(None), *np.ix_(*positions))

        wrapped = np.zeros(self.shape)
        np.add.at(wrapped, np.ix_(*(np.arange(n) % size for n, size in zip(weights.shape, self.shape))), weights)
        self._blur = fft.rfft2(wrapped).astype(np.complex64)
        rows, cols = fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])
        roughness = 4 * (np.sin(np.pi * rows) ** 2 + np.sin(np.pi * cols) ** 2)
        self._inverse = (1 / (abs(self._blur) ** 2 + 1 + roughness)).astype(np.float32)

    def solve(self, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the A whose four splits are nearest to `pulls`, and A B."""
        unblurred = pulls[1] + np.roll(pulls[2], 1, 1) - pulls[2] + np.roll(pulls[3], 1, 2) - pulls[3]
        spectrum = (fft.rfft2(pulls[0]) * self._blur.conj() + fft.rfft2(unblurred)) * self._inverse
        return fft.irfft2(spectrum, self.shape), fft.irfft2(spectrum * self._blur, self.shape)
