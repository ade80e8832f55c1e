"""The hypersharpening estimate: one linear map from the MSI to spectra, plus the upsampled residual of the HSI."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.calibration.flags.spectra import completed
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.hypersharpen.denoise import denoise_hsi
from gtfhsr.methods.hypersharpen.gains import injection_gains
from gtfhsr.methods.hypersharpen.glint import without_glint
from gtfhsr.methods.hypersharpen.guide import Guide, prepare_guide
from gtfhsr.methods.hypersharpen.kriging import krige_gaps
from gtfhsr.methods.hypersharpen.operator_error import remove_operator_error
from gtfhsr.methods.hypersharpen.spectral_prior import StatedResponse
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.filters import filtered, laplacian
from gtfhsr.ops.images.statistics import mean_spectrum
from gtfhsr.ops.tucker import mode3_product, stacked_mode3_product

_SOFTENING = 0.4  # the weight of a pixel's neighbours in the remainder, for each unit of the error's share


class Detail(NamedTuple):
    """What a method adds to the linear map: planes · spectra."""

    planes: np.ndarray  # (MSI rows, MSI cols, K)
    spectra: np.ndarray  # (K, components)


@dataclass(frozen=True)
class Hypersharpening:
    """cube = (guide · gains + mean + upsampled residual) · basis. "Components" are those of the basis, or the bands."""

    blur: Blur
    guide: Guide
    hsi: Factored  # without its noise and the operator's error
    gains: np.ndarray  # (MSI bands, components)
    mean: np.ndarray  # (components,)
    residual: np.ndarray  # (HSI rows, HSI cols, components)
    shrinkage: float  # from 0 to 1: how clearly held-out pixels show that the MSI's detail is the HSI's
    error_share: float = 0.0  # of the HSI's finest detail, that was the operator's error

    def remainder(self, detail: Detail) -> np.ndarray:
        """Return what the HSI holds beyond the linear map and `detail`, continued into its gaps."""
        remainder = mode3_product(self.blur.forward(detail.planes), -detail.spectra)
        remainder += self.residual
        remainder = krige_gaps(remainder, self.guide.covered)
        if not self.error_share:
            return remainder
        # Undoing the blur puts rings around small things that only the HSI shows. A doubtful blur is undone less.
        side = min(_SOFTENING * self.error_share, 0.25)
        line = np.array([side, 1 - 2 * side, side])
        return filtered(remainder, np.outer(line, line))

    def cube(self, detail: Detail, upsampled: Callable[..., np.ndarray] | None = None) -> Factored:
        """Add up the linear map, `detail` and the upsampled remainder, which is computed unless it is given."""
        upsampled = upsampled or self.blur.upsample(self.remainder(detail))
        planes, spectra = [self.guide.fine, detail.planes], np.vstack([self.gains, detail.spectra])
        scores = stacked_mode3_product(planes, spectra, self.mean, upsampled(), in_place=True)
        return Factored(scores, self.hsi.basis)


def hypersharpen(
    hsi: np.ndarray, msi: np.ndarray, flags: Flags, blur: Blur, calibration: Calibration | None = None
) -> Hypersharpening:
    """Regress the HSI's detail on the degraded MSI's, after Selva and others (IEEE JSTARS, 2015).

    Parameters
    ----------
    hsi, msi
        (HSI rows, HSI cols, bands) and (MSI rows, MSI cols, MSI bands), with their gaps closed.
    flags
        Where the gaps were.
    calibration
        It gives the noise and the SRF. Without one the images are taken as noiseless, and the blur as exact.
    """
    guide = prepare_guide(msi, flags, blur, np.zeros(msi.shape[2]) if calibration is None else calibration.msi_noise)
    if flags.guessed is not None:  # a better guess than the first, since it has the MSI
        residual = _regress(Factored(hsi), guide, blur).residual
        hsi = hsi - residual + _complete_bands(residual.copy(), flags.guessed, guide.covered)
    if calibration is None:
        return _regress(Factored(hsi), guide, blur)

    fine = without_glint(guide, hsi, calibration, blur)
    guide = guide if fine is guide.fine else replace(guide, fine=fine, coarse=blur.forward(fine))

    response = None
    if calibration.srf_is_stated:
        response = StatedResponse(calibration.gain[:, None] * calibration.srf, calibration.dark, calibration.msi_noise)
    hsi, error_share = remove_operator_error(hsi, guide, blur, calibration.hsi_noise)
    estimate = _regress(denoise_hsi(hsi, guide, calibration.hsi_noise, response), guide, blur)
    return replace(estimate, error_share=error_share)


def _regress(hsi: Factored, guide: Guide, blur: Blur) -> Hypersharpening:
    images = hsi.scores, guide.coarse
    if guide.coverage.min() < 1:  # under the zero border the pixels at the edge see less ground
        even = 1 / np.maximum(guide.coverage, 1e-3 * guide.coverage.max() + 1e-30)
        images = hsi.scores * even, guide.coarse * even
    hsi_detail, msi_detail = (laplacian(image, guide.trusted) for image in images)
    gains, shrinkage = injection_gains(hsi_detail, msi_detail, guide)

    means = [mean_spectrum(image, guide.trusted) for image in (hsi.scores, guide.coarse, guide.coverage)]
    mean = (means[0] - means[1] @ gains) / max(means[2][0], 1e-30)
    residual = stacked_mode3_product([guide.coarse, guide.coverage], -np.vstack([gains, mean]), base=hsi.scores)
    return Hypersharpening(blur, guide, hsi, gains, mean, residual, shrinkage)


def _complete_bands(residual: np.ndarray, lacking: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Give a partial spectrum what its complete neighbours predict, corrected by the bands that it has."""
    whole = covered & ~lacking.any(2)
    predicted = krige_gaps(residual, whole) * ~whole[..., None] if whole.any() else np.zeros_like(residual)
    residual[covered] = predicted[covered] + completed((residual - predicted)[covered], lacking[covered])
    return residual
