"""A smooth field continued into its gaps, by simple kriging from the nearest pixels that are known."""

import numpy as np

from gtfhsr.ops.images.masks import grown

_NEIGHBOURS = 10
_BATCH = 2048  # gap pixels whose systems are solved together


def krige_gaps(field: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Into a gap the field fades to zero, as fast as it loses its correlation from pixel to pixel."""
    if known.all():
        return field
    from scipy.spatial import KDTree

    correlation, filled = _correlation(field, known), field.copy()
    rim, gaps = np.argwhere(known & grown(~known, 2)), np.argwhere(~known)
    tree, ranks = KDTree(rim), range(1, min(_NEIGHBOURS, len(rim)) + 1)
    for first in range(0, len(gaps), _BATCH):
        batch = gaps[first : first + _BATCH]
        distances, nearest = tree.query(batch, ranks)
        rows, cols = rim[nearest, 0], rim[nearest, 1]
        apart = np.hypot(rows[:, None] - rows[..., None], cols[:, None] - cols[..., None])
        weights = np.linalg.solve(correlation**apart, correlation ** distances[..., None])
        weights[abs(weights) < 1e-9] = 0  # subnormal numbers would slow every later step
        filled[batch[:, 0], batch[:, 1]] = np.einsum("pk,pkb->pb", weights[..., 0], field[rows, cols])
    return filled


def _correlation(field: np.ndarray, known: np.ndarray) -> float:
    """Between neighbours. It stays below 1, where the kriging systems are singular."""
    both = known[:, 1:] & known[:, :-1]
    left, right = field[:, 1:][both].astype(float), field[:, :-1][both].astype(float)
    return float(np.clip(2 * np.vdot(left, right) / (np.vdot(left, left) + np.vdot(right, right) or 1), 0, 0.99))
