"""Complete what the user knows of the sensors, for a pair that is small enough to be taken whole."""

from dataclasses import replace
from typing import Any, NamedTuple

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.choice import is_exact, select_model
from gtfhsr.calibration.corrections import Corrections, toned
from gtfhsr.calibration.flags.changes import robust_fit, without_changes
from gtfhsr.calibration.flags.fill import without_fill
from gtfhsr.calibration.flags.flags import Flag
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.geometry.given_blur import check_given_blur
from gtfhsr.calibration.geometry.optics import centre_of, typical_blur, typical_optics
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.measure import measure
from gtfhsr.calibration.trial import Evidence, Hypothesis, Trial
from gtfhsr.errors import InputError
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.sensors import psf as psfs

_LEAST_TO_SCREEN = 150  # HSI pixels
_LEAST_ON_THE_MSI = 0.1  # of the footprint of the HSI pixel that lies best
_LEAST_CLEAR = 0.25  # the share of the pixels that screening must leave


class Estimate(NamedTuple):
    calibration: Calibration
    corrections: Corrections
    warnings: list[str]
    hypothesis: Hypothesis


def nominal_blur(pair: Pair, ratio: tuple[int, int], offset: Any, boundary: str) -> Degradation:
    """What to assume before looking at the data."""
    return typical_blur(Degradation([[1]], pair.msi.shape[:2], ratio, 0, boundary, pair.hsi.shape[:2]), offset)


def estimate(pair: Pair, nominal: Degradation, known: Known) -> Estimate:
    first = _first_hypothesis(nominal, known)
    trial = select_model(Trial.of(Evidence(pair), first), known)

    # Black ground and fill are hard to tell apart before the blur is known, so the better fit decides.
    if (unfilled := without_fill(pair, first.blur)) is not pair:
        other = select_model(Trial.of(Evidence(unfilled), first), known)
        trial = other if _unexplained(other) < _unexplained(trial) else trial

    # Clouds show only once the images lie on each other. Without them, all is estimated again.
    if (clear := _without_clouds(trial, known)) is not None:
        trial = select_model(Trial.of(Evidence(clear), first), known)

    trial, doubts = check_given_blur(trial, known, centre_of(nominal))
    calibration, warnings = measure(trial, known)
    hypothesis = trial.hypothesis
    return Estimate(calibration, Corrections(hypothesis.displacement, hypothesis.light), doubts + warnings, hypothesis)


def estimate_under(pair: Pair, blur: Blur, known: Known) -> tuple[Calibration, list[str]]:
    """The calibration and the warnings for a matrix D, which holds all of the geometry."""
    return measure(Trial.of(Evidence(without_fill(pair, blur)), Hypothesis(blur)), known)


def _first_hypothesis(nominal: Degradation, known: Known) -> Hypothesis:
    if known.psf is None:
        blur = nominal if known.offset is None else typical_blur(nominal, known.offset)
    else:
        blur = nominal.like(known.psf, known.offset or centre_of(nominal) + psfs.centroid(known.psf))
    if known.offset is not None and blur.inside().max() < _LEAST_ON_THE_MSI:
        raise InputError(
            f"The offset {known.offset} puts the HSI beside the MSI. Give it in MSI pixels, or leave it out."
        )
    hypothesis = Hypothesis(blur, typical_optics(blur.ratio) if known.psf is None else None)
    if (earlier := known.earlier) is None:
        return hypothesis
    return replace(hypothesis, detectors=earlier.detectors, detector_shifts=earlier.detector_shifts, tone=earlier.tone)


def _unexplained(trial: Trial) -> float:
    return float(measure(trial, Known())[0].tolerance.sum())


def _without_clouds(trial: Trial, known: Known) -> Pair | None:
    """The pair without the places where the two images show different things. None if there are none."""
    pair, blur = trial.evidence.pair, trial.blur
    if pair.flags.measured.sum() < _LEAST_TO_SCREEN or is_exact(trial, known):
        return None
    # A field of haze can imitate a cloud, so the light stays as it was.
    corrected = replace(pair, msi=toned(pair.msi, trial.hypothesis.tone))
    screened = without_changes(corrected, blur, *robust_fit(corrected, blur))
    if screened is corrected or (holes := screened.flags.holes) is None or 1 - holes.mean() < _LEAST_CLEAR:
        return None
    return pair.with_holes(screened.flags.in_msi(Flag.CLOUD_OR_CHANGE), Flag.CLOUD_OR_CHANGE)
