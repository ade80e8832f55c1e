"""Complete what the user knows of the sensors, and hold it against the data."""

import dataclasses
from typing import Any

import numpy as np

from gtfhsr.calibrate import noise
from gtfhsr.calibrate.blur import estimate_psf, typical_psf
from gtfhsr.calibrate.calibration import Calibration, expected_msi
from gtfhsr.calibrate.known import Known
from gtfhsr.calibrate.response import Response, estimate_response, fit_gains
from gtfhsr.calibrate.sample import Sample, chosen_pixels
from gtfhsr.calibrate.screening import robust_fit, tolerance_of, without_changes, without_fill
from gtfhsr.calibrate.shift import coarse_offset, fine_offset
from gtfhsr.errors import InputError
from gtfhsr.model import psf as psfs
from gtfhsr.model import srf as srfs
from gtfhsr.model.degradation import Blur, Degradation
from gtfhsr.model.pair import Pair

POOR_AGREEMENT = 0.9
_EXACT = 3e-4  # a misfit below this is rounding
_SUSPECT = 0.01  # a misfit above this is worth a second opinion on what was given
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
    pair = without_fill(pair, nominal if known.offset is None else nominal.like(nominal.psf, known.offset))
    plain = _estimate(pair, nominal, known)
    misfit = np.sqrt(1 - plain[0].agreement)
    if misfit <= _SUSPECT or pair.measured.sum() < _LEAST_TO_SCREEN:
        return plain
    # A cloud can have drawn the estimated shift far off, so the nominal one gets a hearing too.
    blurs = nominal.like(plain[0].psf, plain[0].offset), nominal
    (_, *fit), blur = min(((robust_fit(pair, blur), blur) for blur in blurs), key=lambda found: found[0][0])
    for _ in range(2):
        screened = without_changes(pair, blur, *fit)
        if screened is pair or screened.trusted(blur).sum() < pair.trusted(blur).sum() / 4:
            return plain
        calibration, doubts = _estimate(screened, nominal, known)
        blur = nominal.like(calibration.psf, calibration.offset)
        fit = [expected_msi(calibration, pair.hsi), calibration.tolerance]
    return (calibration, doubts) if np.sqrt(1 - calibration.agreement) < 0.7 * misfit else plain


def _estimate(pair: Pair, nominal: Degradation, known: Known) -> tuple[Calibration, list[str]]:
    doubts: list[str] = []
    given = known.psf is not None and known.offset is not None
    enough = pair.measured.sum() >= _LEAST_PIXELS
    blind = _blind_blur(pair, nominal, known.offset) if enough and not given else None
    if blind is None:
        blur = nominal.like(
            nominal.psf if known.psf is None else known.psf, known.offset or _aligned(nominal, known.psf)
        )
        if not given:
            doubts.append(
                f"The HSI has fewer than {_LEAST_PIXELS} pixels, too few to estimate the blur and the shift, so "
                "typical ones were assumed. Give the PSF and the offset if you know them."
            )
    else:
        blur = blind if known.psf is None else _placed(pair, known.psf, blind)
    calibration, spectral_doubts = measure(pair, blur, known)
    misfit = np.sqrt(1 - calibration.agreement)
    if enough and known.offset is not None and misfit > _SUSPECT:
        blind = _blind_blur(pair, nominal, None)
        if known.offset_may_move and known.psf is not None:
            placed, sample = _placed(pair, known.psf, blind), Sample(pair.hsi, pair.trusted(blur))
            if sample.misfit(blur.forward(pair.msi)) > 1.2 * sample.misfit(placed.forward(pair.msi)):
                return _estimate(pair, nominal, dataclasses.replace(known, offset=placed.offset, offset_may_move=False))
    if blind is not None and misfit > _SUSPECT:
        doubts += _spatial_doubts(pair, blur, blind, known)
    if known.psf is None and known.offset is not None and not doubts:
        doubts += _offset_doubts(known.offset, blur, max(1.0, max(blur.ratio) / 4))
    return dataclasses.replace(calibration, psf=blur.psf, offset=blur.offset), doubts + spectral_doubts


