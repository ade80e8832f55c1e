"""The tone curve of a camera or an orthophoto: for each MSI band, the curve that makes it linear in the HSI."""

import functools

import numpy as np
from scipy.linalg import eigh

from gtfhsr.calibration.corrections import relit
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.fields import Field
from gtfhsr.ops.images.statistics import spectra_at, whitening_matrix
from gtfhsr.runtime.threads import side_by_side

_DEGREE = 4
_NODES = 65
_RARE = 1e-4  # the share of the values at either end that do not set the curve's range
_BEYOND = 100.0  # ranges. The curve goes on in a straight line this far
_LEAST_SLOPE = 0.01  # of the mean slope
_BENDING_PENALTY = 1e-6
_WORTH_A_CURVE = 0.97  # the share of a band's misfit that its curve must not leave
_MOST_SAMPLES = 1 << 16


def with_tone(trial: Trial) -> Trial | None:
    """With a curve for each band, or None if all are straight."""
    root = np.sqrt(trial.canonical.weights[trial.fitted])[:, None]
    hsi = spectra_at(trial.hsi_detail, trial.fitted)[:, : trial.evidence.components] * root
    hsi = hsi @ whitening_matrix(np.dot(hsi.T, hsi))
    curves = side_by_side(functools.partial(_curve, trial, root, hsi), range(trial.msi.shape[2]))
    if not any(bent for _, bent in curves):
        return None if trial.hypothesis.tone is None else trial.assuming(tone=None)
    return trial.assuming(tone=np.array([curve for curve, _ in curves]))


def _curve(trial: Trial, root: np.ndarray, hsi: np.ndarray, band: int) -> tuple[np.ndarray, bool]:
    """The curve's inputs and outputs (2, nodes), and whether it is bent.

    `root` is the root of each fitted pixel's weight, and `hsi` an orthonormal basis of the HSI's weighted detail.
    """
    pair = trial.evidence.pair
    values = np.ascontiguousarray(pair.msi[..., band])
    low, high = np.quantile(values.ravel()[:: 1 + values.size // _MOST_SAMPLES], [_RARE, 1 - _RARE])
    span = float(high - low) or 1.0

    # Powers of the band, and a value of their own for pixels that are clipped at the top.
    unit = (values - float(low)) / span
    within, powers = unit.clip(0, 1), [unit]
    for _ in range(_DEGREE - 1):
        powers.append(within * (powers[-1] if len(powers) > 1 else within))
    clipped = pair.flags.msi_guessed is not None and np.mean(values == high) > 2 * _RARE
    detail = _degraded_detail(trial, np.dstack([*powers, (values >= high) & clipped]), band)
    weights = _best_mix(detail * root, hsi)

    nodes = np.r_[-_BEYOND, np.linspace(0, 1, _NODES), 1 + _BEYOND]
    straight = np.array([low + span * nodes] * 2)
    if weights is None:
        return straight, False
    outputs = np.polyval([*weights[_DEGREE - 1 :: -1], 0], nodes[1:-1])
    slopes = np.diff(outputs) / (outputs[-1] or 1) * (_NODES - 1)
    if np.mean(slopes < 0) > 0.25:
        return straight, False

    # Both ends stay where they are, so the band keeps its units.
    slopes = np.maximum(slopes, _LEAST_SLOPE)
    curve = np.r_[0, np.cumsum(slopes)] / slopes.sum()
    curve = np.r_[-_BEYOND * slopes[0], curve, 1 + _BEYOND * slopes[-1]]
    if clipped:  # a step just below the top
        nodes[-2:], curve[-1] = (1 - 1e-4, 1 - 5e-5), 1 + max(weights[-1] / outputs[-1], 0)
    return low + span * np.array([nodes, curve]), True


def _degraded_detail(trial: Trial, planes: np.ndarray, band: int) -> np.ndarray:
    """At the fitted pixels, of fine planes that are in a band's light."""
    if (light := trial.hypothesis.light) is not None:
        gain = Field(light.knots[..., [band]]).over(trial.valid.shape).repeat(planes.shape[2], 2)
        planes = relit(planes, np.dstack([gain, 0 * gain]), trial.blur)
    return spectra_at(trial.detail(trial.blur.forward(planes)), trial.fitted)


def _best_mix(msi: np.ndarray, hsi: np.ndarray) -> np.ndarray | None:
    """The mix of the MSI's columns that the HSI's explain best. None if the first alone will do."""
    misses = msi - hsi @ np.dot(hsi.T, msi)
    whole, left = msi.T @ msi, misses.T @ misses
    if not whole[0, 0]:
        return None
    penalty = np.diag(np.r_[0, np.ones(len(whole) - 1)]) * (_BENDING_PENALTY * whole[0, 0] + left[0, 0] / len(msi) / 10)
    shares, mixes = eigh(left + penalty, whole + penalty)
    return mixes[:, 0] if shares[0] < _WORTH_A_CURVE * left[0, 0] / whole[0, 0] else None
