"""By how many dB one hypothesis beats another, on the HSI pixels that neither was fitted to."""

from collections.abc import Callable

import numpy as np

from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.statistics import least_squares, whitening_matrix

Judge = Callable[[Trial, Trial], float]

_SIGNIFICANT, _LIKELY = 3.0, 1.5  # Student's t. A PSF needs less, since no wrong one gains much
_WHITE = 0.2  # the correlation of two pixels' misses, below which they are unrelated
_BEYOND_THE_PSF = 3  # HSI pixels, over which a wrong PSF leaves no correlation
_LEAST_HELD_OUT = 8


def gain_over(candidate: Trial, incumbent: Trial) -> float:
    """By how many dB the candidate predicts the held-out pixels better. It is 0 if that may be chance."""
    held_out = candidate.evidence.held_out & candidate.valid & incumbent.valid
    if held_out.sum() < _LEAST_HELD_OUT:
        return 0.0
    new, old = (_squared_errors(trial, candidate)[held_out] for trial in (candidate, incumbent))
    floor = 1e-9 * np.mean(np.square(candidate.hsi_detail[held_out], dtype=float)) + 1e-30
    scale = 1 / (new.mean(0) + old.mean(0) + floor)
    ratios = np.log((old @ scale + 1e-3) / (new @ scale + 1e-3))
    weights = np.maximum(candidate.canonical.weights, incumbent.canonical.weights)[held_out]
    gain = float(np.mean(10 * np.log10((weights @ old + floor) / (weights @ new + floor))))
    return gain if is_significant(ratios) else 0.0


def shape_gain_over(candidate: Trial, incumbent: Trial) -> float:
    """Judge another PSF: by `gain_over`, or by how much better the HSI's spectra predict the degraded MSI itself.

    Where both images see the same light, only noise is left of the latter. It then tells far more than detail does.
    """
    usable = candidate.valid & incumbent.valid
    held_out, fitted = usable & candidate.evidence.held_out, usable & ~candidate.evidence.held_out
    if min(held_out.sum(), fitted.sum()) < _LEAST_HELD_OUT:
        return 0.0
    count = min(candidate.evidence.components, int(fitted.sum()) // 4)
    spectra = np.dstack([candidate.channels[..., :count], candidate.blur.coverage(), np.ones(usable.shape)])
    new, old = (
        trial.degraded_msi - spectra @ least_squares(spectra[fitted], trial.degraded_msi[fitted])
        for trial in (candidate, incumbent)
    )
    whitener = whitening_matrix(new[fitted].T @ new[fitted] + old[fitted].T @ old[fitted])
    # Real differences between the images are smooth, and a wider PSF would win by flattening them.
    if max(_correlation(new @ whitener, usable, 1), _correlation(old @ whitener, usable, _BEYOND_THE_PSF)) > _WHITE:
        return gain_over(candidate, incumbent)

    new, old = (np.sum((misses[held_out] @ whitener) ** 2, 1) + 1e-12 for misses in (new, old))
    gain = 10 * np.log10(old.sum() / new.sum()) if is_significant(np.log(old / new), _LIKELY) else 0.0
    return max(float(gain), gain_over(candidate, incumbent))


def _correlation(image: np.ndarray, valid: np.ndarray, lag: int) -> float:
    """Between valid pixels that lie `lag` rows or columns apart."""
    image = image * valid[..., None]
    products = np.sum(image[lag:] * image[:-lag]) + np.sum(image[:, lag:] * image[:, :-lag])
    return float(products / (2 * np.sum(image**2) or 1))


def is_significant(differences: np.ndarray, least: float = _SIGNIFICANT) -> bool:
    return bool(differences.mean() > least * differences.std() / np.sqrt(len(differences)))


def _squared_errors(trial: Trial, judge: Trial) -> np.ndarray:
    """Of predicting the HSI's detail from the MSI's: in its test bands, and in the MSI's bands as the HSI has them."""
    components = trial.evidence.components
    spectra, weights = judge.hsi_detail[judge.fitted][:, :components], judge.canonical.weights[judge.fitted]
    like_msi = least_squares(spectra, judge.msi_detail[judge.fitted], weights)
    like_msi /= np.linalg.norm(like_msi, axis=0) + 1e-300
    targets = np.dstack([trial.hsi_detail[..., components:], trial.hsi_detail[..., :components] @ like_msi])

    used = trial.valid & ~trial.evidence.held_out
    gains = least_squares(trial.msi_detail[used], targets[used], trial.canonical.weights[used])
    return (targets - trial.msi_detail @ gains) ** 2
