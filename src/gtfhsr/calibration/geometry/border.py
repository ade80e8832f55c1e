"""The border rule: what the blur saw beyond the image. Simulated pairs have one, and real pairs none."""

import numpy as np

from gtfhsr.calibration.flags.selection import WHOLE
from gtfhsr.calibration.judges import is_significant
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.masks import share_seen
from gtfhsr.ops.images.statistics import least_squares, whitening_matrix
from gtfhsr.ops.stencil import BOUNDARIES

_MOSTLY_INSIDE = 0.97  # of a footprint. Such a pixel says too little of the rule
_LEAST_PIXELS = 12  # at the border, and within it
_LEAST_GAIN = 0.3  # in the logarithm of the border's squared misfit
_SIGNIFICANT = 4.0  # Student's t
_ROUNDING = 1e-7  # of the degraded MSI's variance


def with_border_rule(trial: Trial) -> Trial:
    """Choose the rule under which the HSI's outer pixels fit best. It is "reflect" unless another clearly wins."""
    evidence, flags = trial.evidence, trial.evidence.pair.flags
    if tuple(np.multiply(trial.regular.coarse_shape, trial.regular.ratio)) != trial.regular.shape:
        return trial
    trials = {rule: _under(trial, rule) for rule in BOUNDARIES}
    plain = trials.pop("reflect")
    inside, usable = plain.blur.inside(), flags.complete
    if flags.holes is not None:
        usable = usable & (share_seen(plain.blur, flags.holes) < 1 - WHOLE)
    inner, border = usable & (inside > WHOLE), usable & (inside < _MOSTLY_INSIDE)
    if min(inner.sum(), border.sum()) < _LEAST_PIXELS:
        return trial

    # The inner pixels tell how the degraded MSI follows from the HSI, and how closely.
    count = min(evidence.components, int(inner.sum()) // 4)
    spectra = plain.channels[..., :count] + evidence.mean[:count]
    features, targets = np.dstack([spectra, np.ones(inner.shape)])[inner], plain.degraded_msi[inner]
    weights = least_squares(features, targets)
    misses = targets - features @ weights
    whitener = whitening_matrix(misses.T @ misses / len(misses) + _ROUNDING * np.diag(targets.var(0, dtype=float)))

    def misfits(other: Trial) -> np.ndarray:
        expected = np.hstack([spectra[border], other.blur.coverage()[border]]) @ weights
        return np.log1p(np.mean(((other.degraded_msi[border] - expected) @ whitener) ** 2, 1))

    reflected = misfits(plain)
    gains = {rule: reflected - misfits(other) for rule, other in trials.items()}
    rule = max(gains, key=lambda rule: gains[rule].mean())
    wins = gains[rule].mean() > _LEAST_GAIN and is_significant(gains[rule], _SIGNIFICANT)
    return trials[rule] if wins else plain


def _under(trial: Trial, rule: str) -> Trial:
    blur = trial.regular
    if rule == blur.boundary:
        return trial
    return trial.assuming(blur=Degradation(blur.psf, blur.shape, blur.ratio, blur.offset, rule, blur.coarse_shape))
