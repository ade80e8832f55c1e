"""The SRF, gains and dark offsets, from HSI spectra and the degraded MSI at the same pixels."""

from typing import NamedTuple

import numpy as np

from gtfhsr.ops.images.statistics import inverse_spread, non_negative_solution

_F_LIMIT = 8.0  # by which the squared misfit may rise for each band, in variances. Chance gives 2
_ROUNDING = 1e-12


class Response(NamedTuple):
    srf: np.ndarray
    gain: np.ndarray
    dark: np.ndarray
    variances: np.ndarray  # of what is left unexplained in each MSI band
    misfit: float  # the same as a share of each band's standard deviation, pooled


def fit_gains(spectra: np.ndarray, targets: np.ndarray, srf: np.ndarray, fitted: np.ndarray | int = 1) -> Response:
    """The line from each response to its MSI band. `fitted` counts the numbers that came from these pixels."""
    seen = spectra @ srf.T
    scale, varies = inverse_spread(seen), inverse_spread(targets)
    seen_mean, target_mean = seen.mean(0), targets.mean(0)
    gain = np.mean((seen - seen_mean) * (targets - target_mean), 0) * scale**2
    gain = np.where(scale * varies > 0, gain, 1)
    dark = target_mean - gain * seen_mean
    variances = np.sum((targets - gain * seen - dark) ** 2, 0) / np.maximum(len(seen) - 1 - fitted, 1)
    misfit = np.sqrt(np.mean(_shares(variances, targets)))
    return Response(srf, gain, dark, variances, float(misfit))


def fit_stated_gains(spectra: np.ndarray, targets: np.ndarray, srf: np.ndarray) -> Response:
    """Fit the gains of a given SRF. Like units, or no dark offset, are assumed unless an F-test rejects that.

    Where the HSI is noisy and has few pixels, a free line would be far less certain than either.
    """
    free, seen = fit_gains(spectra, targets, srf), spectra @ srf.T
    if not (
        inverse_spread(seen).all() and inverse_spread(targets).all() and (seen.mean(0) * targets.mean(0) > 0).all()
    ):
        return free

    # The HSI has most of the noise, so the misfit is measured on its side.
    correlations = free.gain * seen.std(0) / targets.std(0)
    least = (1 - correlations**2) * seen.var(0) + _ROUNDING * seen.var(0)
    for gain in np.ones(len(srf)), targets.mean(0) / seen.mean(0):
        misses = np.mean((seen - targets / gain) ** 2, 0)
        if len(seen) * np.mean(misses / least - 1) < _F_LIMIT:
            return free._replace(gain=gain, dark=np.zeros(len(srf)), variances=misses * gain**2)
    return free


def estimate_response(
    spectra: np.ndarray, targets: np.ndarray, support: np.ndarray | None, wavelengths: np.ndarray | None
) -> Response:
    """Non-negative, smooth responses of unit sum, which are zero outside `support`."""
    centred = spectra - spectra.mean(0)
    gram, moments = centred.T @ centred, centred.T @ (targets - targets.mean(0))
    unit = np.trace(gram) / len(gram) or 1.0
    gram, moments = gram / unit, moments / unit
    roughness = _roughness(gram, np.arange(len(gram)) if wavelengths is None else np.argsort(wavelengths))
    # Smooth as much as the pair is noisy, so that an exact pair keeps its sharp edges.
    free = np.linalg.solve(gram + 1e-8 * np.eye(len(gram)), moments)
    noise = np.var(targets - centred @ free, 0) * inverse_spread(targets) ** 2
    live = spectra.any(0) if spectra.any() else np.ones(len(gram), bool)

    def fitted(noise: np.ndarray) -> Response:
        srf, freedom = np.zeros((targets.shape[1], len(gram))), np.zeros(targets.shape[1])
        for band, row in enumerate(srf):
            used = live if support is None or not (live & support[band]).any() else live & support[band]
            system = gram + (1e-7 + 300 * noise[band] / len(spectra)) * roughness
            row[used] = _non_negative(system[np.ix_(used, used)], moments[used, band])
            active = np.ix_(row > 0, row > 0)
            freedom[band] = np.trace(np.linalg.solve(system[active], gram[active]))
        return fit_gains(spectra, targets, srf, np.minimum(freedom, len(spectra) // 4))

    response = fitted(noise)
    if len(spectra) < 2 * len(gram):  # with so few pixels the free fit has taken up the noise
        response = fitted(response.variances * inverse_spread(targets) ** 2)
    # A band beyond the HSI's wavelengths fits badly however good the pair is, and must not condemn it.
    shares = _shares(response.variances, targets)
    return response._replace(misfit=float(np.sqrt(np.mean(shares.clip(max=max(9 * np.median(shares), 0.01))))))


def _non_negative(system: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The solution of the normal equations that has no negative weight, scaled to unit sum."""
    weights = non_negative_solution(system, moments)
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


def _shares(variances: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The unexplained share of each band that varies at all."""
    varies = inverse_spread(targets)
    return np.minimum(variances * varies**2, 1)[varies > 0] if varies.any() else np.zeros(1)


def _roughness(gram: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Squared steps between neighbouring bands. Unlike bands are not tied, so gaps and any order do no harm."""
    a, b, spread = order[:-1], order[1:], np.sqrt(np.diag(gram)) + 1e-30
    ties = np.clip(gram[a, b] / spread[a] / spread[b], 0, 1) ** 20
    roughness = 1e-3 * np.eye(len(gram))
    roughness[a, a] += ties
    roughness[b, b] += ties
    roughness[a, b] = roughness[b, a] = -ties
    return roughness
