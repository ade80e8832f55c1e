"""A smooth field continued into its gaps, by simple kriging from the nearest pixels that are known."""

import numpy as np

from gtfhsr.ops.images.masks import grown, nearest_pixels

_NEIGHBOURS = 10
_FADED = 1e-4  # the correlation with the nearest known pixel, below which a gap is left at zero
_BATCH = 2048  # gap pixels whose systems are solved together


def krige_gaps(field: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Into a gap the field fades to zero, as fast as it loses its correlation from pixel to pixel."""
    if known.all():
        return field
    from scipy.spatial import KDTree

    correlation, filled = _correlation(field, known), field.copy()
    faded = correlation ** nearest_pixels(~known)[1] < _FADED
    filled[faded] = 0
    rim, gaps = np.argwhere(known & grown(~known, 2)), np.argwhere(~known & ~faded)
    tree, ranks = KDTree(rim), range(1, min(_NEIGHBOURS, len(rim)) + 1)
    for first in range(0, len(gaps), _BATCH):
        batch = gaps[first : first + _BATCH]
        distances, nearest = tree.query(batch, ranks)
        rows, cols = rim[nearest, 0], rim[nearest, 1]
        squares = np.square(rows[:, None] - rows[..., None]) + np.square(cols[:, None] - cols[..., None])
        by_square = correlation ** np.sqrt(np.arange(squares.max() + 1))  # far fewer than there are pairs
        weights = np.linalg.solve(by_square.take(squares), correlation ** distances[..., None])
        weights[abs(weights) < 1e-9] = 0  # subnormal numbers would slow every later step
        filled[batch[:, 0], batch[:, 1]] = (weights.swapaxes(1, 2).astype(field.dtype) @ field[rows, cols])[:, 0]
    return filled


def _correlation(field: np.ndarray, known: np.ndarray) -> float:
    """Between neighbours. It stays below 1, where the kriging systems are singular."""
    both = known[:, 1:] & known[:, :-1]
    powers = np.einsum("ijk,ijk->ij", field, field)
    products = np.einsum("ijk,ijk->ij", field[:, 1:], field[:, :-1])[both].sum(dtype=float)
    return float(np.clip(2 * products / ((powers[:, 1:] + powers[:, :-1])[both].sum(dtype=float) or 1), 0, 0.99))
