"""A large scene's displacement and light: fitted in overlapping blocks, and blended into one field of each."""

import contextvars
import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.calibration.choice import LEAST_PIXELS, POOR_AGREEMENT
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.calibration.flags.fill import without_fill
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.geometry import displacement
from gtfhsr.calibration.geometry.search import LOCAL_REACH, REACH
from gtfhsr.calibration.radiometry.light import with_light
from gtfhsr.calibration.scene.images import Images, as_slice, widened
from gtfhsr.calibration.scene.sampled import SampledTrial
from gtfhsr.calibration.trial import Evidence, Hypothesis, Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.fields import SPACING, Field
from gtfhsr.ops.images.filters import filtered, gaussian_window
from gtfhsr.ops.images.masks import nearest_filled
from gtfhsr.ops.images.statistics import inverse_spread
from gtfhsr.ops.tucker import mode3_product
from gtfhsr.runtime.threads import active_threads, thread_budget

_COPIES = 4  # of a block's images, that fitting holds at once
_SIDE = 640  # MSI pixels, within these two numbers of HSI pixels
_LEAST_SIDE, _MOST_SIDE = 32, 140
_WIDEST = 96  # HSI pixels
_OVERLAP = 12  # HSI pixels
_STEPS, _SETTLED = 6, 0.05  # Gauss-Newton steps, and the size of the last in HSI pixels
_MOST_BANDS = 48  # of the HSI. Beyond that, neighbouring bands are averaged
_MSI_COMPONENTS, _SAMPLED_ROWS = 4, 16
_RELAXATIONS = 30


class _Block(NamedTuple):
    rows: range
    cols: range
    knots: np.ndarray  # the displacement's channels, then the light's
    weights: np.ndarray  # how much the block's pixels said of each knot


@dataclass(frozen=True)
class Wanted:
    """Which fields to fit."""

    displacement: bool
    displacement_curvature: float
    search: bool  # whether each block must look for its own whole shift
    light_curvature: float | None


