"""CNMF: the two images are unmixed in turn, into non-negative endmembers and abundances that they hand each other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TGRS, Article
from gtfhsr.methods.rivals.common.interpolation import bicubic
from gtfhsr.methods.rivals.common.observations import Observations, SeededSettings, count, pixels, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.methods.rivals.common.vca import Vca

_LEAST_ENDMEMBERS = 30
_FALSE_ALARM_SIGMAS = 1.645  # of the virtual dimensionality's test, for a rate of 5 %
_USUAL_BRIGHTNESS = 0.7455  # the mean of the MSI on which the authors set the weight of the sum-to-one constraint
_FEW_MSI_BANDS = 3  # with no more, each image's unmixing keeps what the other gave it
_TINY = 1e-15  # the least entry of a factor. Multiplicative updates would reach subnormal numbers, which are slow
_PIXELS_AT_A_TIME = 2048  # whose abundances stay in the cache through all their updates


@dataclass(frozen=True, kw_only=True)
class CnmfSettings(SeededSettings):
    """The settings of `method="cnmf"`.

    Attributes
    ----------
    endmembers
        None takes 30, or the HSI's virtual dimensionality if that is higher.
    iterations, tolerance
        An inner loop stops after this many updates, or when its squared residual falls by less than this share.
    """

    endmembers: int | None = count(None)
    iterations: int = count(200)
    tolerance: float = setting(1e-8)


class Cnmf(Rival):
    name, title, Settings = "cnmf", "CNMF", CnmfSettings
    article = Article(
        "Yokoya, Naoto and Yairi, Takehisa and Iwasaki, Akira",
        "Coupled nonnegative matrix factorization unmixing for hyperspectral and multispectral data fusion",
        TGRS, 2012, 50, 2, "528--537",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        settings, steps, msi_bands = self.settings, self.settings.iterations, pair.msi.shape[2]
        hsi, msi = np.maximum(pair.hsi, 0), np.maximum(pair.msi, 0)
        pull = 2 * np.sqrt((msi.mean() or hsi.mean() or 1) / _USUAL_BRIGHTNESS) / msi_bands**3
        wanted = settings.endmembers or max(_LEAST_ENDMEMBERS, virtual_dimensionality(hsi))
        spectra = Vca(hsi, wanted).draw(np.random.default_rng(settings.seed))

        # The HSI gives the endmembers.
        coarse = Unmixing(hsi, np.full((*hsi.shape[:2], spectra.shape[1]), 1 / spectra.shape[1]), spectra, pull)
        coarse.descend([coarse.update_abundances], 3 * steps, settings.tolerance)
        coarse.descend([coarse.update_spectra, coarse.update_abundances], steps - 1, settings.tolerance)

        # The MSI gives their fine abundances.
        fine = Unmixing(msi, bicubic(coarse.abundances, pair.blur), pair.srf @ coarse.spectra, pull)
        fine.update_abundances(steps)
        free = msi_bands > _FEW_MSI_BANDS
        fine.descend([fine.update_spectra] * free + [fine.update_abundances], steps - 1, settings.tolerance)
        abundances = fine.abundances

        # The HSI refits the endmembers to those.
        coarse = Unmixing(hsi, pair.blur.forward(abundances), coarse.spectra, pull)
        coarse.descend([coarse.update_spectra], steps, settings.tolerance)
        coarse.descend([coarse.update_abundances] * free + [coarse.update_spectra], steps - 1, settings.tolerance)
        return Factored(abundances, coarse.spectra.T.astype(float))

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 3 * (self.settings.endmembers or max(_LEAST_ENDMEMBERS, bands // 2))


class Unmixing:
    """image ≈ spectra · abundances, by Lee and Seung's updates in float32.

    The spectra are (bands, endmembers) and the abundances (endmembers, pixels). A further band of the constant value
    `pull` draws each pixel's abundances towards a sum of 1.
    """

    def __init__(self, image: np.ndarray, abundances: np.ndarray, spectra: np.ndarray, pull: float) -> None:
        self._shape, self._pull = image.shape[:2], np.float32(pull)
        self._image = np.ascontiguousarray(pixels(image).T, np.float32)
        self._abundances = np.maximum(pixels(abundances).T, _TINY).astype(np.float32, order="C")
        self.spectra = np.maximum(spectra, _TINY).astype(np.float32)
        self._is_tall = 2 * len(spectra) > spectra.shape[1]  # then Gram matrices are the cheaper way

    @property
    def abundances(self) -> np.ndarray:
        """(rows, cols, endmembers)"""
        return np.ascontiguousarray(self._abundances.T).reshape(*self._shape, -1)

    def update_abundances(self, times: int = 1) -> None:
        padded = np.vstack([self.spectra, np.full_like(self.spectra[:1], self._pull)])
        blocks = []
        for first in range(0, self._image.shape[1], _PIXELS_AT_A_TIME):
            block = self._abundances[:, first : first + _PIXELS_AT_A_TIME]
            wanted = self.spectra.T @ self._image[:, first : first + _PIXELS_AT_A_TIME]
            wanted += self._pull**2
            for _ in range(times):
                block = _rescaled(
                    block, wanted, padded.T @ padded @ block if self._is_tall else padded.T @ (padded @ block)
                )
            blocks.append(block)
        self._abundances = np.hstack(blocks)

    def update_spectra(self) -> None:
        spectra, abundances = self.spectra, self._abundances
        modelled = spectra @ (abundances @ abundances.T) if self._is_tall else spectra @ abundances @ abundances.T
        self.spectra = _rescaled(spectra, self._image @ abundances.T, modelled)

    def descend(self, updates: list[Callable[[], None]], rounds: int, tolerance: float) -> None:
        """Repeat the updates while the residual falls by more than `tolerance`, and undo the round that does not."""
        cost = np.inf
        for _ in range(rounds):
            before, previous = (self._abundances, self.spectra), cost
            for update in updates:
                update()
            residual = self.spectra @ self._abundances
            residual -= self._image
            cost = float(np.vdot(residual, residual))
            if previous - cost < tolerance * cost:
                self._abundances, self.spectra = before
                return


def _rescaled(factor: np.ndarray, wanted: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """Return factor · wanted / modelled, in the memory of `modelled`."""
    np.divide(wanted, modelled, out=modelled)
    modelled *= factor
    return np.maximum(modelled, _TINY, out=modelled)


def virtual_dimensionality(hsi: np.ndarray) -> int:
    """Count the eigenvalues that the mean raises by more than chance (Harsanyi, Farrand and Chang, 1993)."""
    spectra = pixels(hsi)
    correlation, mean = spectra.T @ spectra / len(spectra), spectra.mean(0)
    raw, centred = np.linalg.eigvalsh([correlation, correlation - np.outer(mean, mean)])
    significant = raw - centred > _FALSE_ALARM_SIGMAS * np.sqrt(2 * (raw**2 + centred**2) / len(spectra))
    return int(np.sum(significant & (raw > len(mean) * np.finfo(float).eps * raw[-1])))
