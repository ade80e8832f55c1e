"""The linear start: one map from the MSI to spectra, plus the smooth lift of what that leaves of the HSI."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.choice import POOR_AGREEMENT
from gtfhsr.calibration.flags import selection
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.calibration.flags.spectra import completed
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.hypersharpen.denoise import denoised_hsi, denoised_msi
from gtfhsr.methods.hypersharpen.kriging import krige_gaps
from gtfhsr.methods.hypersharpen.regression import linear_slopes
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.images.statistics import inverse_spread
from gtfhsr.ops.tucker import mode3_product, stacked_mode3_product


class Detail(NamedTuple):
    """What a method adds to the linear map: planes · spectra."""

    planes: np.ndarray  # (MSI rows, MSI cols, K)
    spectra: np.ndarray  # (K, components)


@dataclass(frozen=True)
class Guide:
    """The MSI, denoised and standardised, and the HSI pixels from which its meaning is learnt."""

    fine: np.ndarray
    coarse: np.ndarray  # as the HSI would see it
    covered: np.ndarray  # see `flags.selection`
    trusted: np.ndarray
    belief: float  # below 1 for a pair that agrees poorly, whose coarse scale says little of the fine one


@dataclass(frozen=True)
class Start:
    """cube ≈ (guide · slopes + mean + lift(residual)) · basis. "Components" are those of the basis, or the bands."""

    blur: Blur
    guide: Guide
    hsi: Factored  # denoised
    slopes: np.ndarray  # (MSI bands, components)
    mean: np.ndarray  # (components,)
    residual: np.ndarray  # (HSI rows, HSI cols, components)
    belief: float  # from 0 to 1: how clearly held-out pixels show that the MSI's detail is the HSI's

    def remainder(self, detail: Detail) -> np.ndarray:
        """What the HSI holds beyond the linear map and `detail`, continued into its gaps."""
        remainder = mode3_product(self.blur.forward(detail.planes), -detail.spectra)
        remainder += self.residual
        return krige_gaps(remainder, self.guide.covered)

    def cube(self, detail: Detail, lifted: Callable[..., np.ndarray] | None = None) -> Factored:
        """The linear map and `detail`, plus the lift with which the cube gives the HSI back, unless one is given."""
        lifted = lifted or self.blur.upsample(self.remainder(detail))
        scores = stacked_mode3_product(
            self.guide.fine, detail.planes, np.vstack([self.slopes, detail.spectra, self.mean])
        )
        return Factored(lifted(onto=scores), self.hsi.basis)


def start_of(hsi: np.ndarray, msi: np.ndarray, flags: Flags, blur: Blur, calibration: Calibration) -> Start:
    """Compute the hypersharpening estimate of a `Problem`."""
    guide = guide_of(msi, flags, blur, calibration.msi_noise, calibration.agreement)
    return linear_start(hsi, flags.guessed, calibration.hsi_noise, guide, blur)


def guide_of(msi: np.ndarray, flags: Flags, blur: Blur, noise: np.ndarray, agreement: float = 1.0) -> Guide:
    """`msi` has its holes closed, and `noise` is each band's standard deviation."""
    trusted = selection.training_pixels(flags, blur)
    at = blur.positions()[trusted].round().astype(int).clip(0, np.array(blur.shape) - 1)
    sample = msi[at[:, 0], at[:, 1]]
    scale = inverse_spread(sample)
    fine = denoised_msi(mode3_product(msi, np.diag(scale), -sample.mean(0, dtype=float) * scale), noise * scale)
    return Guide(
        fine, blur.forward(fine), selection.covered(flags, blur), trusted, min(agreement / POOR_AGREEMENT, 1) ** 2
    )


def linear_start(hsi: np.ndarray, guessed: np.ndarray | None, noise: np.ndarray, guide: Guide, blur: Blur) -> Start:
    """`guessed` marks the HSI's values that were not measured, and `noise` is each band's standard deviation."""
    if guessed is not None:  # a better guess than the first, since it has the MSI
        plain = _regressed(Factored(hsi), guide, blur)
        hsi = hsi - plain.residual + _with_bands_completed(plain.residual.copy(), guessed, guide.covered)
    return _regressed(denoised_hsi(hsi, guide.coarse, guide.covered, noise), guide, blur)


def _regressed(hsi: Factored, guide: Guide, blur: Blur) -> Start:
    # Under the zero border the pixels at the edge see less ground.
    coverage = blur.coverage().astype(guide.fine.dtype)
    even = 1 / np.maximum(coverage, 1e-3 * coverage.max() + 1e-30)
    hsi_detail, msi_detail = (laplacian(image * even, guide.trusted) for image in (hsi.scores, guide.coarse))
    slopes, belief = linear_slopes(hsi_detail, msi_detail, guide.trusted, guide.fine)
    slopes, belief = guide.belief * slopes, guide.belief * belief

    residual = mode3_product(guide.coarse, -slopes)
    residual += hsi.scores
    mean = residual[guide.trusted].sum(0, dtype=float) / max(coverage[guide.trusted].sum(dtype=float), 1e-30)
    residual -= coverage * mean.astype(residual.dtype)
    return Start(blur, guide, hsi, slopes, mean, residual, belief)


def _with_bands_completed(residual: np.ndarray, lacking: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """A partial spectrum takes what its complete neighbours predict, corrected by the bands that it has."""
    whole = covered & ~lacking.any(2)
    predicted = krige_gaps(residual, whole) * ~whole[..., None] if whole.any() else np.zeros_like(residual)
    residual[covered] = predicted[covered] + completed((residual - predicted)[covered], lacking[covered])
    return residual
