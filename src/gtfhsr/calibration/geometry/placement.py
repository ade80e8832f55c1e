"""The blur that the data favour, and where a given PSF or offset departs from it."""

from typing import Any

import numpy as np

from gtfhsr.calibration.geometry.blur import estimate_psf
from gtfhsr.calibration.geometry.shift import coarse_offset, fine_offset
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.sample import Sample
from gtfhsr.flags.pair import Pair
from gtfhsr.flags.selection import training_pixels
from gtfhsr.model import psf as psfs
from gtfhsr.model.degradation import Degradation

SUSPECT = 0.01  # a misfit above this is worth a second opinion on what was given


def aligned_offset(blur: Degradation, psf: np.ndarray | None) -> Any:
    """The offset at which `psf` has its centre of mass where `blur` has its own."""
    return blur.offset - psfs.centroid(blur.psf) + (0 if psf is None else psfs.centroid(psf))


def blind_blur(pair: Pair, nominal: Degradation, offset: Any) -> Degradation:
    """The free PSF near a given offset, or anywhere within reach of the nominal one."""
    if offset is None:
        offset = coarse_offset(pair.msi, Sample(pair.hsi, training_pixels(pair.flags, nominal)), nominal)
    wide = psfs.gaussian((max(2.0, nominal.ratio[0] / 2), max(2.0, nominal.ratio[1] / 2)))
    sample = Sample(pair.hsi, training_pixels(pair.flags, nominal.like(wide, np.round(offset))))
    return nominal.like(*estimate_psf(pair.msi, sample, nominal.like(nominal.psf, np.round(offset))))


def placed_psf(pair: Pair, psf: np.ndarray, blind: Degradation) -> Degradation:
    near = blind.like(psf, aligned_offset(blind, psf))
    return blind.like(psf, fine_offset(pair.msi, Sample(pair.hsi, training_pixels(pair.flags, near)), near))


def clearly_worse(misfit: float, attainable: float) -> bool:
    return misfit > max(SUSPECT / 2, 2 * attainable)


def spatial_doubts(pair: Pair, blur: Degradation, blind: Degradation, known: Known) -> list[str]:
    sample = Sample(pair.hsi, training_pixels(pair.flags, blur))
    used, best = (sample.misfit(candidate.forward(pair.msi)) for candidate in (blur, blind))
    if not clearly_worse(used, best):
        return []
    if known.psf is None:
        return [] if known.offset is None else offset_doubts(known.offset, blind, 0.0)
    placed = blur if known.offset is None else placed_psf(pair, known.psf, blind)
    shaped = sample.misfit(placed.forward(pair.msi))
    doubts = offset_doubts(known.offset, placed, 0.0) if used > 1.5 * shaped else []
    if clearly_worse(shaped, best) or not doubts:
        doubts.append(
            f"The data contradict the given PSF: it leaves {shaped:.1%} of the MSI unexplained, and an estimated "
            f"one {best:.1%}. Check its width and orientation, or leave out the PSF."
        )
    return doubts


def offset_doubts(given: tuple[float, float], found: Degradation, tolerance: float) -> list[str]:
    off = np.subtract(found.offset, given)
    if abs(off).max() <= tolerance:
        return []
    return [
        f"The data contradict the given offset: they put the HSI {off[0]:+.1f} rows and {off[1]:+.1f} columns "
        "of the MSI from there. Correct the offset, or leave it out."
    ]
