"""Samples of pixels, their spread, and least squares with no negative weight."""

from typing import NamedTuple

import numpy as np

_MOST_PIVOTS = 40
_LONG_LINE = 2048  # values
_FEW_BANDS = 32  # NumPy is slow along a last axis that is shorter


def over_pixels(extreme: np.ufunc, image: np.ndarray) -> np.ndarray:
    """Reduce (..., bands) to (bands,) with `np.minimum` or its like. NumPy is far faster along long lines."""
    bands = image.shape[-1]
    if image.ndim == 3 and image.strides[1] == bands * image.strides[2]:  # also a window, which is not copied
        image = extreme.reduce(image, 0) if image.shape[1] * bands >= _LONG_LINE else image
    pixels, together = image.reshape(-1, bands), max(_LONG_LINE // bands, 1)
    if (whole := len(pixels) // together * together) and pixels.flags.c_contiguous:
        lines = extreme.reduce(pixels[:whole].reshape(-1, together * bands), 0)
        pixels = np.concatenate([lines.reshape(together, bands), pixels[whole:]])
    return extreme.reduce(pixels, 0)


def in_any_band(mask: np.ndarray) -> np.ndarray:
    """mask.any(2), several times faster for few bands."""
    return _count_bands(mask) > 0


def in_all_bands(mask: np.ndarray) -> np.ndarray:
    """mask.all(2), several times faster for few bands."""
    return _count_bands(mask) == mask.shape[2]


def _count_bands(mask: np.ndarray) -> np.ndarray:
    return np.einsum("ijk->ij", mask.view(np.uint8), dtype=np.min_scalar_type(mask.shape[2]))


class Extremes(NamedTuple):
    """Each band's least and largest value. Both are NaN if it has a NaN."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray) -> "Extremes":
        return cls(over_pixels(np.minimum, image), over_pixels(np.maximum, image))


def spectra_at(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """image[mask], several times faster. It is a view if the mask holds every pixel."""
    pixels = image.reshape(mask.size, image.shape[2])
    return pixels if mask.all() else pixels.take(np.flatnonzero(mask), 0)


def mean_spectrum(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mean over the mask's pixels of a finite image, in float64."""
    rows = np.matmul(mask[:, None].astype(image.dtype), image)  # NumPy's own sums over so few bands are slow
    return rows.sum((0, 1), dtype=float) / max(np.count_nonzero(mask), 1)


def column_means(values: np.ndarray) -> np.ndarray:
    """values.mean(0) in float64, several times faster for few columns."""
    return np.dot(np.ones(len(values)), values.astype(float, copy=False)) / len(values)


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
    columns = np.ascontiguousarray(values.T) if values.ndim == 2 and values.shape[1] < _FEW_BANDS else values.T
    spread = columns.std(-1, dtype=float)
    varies = spread > 16 * np.finfo(np.float32).eps * abs(columns).max(-1)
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
    features = features.astype(float, copy=False)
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
