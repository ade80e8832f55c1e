"""Other light on the MSI's date: for each band, smooth fields of gain and haze.

degraded MSI = (1 + gain) · what the HSI says of it + haze. The fields and the HSI's mix are fitted together, since
either could imitate the other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.images.fields import Field, Smoother, knot_moments
from gtfhsr.ops.images.statistics import column_means, least_squares, spectra_at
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
    # Undo the previous gain and haze at HSI resolution only, keeping their sub-pixel correction.
    seen = trial.degraded_msi
    if hypothesis.light is not None:
        gain, haze = np.split(hypothesis.light.over(shape), 2, axis=2)
        seen = seen * (1 + gain) + haze
    elif curvature is None and _smoothness_of_misfit(trial) < _LEAST_SMOOTHNESS:
        return None
    regressions = _Regressions(trial, seen)

    if curvature is None:
        held_out = trial.valid & trial.evidence.held_out
        left = np.log(regressions.held_out_shares(range(0, bands, 1 + bands // 4), held_out)).mean(0)
        if hypothesis.light is None and left.min() > np.log(_WORTH_A_FIELD):
            return None
        curvature = _CURVATURES[np.argmin(left)]
    knots = np.stack(regressions.fields(trial.fitted, curvature), 3)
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


class _Sums(NamedTuple):
    """What the regressions of all bands share. Their columns are the HSI's channels, a constant, and the bands."""

    weights: np.ndarray  # (rows, cols)
    weighted: np.ndarray  # (columns, rows, cols)
    gram: np.ndarray  # (columns, columns)
    of_haze: np.ndarray  # (knots, columns): the moments


class _Regressions:
    """Each band's regression, in units of its level. The trial's MSI is the best guess so far of what the HSI says."""

    def __init__(self, trial: Trial, seen: np.ndarray) -> None:
        valid, self._weights = trial.valid, trial.canonical.weights
        channels = trial.channels[..., : min(_COMPONENTS, trial.evidence.components)]
        self._span = np.dstack([channels, np.ones(valid.shape)])
        self._levels = np.sqrt(column_means(np.square(spectra_at(seen, valid), dtype=float)))
        self._levels[self._levels == 0] = 1
        self._targets, lit = seen / self._levels, trial.degraded_msi / self._levels
        mixtures = least_squares(spectra_at(self._span, valid), spectra_at(lit, valid), self._weights[valid])
        self._expected = np.tensordot(mixtures, self._span, (0, 2))

        # Detail does not feel the light, and so tells the noise. The Laplacian multiplies its variance by 20.
        own, hsi = (spectra_at(trial.detail(image), valid) for image in (lit, self._span[..., :-1]))
        self._variances = column_means((own - hsi @ least_squares(hsi, own)) ** 2) / 5 + _LEAST_MISFIT**2

    def fields(self, used: np.ndarray, curvature: float) -> list[np.ndarray]:
        """For each band, the knots (rows, cols, 2) of the gain and the haze, each of mean zero."""
        sums, shares = self._shared_sums(used), knot_moments(used[None, None])[:, 0] / max(used.sum(), 1)

        def of_band(band: int) -> np.ndarray:
            knots = self._fits(band, sums, [curvature])[0][0].knots
            gain, haze = shares @ knots.reshape(-1, 2)
            # A constant gain or haze is the sensor's, and belongs to the calibration.
            scale = 1 / max(1 + gain, 0.5)
            knots = (knots - [gain, haze]) * scale
            knots[..., 1] = (knots[..., 1] / scale - haze * knots[..., 0]) * self._levels[band]
            return knots.astype(np.float32)

        return side_by_side(of_band, range(len(self._levels)))

    def held_out_shares(self, bands: range, held_out: np.ndarray) -> np.ndarray:
        """For each band and each curvature, the share of the held-out pixels' squared misfit that the fields leave."""
        used = (self._weights > 0) & ~held_out
        sums, span, targets = self._shared_sums(used), self._span[held_out], self._targets[held_out]
        plain = span @ least_squares(self._span[used], self._targets[used], self._weights[used])

        def of_band(band: int) -> np.ndarray:
            fits = [plain[:, band]]
            for field, mixture in self._fits(band, sums, _CURVATURES):
                gain, haze = spectra_at(field.over(used.shape), held_out).T
                fits.append(span @ mixture + gain * self._expected[band, held_out] + haze)
            errors = (targets[:, band] - fits) ** 2 @ self._weights[held_out] / self._variances[band] + 1e-9
            return errors[1:] / errors[0]

        return np.array(side_by_side(of_band, bands))

    def _shared_sums(self, used: np.ndarray) -> _Sums:
        columns = np.concatenate([image.transpose(2, 0, 1) for image in (self._span, self._targets)])
        weights = self._weights * used
        weighted = np.multiply(columns, weights, order="C")
        gram = np.dot(weighted.reshape(len(columns), -1), columns.reshape(len(columns), -1).T)
        return _Sums(weights, weighted, gram, knot_moments(weighted[:, None]))

    def _fits(self, band: int, sums: _Sums, curvatures: Sequence[float]) -> list[tuple[Field, np.ndarray]]:
        """The fields and the mix of the HSI's channels, by eliminating the fields from the normal equations."""
        own, expected = [*range(self._span.shape[2]), self._span.shape[2] + band], self._expected[band]
        effects = np.array([sums.weights * expected, sums.weights])  # of the gain and of the haze, weighted
        smoother, weighted = Smoother(np.array([effects * expected, effects])), sums.weighted[own]
        weighted *= expected
        moments = np.stack([knot_moments(weighted[:, None]), sums.of_haze[:, own]], 1).reshape(-1, len(own))
        gram = sums.gram[np.ix_(own, own)]
        ridge = 1e-7 * np.diag(np.diag(gram)[:-1] + 1e-20)
        pull = ridge @ np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]

        fits = []
        for curvature in curvatures:
            factor = smoother.factor(curvature / np.sqrt(self._variances[band]) * np.array([1, _HAZE_SHARE]))
            half_way = factor.substitute(moments)
            reduced = gram - np.dot(half_way.T, half_way)
            mixture = np.linalg.solve(reduced[:-1, :-1] + ridge, reduced[:-1, -1] + pull)
            knots = factor.substitute(half_way @ np.append(-mixture, 1)[:, None], transposed=True)
            fits.append((smoother.field(knots), mixture))
        return fits
