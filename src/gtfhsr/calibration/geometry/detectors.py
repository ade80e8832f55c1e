"""A shift for each detector of the HSI, and the band at which the second detector begins."""

from dataclasses import replace

import numpy as np

from gtfhsr.calibration.geometry.optics import centre_of, moved, refine_optics
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.statistics import least_squares

_LEAST_BANDS = 4  # of a detector
_LEAST_APART = 0.04  # HSI pixels
_MOST_PIXELS = 3000


def with_detectors(trial: Trial, stated: np.ndarray | None, order: np.ndarray) -> Trial | None:
    """With each detector at its own shift, or None if they lie together.

    `stated` gives each band's detector, if the product does. `order` sorts the bands by wavelength.
    """
    hypothesis, ratio = trial.hypothesis, trial.regular.ratio
    detectors, shifts = hypothesis.detectors, hypothesis.detector_shifts
    found = _split(*_band_shifts(trial), order) if stated is None else stated
    if detectors is None or shifts is None or (found is not None and found.max() == detectors.max()):
        detectors = found
    if detectors is None:
        return None

    # Each detector's bands are an HSI of their own.
    alone, centres = replace(hypothesis, detectors=None, detector_shifts=None, moved=True, widths=0), []
    for number in range(detectors.max() + 1):
        part = replace(trial, evidence=trial.evidence.of_bands(detectors == number), hypothesis=alone)
        part = part if shifts is None else moved(part, shifts[number])
        centres.append(centre_of(refine_optics(part, steps=3).regular))
    shifts = np.array(centres) - centres[0]
    if hypothesis.detectors is None and abs(shifts / ratio).max() < _LEAST_APART:
        return None
    return moved(trial, centres[0] - centre_of(trial.regular), detectors=detectors, detector_shifts=shifts)


def _band_shifts(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Each band's shift (bands, 2) in HSI pixels and its weight, by regression on the MSI's detail and its Jacobian."""
    used = np.flatnonzero(trial.fitted)
    rows, cols = np.unravel_index(used[:: 1 + len(used) // _MOST_PIXELS], trial.valid.shape)
    root = np.sqrt(trial.canonical.weights[rows, cols])[:, None].astype(np.float32)
    hsi, msi = trial.detail(trial.evidence.pair.hsi)[rows, cols] * root, trial.msi_detail[rows, cols] * root
    gains = least_squares(msi, hsi)
    misses = hsi - msi @ gains

    shift_jacobian = [
        slant[rows, cols].astype(float) * root * size for slant, size in zip(trial.shift_jacobian, trial.regular.ratio)
    ]
    normal = np.array(
        [[np.sum(gains * (one.T @ other @ gains), 0) for one in shift_jacobian] for other in shift_jacobian]
    ).T
    pulls = np.array([np.sum(gains * (slant.T @ misses), 0) for slant in shift_jacobian]).T
    strength = np.trace(normal, axis1=1, axis2=2)
    ridge = (1e-6 * strength + np.finfo(float).tiny)[:, None, None] * np.eye(2)
    shifts = np.linalg.solve(normal + ridge, pulls[..., None])[..., 0]
    return shifts, strength / (strength + np.sum(misses**2, 0) + np.finfo(float).tiny)


def _split(shifts: np.ndarray, weights: np.ndarray, order: np.ndarray) -> np.ndarray | None:
    """Each band's detector, for the one step that fits the shifts best by weighted least squares."""
    if len(order) < 2 * _LEAST_BANDS:
        return None
    weights = weights[order] ** 2 + 1e-12
    totals, sums = np.cumsum(weights), np.cumsum(weights[:, None] * shifts[order], 0)
    before, after = totals[:-1], np.maximum(totals[-1] - totals[:-1], 1e-12)
    apart = np.linalg.norm(sums[:-1] / before[:, None] - (sums[-1] - sums[:-1]) / after[:, None], axis=1)
    cut = _LEAST_BANDS + np.argmax((apart**2 * before * after)[_LEAST_BANDS - 1 : len(order) - _LEAST_BANDS])
    return (np.argsort(order) >= cut).astype(int) if apart[cut - 1] > _LEAST_APART else None
