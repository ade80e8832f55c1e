"""Other light on the MSI's date: for each band, smooth fields of gain and haze.

degraded MSI = (1 + gain) · what the HSI says of it + haze. The fields and the HSI's mix are fitted together, since
either could imitate the other.
"""

import functools

import numpy as np

from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.fields import Field, Smoother
from gtfhsr.ops.images.statistics import least_squares
from gtfhsr.runtime.threads import side_by_side

_CURVATURES = 0.002, 0.01, 0.05  # of the gain, per knot squared
_HAZE_SHARE = 0.15  # how much the haze bends beside the gain, in units of the band's level
_COMPONENTS = 12
_LEAST_MISFIT = 1e-4  # of the band's level
_LEAST_SMOOTHNESS = 0.1
_WORTH_A_FIELD = 0.8  # the share of the held-out misfit that the fields must not leave


def with_light(trial: Trial, curvature: float | None = None) -> Trial | None:
    """With the fields fitted. None if there were none, and held-out pixels promise nothing from them."""
    hypothesis, shape, bands = trial.hypothesis, trial.valid.shape, trial.msi.shape[2]
    span = np.dstack([trial.channels[..., : min(_COMPONENTS, trial.evidence.components)], np.ones(shape)])
    # Undo the previous gain and haze at HSI resolution only, keeping their sub-pixel correction.
    seen = trial.degraded_msi
    if hypothesis.light is not None:
        gain, haze = np.split(hypothesis.light.over(shape), 2, axis=2)
        seen = seen * (1 + gain) + haze
    elif curvature is None and _smoothness_of_misfit(trial) < _LEAST_SMOOTHNESS:
        return None
    problems = [_Band(trial, span, seen[..., band], trial.degraded_msi[..., band]) for band in range(bands)]

    if curvature is None:
        held_out = trial.valid & trial.evidence.held_out
        left = np.mean([np.log(band.held_out_shares(held_out)) for band in problems[:: 1 + bands // 4]], 0)
        if hypothesis.light is None and left.min() > np.log(_WORTH_A_FIELD):
            return None
        curvature = _CURVATURES[np.argmin(left)]
    knots = np.stack(side_by_side(functools.partial(_Band.fields, used=trial.fitted, curvature=curvature), problems), 3)
    return trial.assuming(light=Field(knots.reshape(*knots.shape[:2], -1)), light_curvature=curvature)


def _smoothness_of_misfit(trial: Trial) -> float:
    """The correlation, two pixels apart, of what the HSI leaves of the MSI. Light makes it high, and noise does not."""
    valid = trial.valid
    span = np.dstack([trial.channels[..., : trial.evidence.components], np.ones(valid.shape)])
    misses = trial.degraded_msi - span @ least_squares(
        span[valid], trial.degraded_msi[valid], trial.canonical.weights[valid]
    )
    misses *= np.sqrt(trial.canonical.weights)[..., None]
    apart = np.sum(misses[2:] * misses[:-2], (0, 1)) + np.sum(misses[:, 2:] * misses[:, :-2], (0, 1))
    return float(np.median(apart / (2 * np.sum(misses**2, (0, 1)) + np.finfo(float).tiny)))


class _Band:
    """One band's regression, in units of its level. `evenly_lit` is the best guess so far of what the HSI says."""

    def __init__(self, trial: Trial, span: np.ndarray, seen: np.ndarray, evenly_lit: np.ndarray) -> None:
        valid, self._span = trial.valid, span
        self._level = float(np.sqrt(np.mean(np.square(seen[valid], dtype=float)))) or 1.0
        self._target, lit = seen / self._level, evenly_lit / self._level
        expected = span @ least_squares(span[valid], lit[valid, None], trial.canonical.weights[valid])[:, 0]
        self._effects = np.dstack([expected, np.ones(valid.shape)])

        # Detail does not feel the light, and so tells the noise. The Laplacian multiplies its variance by 20.
        detail = trial.detail(np.dstack([lit, span[..., :-1]]))[valid]
        misses = detail[:, 0] - detail[:, 1:] @ least_squares(detail[:, 1:], detail[:, :1])[:, 0]
        self._weights = trial.canonical.weights / (np.mean(misses**2) / 5 + _LEAST_MISFIT**2)

    def fields(self, used: np.ndarray, curvature: float) -> np.ndarray:
        """The knots (rows, cols, 2) of the gain and the haze, each of mean zero."""
        knots = self._fits(used, [curvature])[0][0].knots
        gain, haze = Field(knots).over(used.shape)[used].mean(0)
        # A constant gain or haze is the sensor's, and belongs to the calibration.
        scale = 1 / max(1 + gain, 0.5)
        knots = (knots - [gain, haze]) * scale
        knots[..., 1] = (knots[..., 1] / scale - haze * knots[..., 0]) * self._level
        return knots.astype(np.float32)

    def held_out_shares(self, held_out: np.ndarray) -> np.ndarray:
        """For each curvature, the share of the held-out pixels' squared misfit that the fields leave."""
        weights, used = self._weights[held_out], (self._weights > 0) & ~held_out
        plain = least_squares(self._span[used], self._target[used, None], self._weights[used])[:, 0]
        fits = [self._span @ plain]
        for field, mixture in self._fits(used, _CURVATURES):
            fits.append(self._span @ mixture + np.sum(field.over(used.shape) * self._effects, 2))
        errors = np.array([weights @ (self._target - fit)[held_out] ** 2 for fit in fits]) + 1e-9
        return errors[1:] / errors[0]

    def _fits(self, used: np.ndarray, curvatures: tuple[float, ...] | list[float]) -> list[tuple[Field, np.ndarray]]:
        """The fields and the mix of the HSI's channels, by eliminating the fields from the normal equations."""
        weights, columns = self._weights * used, np.dstack([self._span, self._target])
        weighted = self._effects * weights[..., None]
        smoother = Smoother(weighted[..., None] * self._effects[:, :, None])
        moments = smoother.moments(weighted[..., None] * columns[:, :, None])
        gram = (columns[used] * weights[used, None]).T @ columns[used]

        fits = []
        for curvature in curvatures:
            solved = smoother.solve(moments, curvature * np.array([1, _HAZE_SHARE]))
            reduced = gram - moments.T @ solved
            ridge = 1e-7 * np.diag(np.diag(gram)[:-1] + 1e-20)
            mixture = np.linalg.solve(
                reduced[:-1, :-1] + ridge, reduced[:-1, -1] + ridge @ np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
            )
            fits.append((smoother.field(solved[:, -1] - solved[:, :-1] @ mixture), mixture))
        return fits
