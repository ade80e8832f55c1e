"""The candidates for how the two images relate, and the one rule that chooses among them.

A candidate is fitted to three quarters of the HSI's pixels. It is kept if the MSI then predicts the detail of the
other quarter clearly better. What was kept is fitted once more, together and to all pixels.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.geometry import displacement
from gtfhsr.calibration.geometry.border import with_border_rule
from gtfhsr.calibration.geometry.detectors import with_detectors
from gtfhsr.calibration.geometry.free_form import with_free_form, with_signed_form
from gtfhsr.calibration.geometry.optics import refine_optics, unsharpened
from gtfhsr.calibration.judges import Judge, gain_over, shape_gain_over
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.radiometry.light import with_light
from gtfhsr.calibration.radiometry.tone import with_tone
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.statistics import least_squares
from gtfhsr.ops.tucker import mode3_product

Fit = Callable[[Trial], Trial | None]

POOR_AGREEMENT = 0.5
_FINE_AGREEMENT = 0.8  # below it the finest detail is mostly the operator's error, and the coarse detail is used
LEAST_PIXELS = 25
EXACT = 1e-6  # the share of the MSI's detail, below which what is unexplained is rounding
_EXACT_IN_A_BAND = 1e-8  # less, since bands are much alike
_LEAST_GAIN = 0.15  # dB, for a few numbers
_LEAST_FREE_GAIN = 0.5  # dB, for a field, a curve or a free form, which also fit what else differs between sensors
_FINAL_ROUNDS = 2


class Candidate(NamedTuple):
    fit: Fit  # gives None if there is nothing to try
    least_gain: float  # dB
    parts: tuple[str, ...] = ()  # of the hypothesis, that are None without it. A PSF has none


def prefer(
    incumbent: Trial, candidate: Trial | None, least_gain: float = _LEAST_GAIN, judge: Judge = gain_over
) -> Trial:
    """Return the candidate if it clearly wins. Between images that still disagree, no correction is believed."""
    if candidate is None or candidate.agreement < POOR_AGREEMENT:
        return incumbent
    return candidate if judge(candidate, incumbent) > least_gain else incumbent


def select_model(trial: Trial, known: Known) -> Trial:
    """Find the best hypothesis within what is `known`, from one that assumes nothing else."""
    if trial.valid.sum() < LEAST_PIXELS:
        return trial
    trial = _with_border(trial, known)
    best = _select(trial, known)
    if best.agreement < _FINE_AGREEMENT and not trial.evidence.is_coarse:
        start = trial if best.agreement < POOR_AGREEMENT else replace(best, holding_out=True)
        best = _select(start.coarser(), known)

    # The rule at the border shows more clearly once the blur is known.
    if (bordered := _with_border(best, known)).regular.boundary != best.regular.boundary:
        return _select(replace(bordered, holding_out=True), known)
    return best


def _with_border(trial: Trial, known: Known) -> Trial:
    return with_border_rule(trial) if known.boundary is None else trial


def _select(trial: Trial, known: Known) -> Trial:
    if (placed := _register(trial, known)).agreement < POOR_AGREEMENT:
        return unsharpened(trial)
    trial = placed
    candidates = _candidates(trial, known)
    kept = [one for one in candidates if one.parts and getattr(trial.hypothesis, one.parts[0]) is not None]

    # One trouble can hide another, so after each success the other candidates are tried again.
    waiting = [candidate for candidate in candidates if candidate not in kept]
    exact = is_exact(trial, known)
    while waiting and not exact:
        candidate = waiting.pop(0)
        judge = gain_over if candidate.parts else shape_gain_over
        if (best := prefer(trial, candidate.fit(trial), candidate.least_gain, judge)) is not trial:
            trial = _refit(best, [other for other in kept if other.parts])
            exact = is_exact(trial, known)
            kept.append(candidate)
            waiting += [other for other in candidates if other not in [*waiting, *kept, _TWO_WIDTHS]]

    # One trouble can also imitate another, so what was kept early must still earn its place.
    for candidate in [candidate for candidate in kept[:-1] if candidate.parts]:
        without = refine_optics(trial.assuming(**dict.fromkeys(candidate.parts)), steps=2)
        without = _refit(without, [form for form in kept if form in _FORMS][-1:])
        if prefer(without, trial, candidate.least_gain) is without:
            trial, kept = without, [other for other in kept if other != candidate]

    trial = replace(trial, holding_out=False)
    for _ in range(_FINAL_ROUNDS if len(kept) > 1 else 1):
        trial = _refit(trial, [candidate for candidate in kept if candidate != _TWO_WIDTHS])
    return trial


def is_exact(trial: Trial, known: Known) -> bool:
    """Whether only rounding is left to explain, as in a simulated pair without noise."""
    if known.srf is not None:
        # The HSI's leading components may miss a little of what the MSI sees. The SRF does not.
        stated = trial.detail(mode3_product(trial.evidence.pair.hsi, known.srf.T))[trial.valid]
        seen = trial.msi_detail[trial.valid].astype(float)
        misses = seen - stated @ least_squares(stated, seen)
        if seen.any() and (np.sum(misses**2, 0) <= _EXACT_IN_A_BAND * np.sum(seen**2, 0)).all():
            return True
    correlations = trial.canonical.correlations
    return bool(correlations[0] > 0 and 1 - correlations[correlations > 0].min() ** 2 < EXACT)


def _register(trial: Trial, known: Known) -> Trial:
    """With the width of the optics fitted, and the shift if the HSI clearly lies elsewhere."""
    if not (known.may_move or known.psf is None) or is_exact(trial, known):
        return trial
    start = (displacement.shifted(trial) if known.may_move else None) or trial
    starts = [start, displacement.roughly_displaced(start)] if _may_bend(trial, known) else [start]
    best = refine_optics(trial, steps=3)
    for near in starts:
        if near is not None:
            if near.hypothesis.displacement is not None:
                near = displacement.displaced(near, steps=3) or near
            best = prefer(best, refine_optics(near.assuming(moved=True)))

    if known.psf is not None and best.hypothesis.moved and best.hypothesis.displacement is None:
        whole = best.assuming(blur=best.regular.like(known.psf, np.round(best.regular.offset)), moved=False)
        return best if gain_over(best, whole) > _LEAST_GAIN else whole
    return best


def _candidates(trial: Trial, known: Known) -> list[Candidate]:
    candidates = []
    if _may_bend(trial, known):
        candidates.append(_DISPLACEMENT)
    if known.corrections and known.may_move:
        bands = trial.evidence.pair.hsi.shape[2]
        order = np.arange(bands) if known.wavelengths is None else np.argsort(known.wavelengths, kind="stable")
        candidates.append(
            Candidate(
                lambda trial: with_detectors(trial, known.detectors, order),
                _LEAST_GAIN,
                ("detectors", "detector_shifts"),
            )
        )
    # Coarse detail spans too few of the fine image's values to show a curve, and is not free of the light.
    radiometry = known.corrections and not trial.evidence.is_coarse
    if radiometry:
        candidates.append(Candidate(with_tone, _LEAST_FREE_GAIN, ("tone",)))
    if radiometry and min(trial.valid.shape) >= displacement.LEAST_SIDE:
        candidates.append(Candidate(with_light, _LEAST_FREE_GAIN, ("light", "light_curvature")))
    if known.psf is None:
        candidates += [_TWO_WIDTHS, *_FORMS]
    return candidates


def _with_two_widths(trial: Trial) -> Trial | None:
    """Pushbroom sensors blur more along their track than across it."""
    return None if trial.hypothesis.optics is None else refine_optics(trial.assuming(moved=True, widths=2), steps=3)


_DISPLACEMENT = Candidate(displacement.displaced, _LEAST_FREE_GAIN, ("displacement",))
_TWO_WIDTHS = Candidate(_with_two_widths, _LEAST_GAIN)
_FORMS = Candidate(with_free_form, _LEAST_FREE_GAIN), Candidate(with_signed_form, _LEAST_FREE_GAIN)


def _refit(trial: Trial, candidates: list[Candidate]) -> Trial:
    trial = refine_optics(trial, steps=2)
    forms = [candidate for candidate in candidates if candidate in _FORMS]
    for candidate in [candidate for candidate in candidates if candidate not in forms[:-1]]:
        trial = candidate.fit(trial) or trial
    return trial


def _may_bend(trial: Trial, known: Known) -> bool:
    return known.corrections and known.may_move and min(trial.valid.shape) >= displacement.LEAST_SIDE
