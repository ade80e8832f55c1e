"""Complete what the user knows of the sensors, and hold it against the data."""

import dataclasses
from typing import Any

import numpy as np

from gtfhsr.calibration import noise
from gtfhsr.calibration.calibration import Calibration, expected_msi, misfit_of
from gtfhsr.calibration.geometry.blur import typical_psf
from gtfhsr.calibration.geometry.placement import (
    SUSPECT,
    aligned_offset,
    blind_blur,
    clearly_worse,
    offset_doubts,
    placed_psf,
    spatial_doubts,
)
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.radiometry.response import Response, estimate_response, fit_gains
from gtfhsr.calibration.sample import Sample
from gtfhsr.errors import InputError
from gtfhsr.flags.changes import robust_fit, tolerance_of, without_changes
from gtfhsr.flags.fill import without_fill
from gtfhsr.flags.pair import Pair
from gtfhsr.flags.selection import training_pixels
from gtfhsr.model import srf as srfs
from gtfhsr.model.degradation import Blur, Degradation
from gtfhsr.model.statistics import chosen_pixels

POOR_AGREEMENT = 0.9
_EXACT = 3e-4  # a misfit below this is rounding
_LEAST_PIXELS, _LEAST_TO_SCREEN = 25, 150
_MOST_SPECTRA = 4096


def nominal_blur(pair: Pair, ratio: tuple[int, int], offset: Any, boundary: str) -> Degradation:
    """What to assume before looking at the data."""
    return Degradation(typical_psf(ratio), pair.msi.shape[:2], ratio, offset, boundary, pair.hsi.shape[:2])


def estimate(pair: Pair, nominal: Degradation, known: Known) -> tuple[Calibration, list[str]]:
    """The calibration, and the doubts that the user should hear of."""
    if known.offset is not None and nominal.like(nominal.psf, known.offset).inside().max() < 0.1:
        raise InputError(
            f"The offset {known.offset} puts the HSI beside the MSI. Give it in MSI pixels, or leave it out."
        )
    plain = _estimate(pair, nominal, known)
    # Black ground and fill are hard to tell apart before the blur is known, so the better fit decides.
    unfilled = without_fill(pair, nominal if known.offset is None else nominal.like(nominal.psf, known.offset))
    if unfilled is not pair and (other := _estimate(unfilled, nominal, known))[0].agreement > plain[0].agreement:
        pair, plain = unfilled, other
    misfit = misfit_of(plain[0])
    if misfit <= SUSPECT or pair.flags.measured.sum() < _LEAST_TO_SCREEN:
        return plain
    # A cloud can have drawn the estimated shift far off, so the nominal one gets a hearing too.
    blurs = nominal.like(plain[0].psf, plain[0].offset), nominal
    (_, *fit), blur = min(((robust_fit(pair, blur), blur) for blur in blurs), key=lambda found: found[0][0])
    for _ in range(2):
        screened = without_changes(pair, blur, *fit)
        if (
            screened is pair
            or training_pixels(screened.flags, blur).sum() < training_pixels(pair.flags, blur).sum() / 4
        ):
            return plain
        calibration, doubts = _estimate(screened, nominal, known)
        blur = nominal.like(calibration.psf, calibration.offset)
        fit = [expected_msi(calibration, pair.hsi), calibration.tolerance]
    return (calibration, doubts) if misfit_of(calibration) < 0.7 * misfit else plain


