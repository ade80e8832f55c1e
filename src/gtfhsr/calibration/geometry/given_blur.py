"""A given PSF and offset, held against the data."""

from dataclasses import replace

import numpy as np

from gtfhsr.calibration.choice import LEAST_PIXELS, POOR_AGREEMENT, is_exact, select_model
from gtfhsr.calibration.geometry.optics import centre_of, refine_optics, shape_misfit, typical_blur, typical_optics
from gtfhsr.calibration.judges import gain_over, shape_gain_over
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.sensors import psf as psfs

_IMMATERIAL = 1e-4  # of the detail's power: an error of the blur that small does the cube no harm
_SUSPECT_SHAPE = 0.06  # the share of the residuals that a small change of the blur would explain
_GOOD_AGREEMENT = 0.9  # below it the blur may be wrong by more than a small change
_CLEARLY_BETTER = 0.75  # dB on held-out pixels, for an estimate to outweigh the user's word
_MSI_OPTICS = 0.5  # their variance at most, in squared MSI pixels
_FITTED_GAIN = 3.0  # dB that a blur may gain only because it was fitted to these pixels
_ROUNDING = 1e-3  # of the agreement
_AREA_IS_BETTER = 0.15  # dB, for the pixel's area, which has no free parameter


def check_given_blur(trial: Trial, known: Known, corner: np.ndarray) -> tuple[Trial, list[str]]:
    """Return the trial, with another PSF if the data contradict the given one and corrections are on, and warnings.

    `corner` is the offset that the two grids imply.
    """
    if trial.valid.sum() < LEAST_PIXELS:
        too_few = (
            f"The HSI has fewer than {LEAST_PIXELS} pixels, too few to estimate the blur and the shift, so typical "
            "ones were assumed. Give the PSF and the offset if you know them."
        )
        return trial, [too_few] if known.psf is None or known.offset is None else []
    if known.psf is None and known.may_move:
        return trial, []
    blur, ratio = trial.regular, trial.regular.ratio
    drifted = [] if known.psf is not None else _offset_warning(known.offset, blur.offset, max(1, max(ratio) / 4))
    fits = trial.agreement > 1 - _IMMATERIAL or is_exact(trial, known)
    if fits or (trial.agreement > _GOOD_AGREEMENT and shape_misfit(trial) < _SUSPECT_SHAPE):
        return trial, drifted

    # Only the blur is set free. The other corrections stay as they were found.
    start = typical_blur(blur, corner if known.offset is None else centre_of(blur))
    start_trial = replace(trial, holding_out=True).assuming(blur=start, optics=typical_optics(ratio), moved=False)
    free = select_model(start_trial, Known(srf=known.srf, boundary=known.boundary, corrections=False))
    if free.agreement < POOR_AGREEMENT:
        return trial, drifted
    if known.psf is None:
        is_wrong = _gain(free, trial) > _CLEARLY_BETTER
        return trial, _offset_warning(known.offset, free.regular.offset, 0) if is_wrong else drifted

    placed, averaged = _place(free, known.psf), _place(free, _with_pixel_area(known.psf, ratio))
    if _gain(averaged, placed) > _AREA_IS_BETTER and _gain(free, averaged) < _CLEARLY_BETTER:
        best, cause = averaged, "it seems to leave out the area of the HSI's pixel"
    elif _gain_over_given(free, placed) > _CLEARLY_BETTER:
        best, cause = free, "an estimated one fits clearly better"
    elif _gain(placed, trial) <= _CLEARLY_BETTER:
        return trial, []
    else:  # the shape is right, and the place is not
        return (placed, []) if known.may_move else (trial, _offset_warning(known.offset, placed.regular.offset, 0))

    if not known.corrections:
        return trial, [f"The data contradict the given PSF: {cause}. Check its width and orientation, or leave it out."]
    return best, [
        f"The data contradict the given PSF: {cause}. The PSF that fits was used. To keep yours, turn the "
        "corrections off (--no-corrections)."
    ]


def _gain(candidate: Trial, incumbent: Trial) -> float:
    """Judge another blur, in dB. Where few pixels can be held out, a far better agreement of all of them counts too."""
    unexplained = (1 - incumbent.agreement + _ROUNDING) / (1 - candidate.agreement + _ROUNDING)
    return max(shape_gain_over(candidate, incumbent), 10 * np.log10(unexplained) - _FITTED_GAIN)


def _gain_over_given(free: Trial, given: Trial) -> float:
    """The MSI has optics of its own, so a slightly narrower PSF fits the pair better than the true one does."""
    narrowing = _variance(given.regular.psf) - _variance(free.regular.psf)
    return gain_over(free, given) if 0 < narrowing < _MSI_OPTICS else _gain(free, given)


def _variance(psf: np.ndarray) -> float:
    places = np.indices(psf.shape).reshape(2, -1)
    return float(np.mean(places**2 @ psf.ravel() - (places @ psf.ravel()) ** 2))


def _place(free: Trial, psf: np.ndarray) -> Trial:
    """Put a PSF where the free one lies, and fit its shift. A whole offset needs no resampling, and is preferred."""
    blur = free.regular.like(psf, centre_of(free.regular) + psfs.centroid(psf))
    placed = refine_optics(free.assuming(blur=blur, optics=None, moved=True))
    whole = placed.assuming(blur=blur.like(psf, np.round(placed.regular.offset)), moved=False)
    return placed if shape_gain_over(placed, whole) > _AREA_IS_BETTER else whole


def _with_pixel_area(psf: np.ndarray, ratio: tuple[int, int]) -> np.ndarray:
    """Convolve a PSF with the mean over one HSI pixel."""
    padded = np.pad(psf, [(n // 2, n - 1 - n // 2) for n in ratio])
    return Degradation(np.ones(ratio), padded.shape, 1, 0, "zero").forward(padded)


def _offset_warning(given: tuple[float, float], found: tuple[float, float], tolerance: float) -> list[str]:
    off = np.subtract(found, given)
    if abs(off).max() <= tolerance:
        return []
    return [
        f"The data contradict the given offset: they put the HSI {off[0]:+.1f} rows and {off[1]:+.1f} columns "
        "of the MSI from there. Correct the offset, or leave it out."
    ]
