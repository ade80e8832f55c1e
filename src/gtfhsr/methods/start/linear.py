"""The linear start: a map from the MSI to spectra, plus the smooth lift of what that leaves of the HSI."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi, misfit_of
from gtfhsr.flags import selection
from gtfhsr.flags.fill import with_black_ground
from gtfhsr.flags.pair import Pair
from gtfhsr.flags.selection import training_pixels
from gtfhsr.flags.spectra import completed
from gtfhsr.methods.start.denoise import denoised_hsi, denoised_msi
from gtfhsr.methods.start.kriging import continued
from gtfhsr.methods.start.regression import detail_slopes
from gtfhsr.model.degradation import Blur
from gtfhsr.model.statistics import inverse_spread
from gtfhsr.model.tucker import mix, mix_both

_HALF_TRUST = 3e-3  # the misfit at which the cube is held half-way to the images
_RIM_STEPS = 3


@dataclass(frozen=True)
class Start:
    """cube ≈ guide · slopes + mean + lift(residual). It is kept in this form until the cube is written."""

    guide: np.ndarray  # the MSI, denoised and standardised
    slopes: np.ndarray
    mean: np.ndarray
    residual: np.ndarray  # on the coarse grid, denoised, and continued into the HSI's gaps
    hsi: np.ndarray  # the HSI that all this stands for
    msi: np.ndarray  # the MSI with its holes closed, in its own units
    covered: np.ndarray  # as in `Pair`
    trusted: np.ndarray
    misfit: float

    @property
    def damping(self) -> float:
        """How early the lift gives up a frequency that the blur has nearly removed."""
        return 1e-4 + min(10 * self.misfit**2, 0.2)

    @property
    def trust(self) -> float:
        return _trust(self.misfit)

    def cube(self, extra: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """The linear part, plus extra · spectra, in one pass over the cube."""
        return mix_both(self.guide, extra, np.vstack([self.slopes, spectra, self.mean]))


def linear_start(pair: Pair, blur: Blur, calibration: Calibration) -> Start:
    misfit, msi = misfit_of(calibration), _with_holes_closed(pair, blur, calibration)
    coarse_msi = blur.forward(msi)
    trusted = training_pixels(with_black_ground(pair, coarse_msi, calibration.dark, calibration.tolerance).flags, blur)
    values = coarse_msi[trusted]
    scale = inverse_spread(values)
    guide = mix(msi, np.diag(scale), -values.mean(0, dtype=float) * scale)
    guide = denoised_msi(guide, calibration.msi_noise * scale)
    coarse_guide = blur.forward(guide)
    coverage = blur.forward(np.ones((*blur.shape, 1), guide.dtype))  # below 1 at a zero border
    even = 1 / np.maximum(coverage, 1e-3 * coverage.max() + 1e-30)
    covered = selection.covered(pair.flags, blur)
    hsi = denoised_hsi(pair.hsi, coarse_guide, covered, calibration.hsi_noise)
    slopes = detail_slopes(hsi * even, coarse_guide * even, trusted, guide, misfit)
    slopes += _trust(misfit) * _toward_msi(slopes, scale, calibration, hsi[trusted])
    residual = hsi - mix(coarse_guide, slopes)
    mean = residual[trusted].sum(0, dtype=float) / max(coverage[trusted].sum(dtype=float), 1e-30)
    residual -= coverage * mean.astype(guide.dtype)
    explained = hsi - residual
    if pair.flags.guessed is not None:  # a better guess than the first, since it has the MSI
        # From the raw HSI: denoising has mixed the first guess into the measured bands.
        better = explained + _with_bands_completed(pair.hsi - explained, pair.flags.guessed, covered)
        residual = denoised_hsi(better, coarse_guide, covered, calibration.hsi_noise) - explained
    residual = continued(residual, covered)
    return Start(guide, slopes, mean, residual, explained + residual, msi, covered, trusted, misfit)


def _trust(misfit: float) -> float:
    """How tightly the cube is held to the two images, from 1 for an exact pair to 0."""
    return 1 / (1 + (misfit / _HALF_TRUST) ** 2)


def _toward_msi(slopes: np.ndarray, scale: np.ndarray, calibration: Calibration, spectra: np.ndarray) -> np.ndarray:
    """The likeliest change of the slopes with which the SRF gives the MSI back. A ridge has kept them from it."""
    response = calibration.srf.T * calibration.gain * scale
    centred = spectra[:: 1 + len(spectra) // 512].astype(float)
    centred -= centred.mean(0)
    return (np.diag(scale > 0) - slopes @ response) @ np.linalg.pinv(centred @ response, 1e-3) @ centred


def _with_holes_closed(pair: Pair, blur: Blur, calibration: Calibration) -> np.ndarray:
    """From the rim inward, a hole in the MSI fades to what the HSI says of it."""
    if pair.distance_to_valid is None:
        return pair.msi
    expected, holes = expected_msi(calibration, pair.hsi), pair.distance_to_valid[..., None] > 0
    fade = -np.expm1(-((2 * pair.distance_to_valid / max(blur.ratio)) ** 2))
    msi = pair.msi + fade[..., None] * (blur.lift(expected, 0.05)() - pair.msi)
    # What an HSI pixel on the rim still misses is put into the hole. The lift would spread it over measured pixels.
    spread = blur.adjoint(np.ones_like(expected[..., :1]))
    reach, whole = blur.forward(spread * holes), float(blur.forward(spread).max())
    doubt = 0.01 + misfit_of(calibration)
    gains = (selection.covered(pair.flags, blur) & (blur.inside() > 0.5))[..., None] / (abs(reach) + doubt * whole)
    for _ in range(_RIM_STEPS):
        msi += holes * blur.adjoint(gains * (expected - blur.forward(msi)))
    return msi


def _with_bands_completed(residual: np.ndarray, lacking: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """A partial spectrum takes what its complete neighbours predict, corrected by the bands that it has."""
    whole = covered & ~lacking.any(2)
    predicted = continued(residual, whole) * ~whole[..., None] if whole.any() else np.zeros_like(residual)
    residual[covered] = predicted[covered] + completed((residual - predicted)[covered], lacking[covered])
    return residual