def block_shape(ratio: tuple[int, int]) -> tuple[int, int]:
    """In HSI pixels. A large block is taller than wide, since a field's cost grows with its width."""
    side = int(np.clip(_SIDE // max(ratio), _LEAST_SIDE, _MOST_SIDE)) // SPACING * SPACING
    width = min(side, _WIDEST)
    return side**2 // width // SPACING * SPACING, width


def block_margin(search: bool) -> int:
    """HSI pixels of the MSI that are read around a block."""
    return LOCAL_REACH + 2 + REACH * search


def block_bytes(images: Images) -> int:
    """Estimate from above the memory that fitting one block needs."""
    sides = (min(pair) + 2 * block_margin(True) for pair in zip(block_shape(images.ratio), images.hsi_shape))
    return _COPIES * images.bytes_of(*sides)


def fields_of(images: Images, calibration: Calibration, wanted: Wanted, at_once: int = 1) -> tuple[Corrections, float]:
    """The fields, and the share of the blocks with data in which the images were matched.

    Up to `at_once` blocks are fitted side by side, as far as there are threads.
    """
    spans = list(itertools.product(*map(_spans, images.hsi_shape[:2], block_shape(images.ratio))))
    channels = 2 + (0 if wanted.light_curvature is None else 2 * images.msi_shape[2])
    sums = Field.zeros(images.hsi_shape, channels).knots
    totals, matched = np.zeros_like(sums[..., :1]), []

    at_once = min(at_once, len(spans), active_threads() or 1)
    fit = functools.partial(_fitted, images, calibration, wanted, max(active_threads() // at_once, 1))
    with ThreadPoolExecutor(at_once) as pool:
        try:
            for future in [pool.submit(contextvars.copy_context().run, fit, *span) for span in spans]:
                if (block := future.result()) is not None:
                    matched.append(block.weights.any())
                    top, left = block.rows.start // SPACING, block.cols.start // SPACING
                    place = np.s_[top : top + block.knots.shape[0], left : left + block.knots.shape[1]]
                    sums[place] += block.knots * block.weights
                    totals[place] += block.weights
        finally:
            pool.shutdown(cancel_futures=True)
    if not any(matched):
        return Corrections(), 0.0

    knots = _carried_across(sums / np.maximum(totals, 1e-30), totals[..., 0] == 0)
    light = None if wanted.light_curvature is None else Field(knots[..., 2:].copy())
    return Corrections(Field(knots[..., :2].copy()) if wanted.displacement else None, light), float(np.mean(matched))


def _spans(size: int, side: int) -> list[range]:
    """Nearly equal spans that overlap, and begin at knots."""
    count = max(-(-(size - _OVERLAP) // (side - _OVERLAP)), 1)
    starts = [round(n * (size - _OVERLAP) / count / SPACING) * SPACING for n in range(count)]
    return [range(start, stop) for start, stop in zip(starts, [*(start + _OVERLAP for start in starts[1:]), size])]


def _fitted(
    images: Images, calibration: Calibration, wanted: Wanted, threads: int, rows: range, cols: range
) -> _Block | None:
    """None if the block has no data, and with zero weights if its images do not match."""
    with thread_budget(threads):
        hsi = images.read_hsi(as_slice(rows), as_slice(cols)).astype(np.float32, copy=False)
        hsi, calibration = _with_fewer_bands(hsi, calibration)
        first = _first_trial(images, calibration, hsi, rows, cols, block_margin(wanted.search))
        if first is None:
            return None
        first = SampledTrial.like(first if wanted.light_curvature is not None else _with_fewer_msi_bands(first))
        if first.valid.sum() < LEAST_PIXELS:
            return None
        trial: Trial = first
        if wanted.displacement:
            trial = (displacement.shifted(trial) if wanted.search else None) or trial
            trial = displacement.roughly_displaced(trial, LOCAL_REACH - (not wanted.search)) or trial
            trial = displacement.displaced(trial, _STEPS, wanted.displacement_curvature, _SETTLED) or trial
            trial = displacement.restart_diverged(trial, _STEPS, _SETTLED)
        if wanted.light_curvature is not None and trial.valid.sum() >= LEAST_PIXELS:
            trial = with_light(trial, wanted.light_curvature) or trial
            trial = (
                displacement.displaced(trial, 1, wanted.displacement_curvature) or trial
                if wanted.displacement
                else trial
            )

        field = trial.hypothesis.displacement or Field.zeros(first.valid.shape, 2)
        knots = field.knots + np.subtract(trial.regular.offset, first.regular.offset)
        if trial.hypothesis.light is not None:
            knots = np.dstack([knots, _in_the_scenes_light(trial, trial.hypothesis.light, calibration)])
        return _Block(rows, cols, knots, _block_weights(trial, knots.shape) * (trial.agreement >= POOR_AGREEMENT))


def _with_fewer_bands(hsi: np.ndarray, calibration: Calibration) -> tuple[np.ndarray, Calibration]:
    """The means of neighbouring bands of one detector, and the calibration for those."""
    bands, gaps = hsi.shape[2], np.isnan(hsi)
    if bands <= _MOST_BANDS:
        return hsi, calibration
    detectors = np.zeros(bands, int) if calibration.detectors is None else calibration.detectors
    _, firsts, bins = np.unique(np.arange(bands) * _MOST_BANDS // bands + _MOST_BANDS * detectors, True, True)
    members = np.eye(len(firsts))[bins]

    if not gaps.any():
        means = mode3_product(hsi, members / members.sum(0))
    else:  # a mean lacks what any of its bands lacks, unless the whole block does
        present = members * ~gaps.all((0, 1))[:, None]
        means = mode3_product(np.where(gaps, np.float32(0), hsi), present / np.maximum(present.sum(0), 1))
        means[(mode3_product(gaps.astype(np.float32), present) > 0) | ~present.any(0)] = np.nan
    binned = None if calibration.detectors is None else detectors[firsts]
    return means, replace(calibration, srf=calibration.srf @ members, detectors=binned)


def _first_trial(
    images: Images, calibration: Calibration, hsi: np.ndarray, rows: range, cols: range, margin: int
) -> Trial | None:
    placed = calibration.offset + images.misalignment
    shift = np.round((placed - images.offset) / images.ratio).astype(int)
    msi = images.msi_under(widened(rows, margin), widened(cols, margin), shift)
    if np.isnan(hsi).all() or (found := _without_empty_border(msi)) is None:
        return None

    msi, corner = found
    offset = placed - images.origin + (margin - shift) * images.ratio - corner
    blur = Degradation(calibration.psf, msi.shape[:2], images.ratio, tuple(offset), "reflect", hsi.shape[:2])
    sensors = Hypothesis(blur, detectors=calibration.detectors, detector_shifts=calibration.detector_shifts)
    evidence = Evidence(without_fill(Pair.of(hsi, msi), blur), test_bands=0)
    return Trial.of(evidence, replace(sensors, tone=calibration.tone))


def _without_empty_border(msi: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The part that has values, and its corner. None if there is none."""
    known = ~np.isnan(msi)
    rows, cols = np.flatnonzero(known.any((1, 2))), np.flatnonzero(known.any(0).any(1))
    return (msi[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1], np.array([rows[0], cols[0]])) if len(rows) else None


def _with_fewer_msi_bands(trial: Trial) -> Trial:
    """The leading components of the MSI's edges, which hold nearly all that it says of a displacement."""
    if trial.msi.shape[2] <= _MSI_COMPONENTS:
        return trial
    steps = np.diff(trial.msi[::_SAMPLED_ROWS], axis=1)
    scale = inverse_spread(steps.reshape(-1, steps.shape[2]))
    return replace(
        trial, msi=mode3_product(trial.msi, scale[:, None] * leading_axes(steps * scale, _MSI_COMPONENTS)[1])
    )


def _in_the_scenes_light(trial: Trial, light: Field, calibration: Calibration) -> np.ndarray:
    """A block's gains have a mean of 1. They are scaled so that its MSI meets the scene's calibration."""
    weights = trial.canonical.weights[trial.valid]
    seen = weights @ trial.degraded_msi[trial.valid]
    expected = weights @ expected_msi(calibration, trial.evidence.pair.hsi)[trial.valid]
    scale = np.divide(seen, expected, out=np.ones_like(seen), where=seen * expected > 0).clip(0.5, 2)
    gain, haze = np.split(light.knots, 2, axis=2)
    return np.dstack([(1 + gain) * scale - 1, haze])


def _block_weights(trial: Trial, shape: tuple[int, ...]) -> np.ndarray:
    """(knot rows, knot cols, 1): more where the block has data, and less toward its edges."""
    known = filtered(trial.canonical.weights[..., None], gaussian_window(SPACING), SPACING, "zero")
    known = np.pad(known, ((1, shape[0] - len(known) - 1), (1, shape[1] - known.shape[1] - 1), (0, 0)), "edge")
    rows, cols = (
        np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.3, 2 * _OVERLAP / SPACING) for n in shape[:2]
    )
    return (known + 1e-3) * np.outer(rows, cols)[..., None] ** 2


def _carried_across(knots: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Knots of which no block said anything follow those around them."""
    knots = nearest_filled(knots, gaps)[0]
    for _ in range(_RELAXATIONS if gaps.any() else 0):
        knots[gaps] = filtered(knots, gaussian_window(1))[gaps]
    return knots
