"""Injection gains from an HSI with few and noisy pixels, helped by what is known of spectra.

A mix of MSI bands that hardly varies at the HSI's scale may vary much at the MSI's, so the noise in its gains is
amplified. But each row of the gains is a difference of spectra: the mean spectrum times a smooth curve. And through a
stated SRF it must give its own MSI band back.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from gtfhsr.methods.hypersharpen.guide import Guide

_NEGLIGIBLE = 0.02  # of the HSI's noise variance: what the gains' noise adds to the cube's error
_SMOOTHNESS = 1 / 3  # the correlation length of the smooth curve, as a share of the bands
_SMOOTH_POWERS = np.geomspace(1e-3, 1e7, 31)  # over the noise's, as are these
_ROUGH_POWERS = np.r_[0, np.geomspace(0.1, 1e7, 17)]
_BY_CHANCE = 2.0  # times the expected squared miss of the SRF


class StatedResponse(NamedTuple):
    """MSI = weights · spectrum + dark + noise."""

    weights: np.ndarray  # (MSI bands, bands)
    dark: np.ndarray
    noise: np.ndarray


def shrink_gains(
    gains: np.ndarray, gram: np.ndarray, guide: Guide, noise: np.ndarray, response: StatedResponse | None
) -> np.ndarray:
    """Return the posterior mean of least-squares gains, with the prior's strength found by empirical Bayes.

    Parameters
    ----------
    gains
        (MSI bands + 1, bands), from the guide and a constant to the HSI.
    gram
        The Gram matrix of those regressors.
    noise
        Each band's standard deviation, which must be positive.
    """
    # Mixes of the regressors that have unit power on the fine grid, and independent errors in their gains.
    fine = np.pad(guide.sample(), ((0, 0), (0, 1)), constant_values=1)
    precisions, mixes = eigh(gram, fine.T @ fine / len(fine) + 1e-9 * np.eye(len(gram)))
    live = precisions > 1e-6
    if np.sum(1 / precisions[live]) < _NEGLIGIBLE:
        return gains
    rows = np.linalg.solve(mixes, gains / noise)
    roots = np.sqrt(precisions[live, None])

    apart = abs(np.subtract.outer(*[np.arange(len(noise))] * 2)) / (_SMOOTHNESS * len(noise))
    level = gains[-1] / noise
    powers, axes = np.linalg.eigh(np.outer(level, level) * np.exp(-apart) / (np.mean(level**2) or 1))

    # Each row gets the smooth and the rough power under which it is likeliest. Its noise has variance 1.
    measured = rows[live] * roots @ axes
    variances = (_SMOOTH_POWERS[:, None, None] * powers.clip(0) + _ROUGH_POWERS[:, None] + 1).reshape(-1, len(noise))
    kept = 1 - 1 / variances[np.argmin(np.log(variances).sum(1) + measured**2 @ (1 / variances).T, 1)]
    rows[live] = measured * kept @ axes.T / roots

    if response is not None and (bands := guide.scale > 0).any():
        weights = (response.weights * noise * guide.scale[:, None])[bands]
        wanted = np.vstack([np.eye(len(bands)), (guide.mean - response.dark) * guide.scale])[:, bands]
        misses = (np.linalg.solve(mixes, wanted) - rows @ weights.T)[live]
        slack = (response.noise * guide.scale)[bands] ** 2
        doubts = kept / roots**2
        rows[live] += [_kalman_step(miss, doubt, weights @ axes, slack) @ axes.T for miss, doubt in zip(misses, doubts)]
    return mixes @ rows * noise


def _kalman_step(miss: np.ndarray, variances: np.ndarray, weights: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Update a row that misses the SRF. A miss beyond what its variances explain is the SRF's, and counts less."""
    expected = (weights * variances) @ weights.T + np.diag(slack + 1e-12)
    excess = max(np.mean(miss**2) - _BY_CHANCE * np.trace(expected) / len(miss), 0)
    return np.linalg.solve(expected + 10 * excess * np.eye(len(miss)), miss) @ weights * variances
