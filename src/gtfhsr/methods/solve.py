"""The steps that every method shares: closing the MSI's holes, detectors, units, spikes and the floor."""

from dataclasses import replace

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.errors import InputError
from gtfhsr.io.flags import Flag
from gtfhsr.methods.cube import Factored, side_by_side
from gtfhsr.methods.envelope import within_envelope
from gtfhsr.methods.floor import above_zero
from gtfhsr.methods.hypersharpen.holes import with_holes_closed
from gtfhsr.methods.protocol import Method, Problem
from gtfhsr.methods.result import Callback, Solution
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.displaced import shifted
from gtfhsr.ops.sensors import psf as psfs

_EXTREME = 1e8


def solve(
    method: Method,
    pair: Pair,
    blur: Blur,
    calibration: Calibration,
    non_negative: bool = True,
    callback: Callback | None = None,
    is_tile: bool = False,
) -> Solution:
    """Fuse a screened pair. `blur` is that of the first detector. The cube is finite, also in the HSI's gaps."""
    msi = with_holes_closed(pair, blur, calibration)
    if calibration.band_grids is not None and not (is_finer := calibration.band_grids[:, 0] < min(blur.ratio)).all():
        msi = msi * is_finer  # a band as coarse as the HSI has no detail to give
    if method.kronecker_rank is not None and isinstance(blur, Degradation):
        blur = blur.like(psfs.truncated(blur.psf, method.kronecker_rank), blur.offset)
    problem = Problem(pair.hsi, msi, blur, calibration, pair.flags, callback, is_tile)
    if calibration.detectors is None or calibration.detector_shifts is None:
        return _solve_detector(method, problem, pair.spikes, non_negative)

    # Each detector lies elsewhere on the MSI, so its bands are fused on their own.
    groups = [np.flatnonzero(calibration.detectors == number) for number in range(len(calibration.detector_shifts))]
    parts = [
        _solve_detector(method, _of_detector(problem, bands, shift), _take(pair.spikes, bands), non_negative)
        for bands, shift in zip(groups, calibration.detector_shifts)
    ]
    return _join_detectors(parts, groups)


def _of_detector(problem: Problem, bands: np.ndarray, shift: np.ndarray) -> Problem:
    calibration = problem.calibration
    return replace(
        problem,
        hsi=problem.hsi.take(bands, 2),
        flags=replace(problem.flags, guessed=_take(problem.flags.guessed, bands)),
        blur=shifted(problem.blur, shift),
        calibration=replace(calibration, srf=calibration.srf[:, bands], hsi_noise=calibration.hsi_noise[bands]),
    )


def _take(image: np.ndarray | None, bands: np.ndarray) -> np.ndarray | None:
    return None if image is None else image.take(bands, 2)


def _solve_detector(method: Method, problem: Problem, spikes: np.ndarray | None, non_negative: bool) -> Solution:
    if (unit := _extreme_unit(problem.hsi)) is not None:
        spikes = None if spikes is None else spikes / unit
        return _in_units(_solve_detector(method, _divided(problem, unit), spikes, non_negative), unit)

    solution = method.solve(problem)
    cube, hsi = _checked_cube(method, problem, solution.cube), problem.hsi
    if not method.needs.as_published and cube.basis is problem.estimate.hsi.basis:
        cube = within_envelope(cube, problem.estimate, problem.flags.in_msi(Flag.SATURATED))
    if spikes is not None:
        cube, hsi = cube.plus(*_upsampled_spikes(spikes, problem.blur)), hsi + spikes
    if non_negative and not method.needs.as_published:
        cube = above_zero(cube, problem.estimate, hsi, problem.calibration.hsi_noise)
    return solution._replace(cube=cube)


def _checked_cube(method: Method, problem: Problem, cube: Factored) -> Factored:
    """Bring a method's cube into the images' precision, and into the layout that the kernels take."""
    if cube.shape != (shape := (*problem.msi.shape[:2], problem.hsi.shape[2])):
        raise InputError(f"The method {method.name} gave a cube of shape {cube.shape}, not {shape}. Tell its makers.")
    return replace(cube, scores=np.require(cube.scores, problem.hsi.dtype, ["C", "W"]))


def _extreme_unit(hsi: np.ndarray) -> float | None:
    """The size of the HSI's values, if their squares would not fit into float32."""
    size = float(abs(hsi[::3, ::3]).max())
    return size if size and not 1 / _EXTREME < size < _EXTREME else None


def _divided(problem: Problem, unit: float) -> Problem:
    calibration = problem.calibration
    calibration = replace(calibration, gain=calibration.gain * unit, hsi_noise=calibration.hsi_noise / unit)
    return replace(problem, hsi=problem.hsi / unit, calibration=calibration)


def _in_units(solution: Solution, unit: float) -> Solution:
    core, uncertainty = (None if part is None else part * unit for part in (solution.core, solution.uncertainty))
    return solution._replace(cube=Factored(solution.cube.dense() * unit), core=core, uncertainty=uncertainty)


def _upsampled_spikes(spikes: np.ndarray, blur: Blur) -> tuple[np.ndarray, np.ndarray]:
    """Planes on the fine grid, and the bands that they belong to."""
    bands = np.flatnonzero(spikes.any((0, 1)))
    return blur.upsample(spikes.take(bands, 2))(), bands


def _join_detectors(parts: list[Solution], groups: list[np.ndarray]) -> Solution:
    history, uncertainty = tuple(step for part in parts for step in part.history), None
    if parts[0].uncertainty is not None:
        variances = [np.square(part.uncertainty) for part in parts]  # type: ignore[arg-type]
        uncertainty = np.sqrt(np.average(variances, 0, [len(bands) for bands in groups])).astype(variances[0].dtype)
    cube = side_by_side([part.cube for part in parts], groups)
    coded_share = float(np.average([part.coded_share for part in parts], 0, [len(bands) for bands in groups]))
    return Solution(cube, history=history, uncertainty=uncertainty, coded_share=coded_share)
