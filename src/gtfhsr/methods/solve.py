"""From a calibrated pair to a cube."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.calibration.corrections import relit, toned
from gtfhsr.calibration.flags.changes import without_changes
from gtfhsr.calibration.flags.fill import with_black_ground, without_fill
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.flags.selection import beyond_the_hsi, empty_value, without_spectrum
from gtfhsr.errors import warn
from gtfhsr.methods.bgs.fuse import fuse_from_start, fuse_from_zero, is_patched
from gtfhsr.methods.cube import Factored, side_by_side
from gtfhsr.methods.floor import above_zero
from gtfhsr.methods.guided.fuse import guided_detail
from gtfhsr.methods.hypersharpen.holes import with_holes_closed
from gtfhsr.methods.hypersharpen.linear import guide_of, linear_start
from gtfhsr.methods.result import Callback, Solution
from gtfhsr.methods.settings import BgsSettings, GuidedSettings, Settings, is_published
from gtfhsr.methods.uncertainty import uncertainty_of
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.displaced import shifted
from gtfhsr.ops.sensors import psf as psfs

_EXTREME = 1e8
_MOST_COMPONENTS = 32  # in which either method usually works


@dataclass(frozen=True)
class Problem:
    """A pair, or a tile of one, and all that is known of it."""

    pair: Pair
    blur: Blur  # of the first detector
    calibration: Calibration
    light: np.ndarray | None = None  # `Corrections.light` at the HSI's pixels
    non_negative: bool = True
    overhang: float | None = None  # HSI pixels by which the cube may pass the HSI's edge; None for any


def solve(problem: Problem, settings: Settings, callback: Callback | None = None) -> tuple[Solution, Flags]:
    """The solution, and the flags under which it was found."""
    calibration, blur = problem.calibration, problem.blur
    pair = _screened(problem)
    msi = with_holes_closed(pair, blur, calibration)
    if calibration.band_grids is not None:  # a band as coarse as the HSI has no detail to give
        msi = msi * (calibration.band_grids[:, 0] < min(blur.ratio))
    flags = with_black_ground(pair, blur, calibration.dark, calibration.tolerance).flags

    # Each detector lies elsewhere on the MSI, so its bands are fused on their own.
    detectors = np.zeros(pair.hsi.shape[2], int) if calibration.detectors is None else calibration.detectors
    shifts = np.zeros((1, 2)) if calibration.detector_shifts is None else calibration.detector_shifts
    groups = [np.flatnonzero(detectors == number) for number in range(len(shifts))]
    parts = [
        _fused(_part(dataclasses.replace(problem, pair=pair), bands, shift), msi, flags, settings, callback)
        for bands, shift in zip(groups, shifts)
    ]
    solution = parts[0] if len(parts) == 1 else _joined(parts, groups)
    return _with_gaps(solution, pair.flags, problem), pair.flags


def working_bytes(
    shape: tuple[int, int], hsi_shape: tuple[int, ...], msi_bands: int, settings: Settings, itemsize: int
) -> int:
    """An upper estimate of the memory that `solve` needs, the cube included."""
    bands, pixels = hsi_shape[2], shape[0] * shape[1]
    rank = min(settings.spectral_rank if isinstance(settings, BgsSettings) else settings.components, bands)
    fine_planes = bands + 2 * rank + 5 * msi_bands + 12
    if isinstance(settings, BgsSettings) and not is_patched(shape, settings):
        fine_planes = max(fine_planes, 9 * rank + 11 * msi_bands)
    if isinstance(settings, GuidedSettings):
        fine_planes = max(fine_planes, _MOST_COMPONENTS + 5 * msi_bands + 12)
    coarse_planes = 8 * bands + (700 if isinstance(settings, GuidedSettings) else 200)
    return itemsize * (pixels * fine_planes + hsi_shape[0] * hsi_shape[1] * coarse_planes)


def _screened(problem: Problem) -> Pair:
    """The pair with the MSI's tone and light corrected, and without fill, clouds and changes."""
    calibration, blur = problem.calibration, problem.blur
    pair = without_fill(problem.pair, blur)
    msi = toned(pair.msi, calibration.tone)
    pair = dataclasses.replace(pair, msi=msi if problem.light is None else relit(msi, problem.light, blur))

    screened = without_changes(pair, blur, expected_msi(calibration, pair.hsi), calibration.tolerance)
    if screened is not pair:
        warn(
            "In places the two images show different things, such as clouds or change. There the cube follows the "
            "HSI, with no added detail."
        )
    return screened


def _part(problem: Problem, bands: np.ndarray, shift: np.ndarray) -> Problem:
    """The problem of one detector's bands."""
    pair, calibration = problem.pair, problem.calibration
    if len(bands) == pair.hsi.shape[2]:
        return problem
    guessed, spikes = (None if image is None else image.take(bands, 2) for image in (pair.flags.guessed, pair.spikes))
    flags = dataclasses.replace(pair.flags, guessed=guessed)
    return dataclasses.replace(
        problem,
        pair=dataclasses.replace(pair, hsi=pair.hsi.take(bands, 2), flags=flags, spikes=spikes),
        blur=shifted(problem.blur, shift),
        calibration=dataclasses.replace(
            calibration, srf=calibration.srf[:, bands], hsi_noise=calibration.hsi_noise[bands]
        ),
    )


