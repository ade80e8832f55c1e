"""Samples of pixels, their spread, and least squares with no negative weight."""

import numpy as np

_MOST_PIVOTS = 40


def chosen_pixels(hsi: np.ndarray, mask: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` pixels of the mask, always the same ones. Uniform areas say nothing and are passed over."""
    if mask.sum() > most:
        brightness = hsi.sum(2)
        varied = mask & (brightness != np.roll(brightness, 1, 1))
        mask = varied if varied.sum() >= most / 20 else mask
    rows, cols = np.nonzero(mask)
    if len(rows) <= most:
        return rows, cols
    kept = np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))
    return rows[kept], cols[kept]


def inverse_spread(values: np.ndarray) -> np.ndarray:
    """1 / standard deviation of each column; 0 for a column that is constant but for rounding."""
    spread = values.std(0, dtype=float)
    varies = spread > 16 * np.finfo(np.float32).eps * abs(values).max(0)
    return np.divide(1, spread, out=np.zeros_like(spread), where=varies)


def non_negative_solution(system: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The x ≥ 0 that minimises xᵀ system x − 2 momentsᵀ x, for a positive definite system.

    Block principal pivoting (Júdice and Pires, 1994) takes a few steps where it works. Lawson and Hanson's
    method takes one for each unknown, and always works.
    """
    free, slack = np.ones(len(moments), bool), 1e-11 * abs(moments).max()
    for _ in range(_MOST_PIVOTS):
        solution = np.zeros(len(moments))
        solution[free] = np.linalg.solve(system[np.ix_(free, free)], moments[free])
        wrong = np.where(free, solution < 0, system @ solution - moments < -slack)
        if not wrong.any():
            return solution
        free ^= wrong
    from scipy.optimize import nnls

    root = np.linalg.cholesky(system)
    right = np.linalg.solve(root, moments)
    size = abs(right).max() or 1
    return size * nnls(root.T, right / size, maxiter=30 * len(root))[0]


def least_squares(features: np.ndarray, targets: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Fit (features, targets). Features that repeat others, or are zero, do no harm."""
    features = features.astype(float)
    weighted = features if weights is None else features * weights[:, None]
    whitener = whitening_matrix(np.dot(weighted.T, features))
    return whitener @ (whitener.T @ np.dot(weighted.T, targets))


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """Find the mixes of unit variance that are uncorrelated. A mix that does not vary becomes zero."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    real = variances > 1e-10
    return scale[:, None] * axes * real / np.sqrt(np.where(real, variances, 1))
