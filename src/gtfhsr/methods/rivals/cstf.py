"""CSTF: a sparse Tucker core, and its three dictionaries, are fitted to both images in turn."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TIP, Article
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, SeededSettings, count, setting
from gtfhsr.methods.rivals.common.rival import SEPARABLE_BLUR, Rival
from gtfhsr.methods.rivals.common.solvers import conjugate_gradients, soft_threshold, unfold
from gtfhsr.methods.rivals.common.vca import Vca
from gtfhsr.ops.operators import tucker_product

_DICTIONARY_STEPS, _CORE_STEPS, _PENALTY = 30, 60, 0.01  # of conjugate gradients; of ADMM, and its μ


@dataclass(frozen=True, kw_only=True)
class CstfSettings(SeededSettings):
    """The settings of `method="cstf"`.

    Attributes
    ----------
    spatial_share, spectral_atoms
        The core's size: a share of the MSI's rows and columns, and n_s.
    sparsity, inertia
        λ and β: the weights of the core's 1-norm and of each block's distance from its previous value.
    iterations
        Rounds over the three dictionaries and the core.
    """

    spatial_share: float = setting(240 / 256, POSITIVE)
    spectral_atoms: int = count(9)
    sparsity: float = setting(1e-5)
    inertia: float = setting(1e-3, POSITIVE)
    iterations: int = count(3, least=0)


class Cstf(Rival):
    name, title, Settings, needs, most_side = "cstf", "CSTF", CstfSettings, SEPARABLE_BLUR, 2048
    article = Article(
        "Li, Shutao and Dian, Renwei and Fang, Leyuan and Bioucas-Dias, José M.",
        "Fusing hyperspectral and multispectral images via coupled sparse tensor factorization",
        TIP, 2018, 27, 8, "4118--4130",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        model = _CoupledTucker(pair, self.settings)
        model.update_core()
        for done in range(1, self.settings.iterations + 1):
            for mode in range(3):
                model.update_dictionary(mode)
            model.update_core()
            pair.progress(done, self.settings.iterations)
        rows, cols, spectra = model.dictionaries
        return Factored(tucker_product(model.core, [rows, cols, None]), spectra.T)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 10 * self.settings.spectral_atoms + 12


class _CoupledTucker:
    """cube = core ×₁ W ×₂ H ×₃ D, as the HSI and the MSI see it."""

    def __init__(self, pair: Observations, settings: CstfSettings) -> None:
        self._settings, self._images = settings, (pair.hsi, pair.msi)
        self._operators = (*pair.blur.kronecker_terms(1)[0], pair.srf)

        self.dictionaries = []
        for mode, size in enumerate(pair.blur.shape):
            lines = unfold(pair.msi, mode)
            atoms = max(round(settings.spatial_share * size), 1)
            self.dictionaries.append(np.linalg.eigh(lines @ lines.T)[1][:, ::-1][:, :atoms].copy())
        self.dictionaries.append(Vca(pair.hsi, settings.spectral_atoms).draw(np.random.default_rng(settings.seed)))
        self.core = np.zeros([dictionary.shape[1] for dictionary in self.dictionaries])

    def update_dictionary(self, mode: int) -> None:
        """Solve Pᵀ P W A Aᵀ + W (F Fᵀ + β) = Pᵀ Y Aᵀ + Z Fᵀ + β W₀, where P degrades this mode in the image Y."""
        grams, sides, core = [], [], unfold(self.core, mode)
        for image, factors in zip(self._images, self._factors()):
            squares = [None if n == mode else factor.T @ factor for n, factor in enumerate(factors)]
            transposes = [None if n == mode else factor.T for n, factor in enumerate(factors)]
            grams.append(unfold(tucker_product(self.core, squares), mode) @ core.T)
            sides.append(unfold(tucker_product(image, transposes), mode) @ core.T)

        degraded, whole = (1, 0) if mode == 2 else (0, 1)
        operator, old, inertia = self._operators[mode], self.dictionaries[mode], self._settings.inertia
        self.dictionaries[mode] = conjugate_gradients(
            lambda w: operator.T @ (operator @ w @ grams[degraded]) + w @ grams[whole] + inertia * w,
            operator.T @ sides[degraded] + sides[whole] + inertia * old,
            old,
            _DICTIONARY_STEPS,
        )

    def update_core(self) -> None:
        """Run ADMM from zero, with one copy of the core for each image."""
        # With the spectral mode first, the two large products are of contiguous planes.
        fits = [
            _TuckerProx(np.moveaxis(image, 2, 0), [spectra, rows, cols])
            for image, (rows, cols, spectra) in zip(self._images, self._factors())
        ]
        total = 2 * _PENALTY + self._settings.inertia
        anchor = (self._settings.inertia / total * np.moveaxis(self.core, 2, 0)).astype(np.float32, order="C")

        core, duals = np.zeros_like(anchor), [np.zeros_like(anchor)] * 2
        for _ in range(_CORE_STEPS):
            pulls = [core + fit.step(core - dual) for fit, dual in zip(fits, duals)]  # each copy plus its dual
            core = soft_threshold(
                _PENALTY / total * (pulls[0] + pulls[1]) + anchor, self._settings.sparsity / (2 * total)
            )
            duals = [pull - core for pull in pulls]
        self.core = np.moveaxis(core, 0, 2).astype(float, order="C")

    def _factors(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        degraded = [operator @ dictionary for operator, dictionary in zip(self._operators, self.dictionaries)]
        return [*degraded[:2], self.dictionaries[2]], [*self.dictionaries[:2], degraded[2]]


class _TuckerProx:
    """argmin ‖image − core × factors‖² + μ ‖core − start‖². The factors' thin SVDs diagonalise it."""

    def __init__(self, image: np.ndarray, factors: list[np.ndarray]) -> None:
        lefts, values, rights = zip(*(np.linalg.svd(factor, full_matrices=False) for factor in factors))
        singular = np.einsum("i,j,k->ijk", *values)
        gain = singular / (singular**2 + _PENALTY)
        self._target = (gain * tucker_product(image, [left.T for left in lefts])).astype(np.float32)
        self._feedback = (gain * singular).astype(np.float32)
        self._analysis = [right.astype(np.float32) for right in rights]
        self._synthesis = [np.ascontiguousarray(right.T) for right in self._analysis]

    def step(self, start: np.ndarray) -> np.ndarray:
        """Return the minimiser less the start."""
        return tucker_product(self._target - self._feedback * tucker_product(start, self._analysis), self._synthesis)