def measure(pair: Pair, blur: Blur, known: Known) -> tuple[Calibration, list[str]]:
    """The SRF, gains, noise and agreement under a settled blur."""
    pixels = chosen_pixels(pair.hsi, pair.trusted(blur), _MOST_SPECTRA)
    spectra, targets = pair.hsi[pixels].astype(float), blur.forward(pair.msi)[pixels].astype(float)
    if known.srf is None:
        response = estimate_response(spectra, targets, _support(known), known.wavelengths)
    else:
        response = fit_gains(spectra, targets, known.srf)
    doubts, best = [], response
    if response.misfit > _SUSPECT and (known.srf is not None or known.band_edges is not None):
        free = estimate_response(spectra, targets, None, known.wavelengths)
        if _clearly_worse(response.misfit, free.misfit):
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
        floors = noise.hsi_floor(spectra), noise.msi_floor(pair.msi, pair.hole_depth)
    else:
        floors = known.earlier.hsi_noise**2, known.earlier.msi_noise**2
    return [np.sqrt(variances) for variances in noise.capped(*floors, response, blur.noise_gain)]


def _support(known: Known) -> np.ndarray | None:
    return None if known.band_edges is None else srfs.from_edges(known.wavelengths, known.band_edges) > 0


def _aligned(blur: Degradation, psf: np.ndarray | None) -> Any:
    """The offset at which `psf` has its centre of mass where `blur` has its own."""
    return blur.offset - psfs.centroid(blur.psf) + (0 if psf is None else psfs.centroid(psf))


def _blind_blur(pair: Pair, nominal: Degradation, offset: Any) -> Degradation:
    """The free PSF near a given offset, or anywhere within reach of the nominal one."""
    if offset is None:
        offset = coarse_offset(pair.msi, Sample(pair.hsi, pair.trusted(nominal)), nominal)
    wide = psfs.gaussian((max(2.0, nominal.ratio[0] / 2), max(2.0, nominal.ratio[1] / 2)))
    sample = Sample(pair.hsi, pair.trusted(nominal.like(wide, np.round(offset))))
    return nominal.like(*estimate_psf(pair.msi, sample, nominal.like(nominal.psf, np.round(offset))))


def _placed(pair: Pair, psf: np.ndarray, blind: Degradation) -> Degradation:
    near = blind.like(psf, _aligned(blind, psf))
    return blind.like(psf, fine_offset(pair.msi, Sample(pair.hsi, pair.trusted(near)), near))


def _clearly_worse(misfit: float, attainable: float) -> bool:
    return misfit > max(_SUSPECT / 2, 2 * attainable)


def _spatial_doubts(pair: Pair, blur: Degradation, blind: Degradation, known: Known) -> list[str]:
    sample = Sample(pair.hsi, pair.trusted(blur))
    used, best = (sample.misfit(candidate.forward(pair.msi)) for candidate in (blur, blind))
    if not _clearly_worse(used, best):
        return []
    if known.psf is None:
        return [] if known.offset is None else _offset_doubts(known.offset, blind, 0.0)
    placed = blur if known.offset is None else _placed(pair, known.psf, blind)
    shaped = sample.misfit(placed.forward(pair.msi))
    doubts = _offset_doubts(known.offset, placed, 0.0) if used > 1.5 * shaped else []
    if _clearly_worse(shaped, best) or not doubts:
        doubts.append(
            f"The data contradict the given PSF: it leaves {shaped:.1%} of the MSI unexplained, and an estimated "
            f"one {best:.1%}. Check its width and orientation, or leave out the PSF."
        )
    return doubts


def _offset_doubts(given: tuple[float, float], found: Degradation, tolerance: float) -> list[str]:
    off = np.subtract(found.offset, given)
    if abs(off).max() <= tolerance:
        return []
    return [
        f"The data contradict the given offset: they put the HSI {off[0]:+.1f} rows and {off[1]:+.1f} columns "
        "of the MSI from there. Correct the offset, or leave it out."
    ]
