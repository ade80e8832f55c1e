"""Where a given PSF or offset departs from what the data favour."""

from dataclasses import replace

import numpy as np

from gtfhsr.calibration.choice import LEAST_PIXELS, POOR_AGREEMENT, chosen
from gtfhsr.calibration.flags.selection import training_pixels
from gtfhsr.calibration.geometry.optics import centre_of, refined, typical_blur, typical_optics
from gtfhsr.calibration.geometry.sample import Sample
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.measure import SUSPECT
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.sensors import psf as psfs

_CLEARLY_WORSE = 2.0  # times the misfit that is attainable
_OFFSET_MATTERS = 1.5  # times the misfit at the best offset


def contradictions(trial: Trial, known: Known, corner: tuple[float, float]) -> list[str]:
    """The warnings. `corner` is the offset that the two grids imply."""
    if trial.valid.sum() < LEAST_PIXELS:
        too_few = (
            f"The HSI has fewer than {LEAST_PIXELS} pixels, too few to estimate the blur and the shift, so typical "
            "ones were assumed. Give the PSF and the offset if you know them."
        )
        return [too_few] if known.psf is None or known.offset is None else []
    if known.psf is None and known.may_move:
        return []
    sample = Sample(
        trial.channels[..., : trial.evidence.components], training_pixels(trial.evidence.pair.flags, trial.blur)
    )
    used, ratio = sample.misfit(trial.seen), trial.regular.ratio
    drifted = [] if known.psf is not None else _of_offset(known.offset, trial.regular.offset, max(1, max(ratio) / 4))
    if used <= SUSPECT:
        return drifted

    near = corner if known.offset is None else centre_of(trial.regular)
    free = chosen(
        trial.assuming(blur=typical_blur(trial.regular, near), optics=typical_optics(ratio), moved=False),
        Known(corrections=False),
    )
    best = sample.misfit(free.seen)
    if used <= _CLEARLY_WORSE * best or free.agreement < POOR_AGREEMENT:
        return drifted
    if known.psf is None:
        return _of_offset(known.offset, free.regular.offset, 0)

    blur = free.regular.like(known.psf, centre_of(free.regular) + psfs.centroid(known.psf))
    placed = trial if known.may_move else refined(replace(trial.assuming(blur=blur, moved=True), holding_out=False))
    shaped = sample.misfit(placed.seen)
    warnings = _of_offset(known.offset, placed.regular.offset, 0) if used > _OFFSET_MATTERS * shaped else []
    if shaped > max(SUSPECT / 2, _CLEARLY_WORSE * best) or not warnings:
        warnings.append(
            f"The data contradict the given PSF: it leaves {shaped:.1%} of the MSI unexplained, and an estimated "
            f"one {best:.1%}. Check its width and orientation, or leave out the PSF."
        )
    return warnings


def _of_offset(given: tuple[float, float], found: tuple[float, float], tolerance: float) -> list[str]:
    off = np.subtract(found, given)
    if abs(off).max() <= tolerance:
        return []
    return [
        f"The data contradict the given offset: they put the HSI {off[0]:+.1f} rows and {off[1]:+.1f} columns "
        "of the MSI from there. Correct the offset, or leave it out."
    ]