def _estimate(pair: Pair, nominal: Degradation, known: Known) -> tuple[Calibration, list[str]]:
    doubts: list[str] = []
    given = known.psf is not None and known.offset is not None
    enough = pair.flags.measured.sum() >= _LEAST_PIXELS
    blind = blind_blur(pair, nominal, known.offset) if enough and not given else None
    if blind is None:
        blur = nominal.like(
            nominal.psf if known.psf is None else known.psf, known.offset or aligned_offset(nominal, known.psf)
        )
        if not given:
            doubts.append(
                f"The HSI has fewer than {_LEAST_PIXELS} pixels, too few to estimate the blur and the shift, so "
                "typical ones were assumed. Give the PSF and the offset if you know them."
            )
    else:
        blur = blind if known.psf is None else placed_psf(pair, known.psf, blind)
    calibration, spectral_doubts = measure(pair, blur, known)
    if blind is not None and known.psf is None and _goes_negative(pair, calibration):
        typical = nominal.like(nominal.psf, known.offset or nominal.offset)
        fallback, spectral = measure(pair, typical, known)
        if not _goes_negative(pair, fallback) and fallback.agreement > POOR_AGREEMENT:
            doubt = "The scene is too regular to show the blur, so a typical one was assumed. Give the PSF if you can."
            return dataclasses.replace(fallback, psf=typical.psf, offset=typical.offset), [doubt, *spectral]
    misfit = misfit_of(calibration)
    if enough and known.offset is not None and misfit > SUSPECT:
        blind = blind_blur(pair, nominal, None)
        if known.offset_may_move and known.psf is not None:
            placed, sample = placed_psf(pair, known.psf, blind), Sample(pair.hsi, training_pixels(pair.flags, blur))
            if sample.misfit(blur.forward(pair.msi)) > 1.2 * sample.misfit(placed.forward(pair.msi)):
                return _estimate(pair, nominal, dataclasses.replace(known, offset=placed.offset, offset_may_move=False))
    if blind is not None and misfit > SUSPECT:
        doubts += spatial_doubts(pair, blur, blind, known)
    if known.psf is None and known.offset is not None and not doubts:
        doubts += offset_doubts(known.offset, blur, max(1.0, max(blur.ratio) / 4))
    return dataclasses.replace(calibration, psf=blur.psf, offset=blur.offset), doubts + spectral_doubts


def _goes_negative(pair: Pair, calibration: Calibration) -> bool:
    """A pattern that many blurs explain can get a gain under which the MSI stands for negative light."""
    seen = (pair.msi[::3, ::3] - calibration.dark) / np.where(calibration.gain == 0, np.inf, calibration.gain)
    return bool(pair.hsi.min() >= 0 and np.mean(seen < -0.25 * pair.hsi.max()) > 0.05)


def measure(pair: Pair, blur: Blur, known: Known) -> tuple[Calibration, list[str]]:
    """The SRF, gains, noise and agreement under a settled blur."""
    pixels = chosen_pixels(pair.hsi, training_pixels(pair.flags, blur), _MOST_SPECTRA)
    spectra, targets = pair.hsi[pixels].astype(float), blur.forward(pair.msi)[pixels].astype(float)
    if known.srf is None:
        response = estimate_response(spectra, targets, _support(known), known.wavelengths)
    else:
        response = fit_gains(spectra, targets, known.srf)
    doubts, best = [], response
    if response.misfit > SUSPECT and (known.srf is not None or known.band_edges is not None):
        free = estimate_response(spectra, targets, None, known.wavelengths)
        if clearly_worse(response.misfit, free.misfit):
            best = free
            doubts.append(
                f"The data contradict the given SRF: it leaves {response.misfit:.1%} of the MSI unexplained, and "
                f"an estimated one {free.misfit:.1%}. Check the sensor and the band order, or leave out the SRF."
            )
    if 1 - best.misfit**2 < POOR_AGREEMENT:
        doubts.append(
            f"The two images agree poorly ({1 - best.misfit**2:.2f}, where a good pair is above {POOR_AGREEMENT}), so "
            "less of the MSI's detail was used. Check that they show the same ground at about the same time, "
            "and mask any clouds."
        )
    hsi_noise, msi_noise = _noise(pair, spectra, best, blur, known)
    tolerance, agreement = tolerance_of(response.variances, targets), 1 - response.misfit**2
    return Calibration(blur.ratio, (0, 0), None, *response[:3], hsi_noise, msi_noise, tolerance, agreement), doubts


def _noise(pair: Pair, spectra: np.ndarray, response: Response, blur: Blur, known: Known) -> list[np.ndarray]:
    if response.misfit < _EXACT:
        return [np.zeros(pair.hsi.shape[2]), np.zeros(pair.msi.shape[2])]
    if known.earlier is None:
        floors = noise.hsi_floor(spectra), noise.msi_floor(pair.msi, pair.flags.holes)
    else:
        floors = known.earlier.hsi_noise**2, known.earlier.msi_noise**2
    return [np.sqrt(variances) for variances in noise.capped(*floors, response, blur.noise_gain)]


def _support(known: Known) -> np.ndarray | None:
    return None if known.band_edges is None else srfs.from_edges(known.wavelengths, known.band_edges) > 0
