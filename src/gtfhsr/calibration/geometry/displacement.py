"""A smooth displacement field, by Gauss-Newton on the canonical residuals: optical flow with a thin-plate prior."""

import numpy as np

from gtfhsr.calibration.geometry.optics import moved
from gtfhsr.calibration.geometry.search import LOCAL_REACH, local_shifts, patterns, whole_shift
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.fields import SPACING, Field, Smoother, knot_moments
from gtfhsr.ops.images.filters import filtered, gaussian_window
from gtfhsr.ops.images.masks import grown
from gtfhsr.ops.images.statistics import mean_spectrum, spectra_at
from gtfhsr.ops.tucker import mode3_product, planes_of

_CURVATURES = 0.003, 0.01, 0.03, 0.1, 0.3  # in HSI pixels per knot squared
_LONGEST_STEP = 0.7  # in HSI pixels
_SETTLED = 4e-3  # in HSI pixels, as a root mean square
_WORTH_A_STEP = 0.98  # the share of the held-out residuals that the first step must not leave
_MOST_STEPS = 8
_OUTLIER_WEIGHT = 0.5
_UNEXPLAINED = 0.5  # of the detail that the MSI predicts, in power
_MOST_RESTARTS, _STILL_LOST = 3, 0.7  # and the share of the unmatched pixels that one may leave
LEAST_SIDE = 8  # HSI pixels, below which a field cannot be told from a shift


def shifted(trial: Trial) -> Trial | None:
    """The trial at the whole shift that matches best, if that is another one."""
    shift = whole_shift(*_patterns(trial))
    return None if shift is None or not shift.any() else moved(trial, shift * trial.regular.ratio)


def roughly_displaced(trial: Trial, reach: int = LOCAL_REACH) -> Trial | None:
    """With the field that a search window by window gives, if it passes what Gauss-Newton could reach alone."""
    field = local_shifts(*_patterns(trial), reach)
    if abs(field.over(trial.valid.shape)[trial.valid]).max(initial=0) < _LONGEST_STEP:
        return None
    return _with_field(trial, field.knots * trial.regular.ratio)


def displaced(
    trial: Trial, steps: int = _MOST_STEPS, curvature: float | None = None, settled: float = _SETTLED
) -> Trial | None:
    """With the field fitted. None if there was none, and a first step promises nothing.

    The held-out pixels choose how much the field may bend, unless that is given.
    """
    ratio, shape = np.array(trial.regular.ratio), trial.valid.shape
    for _ in range(steps):
        if not trial.valid.any():
            break
        canonical, field = trial.canonical, trial.hypothesis.displacement
        before = (field or Field.zeros(shape, 2)).knots / ratio
        # Linearised: targets ≈ Σ effects · field over the two axes, where effects is (2, k, rows, cols).
        moves = (mode3_product(slant, canonical.msi_weights * size) for slant, size in zip(trial.shift_jacobian, ratio))
        effects = np.stack([planes_of(move) for move in moves])
        targets = planes_of(canonical.residuals) + (effects * planes_of(Field(before).over(shape))[:, None]).sum(0)
        tensors = np.einsum("akij,bkij->abij", effects, effects)
        pulls = np.einsum("akij,kij->aij", effects, targets)

        chosen = curvature
        if chosen is None:
            chosen, left = _best_curvature(trial, tensors, pulls, targets)
            if field is None and left > _WORTH_A_STEP:
                return None
        smoother, moments = _equations(tensors, pulls, canonical.weights * trial.fitted)
        step = smoother.field(smoother.solve(moments, chosen)).knots - before
        trial = _with_field(trial, (before + step.clip(-_LONGEST_STEP, _LONGEST_STEP)) * ratio, chosen)
        if np.sqrt(np.mean(step[1:-1, 1:-1] ** 2)) < settled:
            break
    return trial


def restart_diverged(trial: Trial, steps: int = _MOST_STEPS, settled: float = _SETTLED) -> Trial:
    """Where the images do not match, the field may have diverged. It starts again there, from the ground around."""
    for _ in range(_MOST_RESTARTS):
        field, curvature = trial.hypothesis.displacement, trial.hypothesis.displacement_curvature
        if field is None or not (lost := _unmatched(trial)).any():
            break
        if not (sure := trial.valid & ~grown(lost, SPACING)).any():
            break
        moments = knot_moments((sure * planes_of(field.over(sure.shape)))[:, None])
        knots = Smoother(sure[None, None]).solve(moments, 1.0)
        again = displaced(_with_field(trial, knots.reshape(field.knots.shape)), steps, curvature, settled)
        if again is None or not again.valid.any() or _unmatched(again).sum() > _STILL_LOST * lost.sum():
            break
        trial = again
    return trial


def _unmatched(trial: Trial) -> np.ndarray:
    """The pixels among which most are outliers, and the MSI predicts little of the HSI's detail."""
    if not trial.valid.any():
        return trial.valid
    canonical = trial.canonical
    predicted, missed = (
        mode3_product(trial.msi_detail, canonical.msi_weights[:, :1])[..., 0],
        canonical.residuals[..., 0],
    )
    doubts = np.dstack([(_OUTLIER_WEIGHT - canonical.weights) * trial.valid, missed**2 - _UNEXPLAINED * predicted**2])
    return trial.valid & np.asarray((filtered(doubts, gaussian_window(SPACING / 2)) > 0).all(2))


def _best_curvature(trial: Trial, tensors: np.ndarray, pulls: np.ndarray, targets: np.ndarray) -> tuple[float, float]:
    """The curvature that predicts the held-out pixels best, and the share of their squared targets that it leaves."""
    weights, held_out = trial.canonical.weights, trial.evidence.held_out
    smoother, moments = _equations(tensors, pulls, weights * ~held_out)
    tensors, pulls, judged = tensors[..., held_out], pulls[:, held_out], weights[held_out]
    whole, errors = np.sum(targets[:, held_out] ** 2 @ judged) or 1.0, []
    for curvature in _CURVATURES:
        values = smoother.field(smoother.solve(moments, curvature)).over(weights.shape)
        values = spectra_at(values, held_out).T
        gains = np.einsum("ap,ap->p", values, 2 * pulls - np.einsum("abp,bp->ap", tensors, values))
        errors.append(1 - judged @ gains / whole)
    return _CURVATURES[np.argmin(errors)], min(errors)


def _equations(tensors: np.ndarray, pulls: np.ndarray, weights: np.ndarray) -> tuple[Smoother, np.ndarray]:
    return Smoother(tensors * weights), knot_moments((pulls * weights)[None])


def _with_field(trial: Trial, knots: np.ndarray, curvature: float | None = None) -> Trial:
    """The field's mean goes into the offset."""
    mean = mean_spectrum(Field(knots).over(trial.valid.shape), trial.valid)
    return moved(trial, mean, displacement=Field((knots - mean).astype(np.float32)), displacement_curvature=curvature)


def _patterns(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    evidence = trial.evidence
    return patterns(evidence.channels[..., : evidence.components], evidence.pair.flags.complete), patterns(
        trial.degraded_msi, trial.valid
    )
