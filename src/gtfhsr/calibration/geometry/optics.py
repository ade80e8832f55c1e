"""The shift, and the blur of a square pixel behind Gaussian optics, by Gauss-Newton on the canonical residuals."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr

from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.images.statistics import least_squares, whitening_matrix
from gtfhsr.ops.sensors import psf as psfs

_TYPICAL_OPTICS = 0.3  # σ in HSI pixels
_OPTICS_SPREAD = 0.05  # in HSI pixels: the pull to the typical value, which decides where the data do not
_WIDEST_OPTICS = 1.5  # in HSI pixels
_SHARPEST_OPTICS = 0.2  # in MSI pixels
_LONGEST_STEP = 0.4  # in HSI pixels
_SETTLED = 2e-3  # in HSI pixels
_PROBE = 0.05  # the relative change of σ for its derivative
_MOST_STEPS = 8

_shape_misfits: WeakKeyDictionary[Trial, float] = WeakKeyDictionary()


def pixel_blur(grids: Degradation, centre: np.ndarray, optics: np.ndarray) -> Degradation:
    """The blur whose centre of mass for HSI pixel (0, 0) is `centre`. Its offset is whole."""
    whole, lines = np.round(centre), []
    for ratio, sigma, fraction in zip(grids.ratio, optics, centre - whole):
        half = int(ratio / 2 + abs(fraction) + 3.2 * sigma)
        apart = np.arange(-half, half + 1) + fraction
        lines.append(ndtr((apart + ratio / 2) / sigma) - ndtr((apart - ratio / 2) / sigma))
    return grids.like(np.outer(*lines), whole)


def typical_optics(ratio: tuple[int, int]) -> np.ndarray:
    return _TYPICAL_OPTICS * np.array(ratio)


def typical_blur(grids: Degradation, centre: Any) -> Degradation:
    return pixel_blur(grids, np.broadcast_to(centre, 2), typical_optics(grids.ratio))


def centre_of(blur: Degradation) -> np.ndarray:
    return blur.offset - psfs.centroid(blur.psf)


def moved(trial: Trial, by: np.ndarray, **changes: Any) -> Trial:
    """With the HSI this many MSI pixels further down and to the right."""
    blur, optics = trial.regular, trial.hypothesis.optics
    if optics is None:
        return trial.assuming(blur=blur.like(blur.psf, blur.offset + by), **changes)
    return trial.assuming(blur=pixel_blur(blur, centre_of(blur) + by, optics), **changes)


def unsharpened(trial: Trial) -> Trial:
    """For a pair that says nothing of the blur: the bare pixel, so that upsampling sharpens nothing."""
    if trial.hypothesis.optics is None:
        return trial
    optics = np.full(2, _SHARPEST_OPTICS)
    return trial.assuming(blur=pixel_blur(trial.regular, centre_of(trial.regular), optics), optics=optics)


def refine_optics(trial: Trial, steps: int = _MOST_STEPS) -> Trial:
    """With the shift and the optics fitted, as far as the hypothesis leaves them free."""
    ratio = np.array(trial.regular.ratio)
    shift, widths = trial.hypothesis.moved, 0 if trial.hypothesis.optics is None else trial.hypothesis.widths
    directions = [np.empty((0, 2)), ratio[None], np.diag(ratio)][widths]  # of σ, in MSI pixels
    for _ in range(steps if shift or widths else 0):
        changes = [slant * size for slant, size in zip(trial.shift_jacobian, ratio)] if shift else []
        changes += [_widening(trial, direction) for direction in directions]
        normal, gradient = _normal_equations(trial, changes)

        optics = trial.hypothesis.optics
        if optics is not None and widths:
            departures = directions @ ((optics / ratio - _TYPICAL_OPTICS) / ratio) / (3 - widths)
            normal[-widths:, -widths:] += np.eye(widths) / _OPTICS_SPREAD**2
            gradient[-widths:] -= departures / _OPTICS_SPREAD**2
        step = np.linalg.solve(normal + np.eye(len(normal)), gradient)
        step /= max(abs(step).max() / _LONGEST_STEP, 1)

        before, by = trial, step[:2] * ratio if shift else np.zeros(2)
        if optics is None or not widths:
            trial, change = moved(trial, by), abs(by)
        else:
            wider = np.clip(
                optics + step[-widths:] @ directions, np.maximum(optics / 2, _SHARPEST_OPTICS), _WIDEST_OPTICS * ratio
            )
            trial = trial.assuming(blur=pixel_blur(before.regular, centre_of(before.regular) + by, wider), optics=wider)
            change = np.maximum(abs(by), abs(wider - optics))
        if (change / ratio).max() < _SETTLED:
            break
    return trial


def shape_misfit(trial: Trial) -> float:
    """Find the share of the residuals that a small change of the blur would explain, beyond chance: Rao's score test.

    The changes are a shift, and second differences of the PSF over half an HSI pixel, and over one and two.
    """
    if trial not in _shape_misfits:  # each form of the PSF asks
        _shape_misfits[trial] = _score_test(trial.coarser())
    return _shape_misfits[trial]


def _score_test(trial: Trial) -> float:
    blur, changes = trial.regular, list(trial.shift_jacobian)
    down, across = (max(ratio // 2, 1) for ratio in blur.ratio)
    padded = np.pad(blur.psf, ((down, down), (across, across)))
    for step in (down, 0), (0, across), (down, across):
        wider = np.roll(padded, step, (0, 1)) + np.roll(padded, np.negative(step), (0, 1))
        changes.append(trial.detail(trial.through(blur.like(wider, blur.offset)) - trial.degraded_msi))
    for _ in range(2):
        changes.append(laplacian(changes[-1] if len(changes) > 5 else trial.msi_detail, trial.valid))

    normal, gradient = _normal_equations(trial, changes)
    explained = np.sum((gradient @ whitening_matrix(normal)) ** 2)
    canonical, used = trial.canonical, trial.fitted
    whole = np.sum(canonical.weights[used] @ canonical.residuals[used] ** 2)
    return float(explained / whole - len(changes) / canonical.residuals[used].size) if whole else 0.0


def _widening(trial: Trial, direction: np.ndarray) -> np.ndarray:
    """How the MSI's detail changes as σ grows by `direction`."""
    optics = trial.hypothesis.optics
    assert optics is not None
    probe = _PROBE * optics.mean() / direction.max()
    wider = pixel_blur(trial.regular, centre_of(trial.regular), optics + probe * direction)
    return trial.detail(trial.through(wider) - trial.degraded_msi) / probe


def _normal_equations(trial: Trial, changes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For parameters with these effects on the MSI's detail. What other gains would do as well does not count."""
    canonical, used = trial.canonical, trial.fitted
    weights, detail = canonical.weights[used], trial.msi_detail[used]
    effects = np.hstack([change[used] @ canonical.msi_weights for change in changes])
    effects -= detail @ least_squares(detail, effects, weights)

    root = np.sqrt(weights)[:, None]
    jacobian = (effects * root).reshape(len(root), len(changes), -1).transpose(1, 0, 2).reshape(len(changes), -1)
    return jacobian @ jacobian.T, jacobian @ (canonical.residuals[used] * root).ravel()