def _fused(problem: Problem, msi: np.ndarray, flags: Flags, settings: Settings, callback: Callback | None) -> Solution:
    pair, blur, calibration = problem.pair, problem.blur, problem.calibration
    if (unit := _extreme_unit(pair.hsi)) is not None:
        return _in_units(_fused(_divided(problem, unit), msi, flags, settings, callback), unit)
    if isinstance(settings, BgsSettings) and settings.kronecker_rank is not None and isinstance(blur, Degradation):
        blur = blur.like(psfs.truncated(blur.psf, settings.kronecker_rank), blur.offset)

    # The paper's method takes the images as they are, noise and all.
    published = is_published(settings)
    guide = guide_of(msi, flags, blur, calibration.msi_noise * (not published), calibration.agreement)
    start = linear_start(pair.hsi, pair.flags.guessed, calibration.hsi_noise * (not published), guide, blur)
    if isinstance(settings, GuidedSettings):
        detail = guided_detail(start, settings)
        uncertainty = uncertainty_of(start, detail, calibration.hsi_noise) if settings.uncertainty else None
        solution = Solution(start.cube(detail), uncertainty=uncertainty)
    elif not published:
        solution = fuse_from_start(start, calibration, settings, callback)
    elif any(np.ptp(image, (0, 1)).any() for image in (pair.hsi, msi)):
        solution = fuse_from_zero(start, msi, calibration, settings, callback)
    else:  # a uniform pair has arbitrary singular vectors, which would leave a ripple
        solution = fuse_from_start(start, calibration, dataclasses.replace(settings, iterations=0), callback)

    cube, hsi = solution.cube, pair.hsi
    if pair.spikes is not None:
        cube, hsi = cube.plus(*_lifted_spikes(pair.spikes, blur)), hsi + pair.spikes
    if problem.non_negative and not published:
        cube = above_zero(cube, start, hsi, calibration.hsi_noise)
    return solution._replace(cube=cube)


def _extreme_unit(hsi: np.ndarray) -> float | None:
    """The size of the HSI's values, if their squares would not fit into float32."""
    size = float(abs(hsi[::3, ::3]).max())
    return size if size and not 1 / _EXTREME < size < _EXTREME else None


def _divided(problem: Problem, unit: float) -> Problem:
    pair, calibration = problem.pair, problem.calibration
    pair = dataclasses.replace(pair, hsi=pair.hsi / unit, spikes=None if pair.spikes is None else pair.spikes / unit)
    calibration = dataclasses.replace(calibration, gain=calibration.gain * unit, hsi_noise=calibration.hsi_noise / unit)
    return dataclasses.replace(problem, pair=pair, calibration=calibration)


def _in_units(solution: Solution, unit: float) -> Solution:
    core, uncertainty = (None if part is None else part * unit for part in (solution.core, solution.uncertainty))
    return solution._replace(cube=Factored(solution.cube.dense() * unit), core=core, uncertainty=uncertainty)


def _lifted_spikes(spikes: np.ndarray, blur: Blur) -> tuple[np.ndarray, np.ndarray]:
    """Planes on the fine grid, and the bands that they belong to."""
    bands = np.flatnonzero(spikes.any((0, 1)))
    return blur.upsample(spikes.take(bands, 2))(), bands


def _joined(parts: list[Solution], groups: list[np.ndarray]) -> Solution:
    history, uncertainty = tuple(step for part in parts for step in part.history), None
    if parts[0].uncertainty is not None:
        variances = [np.square(part.uncertainty) for part in parts]  # type: ignore[arg-type]
        uncertainty = np.sqrt(np.average(variances, 0, [len(bands) for bands in groups])).astype(variances[0].dtype)
    return Solution(side_by_side([part.cube for part in parts], groups), history=history, uncertainty=uncertainty)


def _with_gaps(solution: Solution, flags: Flags, problem: Problem) -> Solution:
    """Without the bands and the places of which the HSI says nothing."""
    scores, basis, knees = solution.cube.scores, solution.cube.basis, solution.cube.knees
    beyond = None if problem.overhang is None else beyond_the_hsi(problem.blur, problem.overhang)
    for unknown, value in (without_spectrum(flags, problem.blur), empty_value(flags)), (beyond, np.nan):
        if unknown is not None:
            scores[unknown] = value
            if solution.uncertainty is not None:
                solution.uncertainty[unknown] = np.nan
    if basis is None:
        scores[..., flags.absent_bands] = np.nan
    else:
        basis = np.where(flags.absent_bands, np.nan, basis)
    return solution._replace(cube=Factored(scores, basis, knees))
