"""Smooth fields over the HSI's grid, as penalised cubic B-splines (Eilers and Marx, 1996)."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from gtfhsr.kernels.lapack import factor_banded, substitute_banded

SPACING = 4  # HSI pixels between knots
_REACH = 3  # knots each way with which a knot shares pixels
_TENSION = 0.01  # the weight of slopes beside curvatures. It levels a field out across wide gaps
_LEAST_PENALTY = 1e-7


@dataclass(frozen=True, eq=False)
class Field:
    """Knot (k, l) lies at HSI pixel (SPACING · (k − 1), SPACING · (l − 1))."""

    knots: np.ndarray  # (knot rows, knot cols, channels)

    @classmethod
    def zeros(cls, shape: tuple[int, ...], channels: int) -> "Field":
        return cls(np.zeros((knot_count(shape[0]), knot_count(shape[1]), channels), np.float32))

    def at(self, rows: range, cols: range) -> np.ndarray:
        """(rows, cols, channels) at these HSI pixels."""
        (down, top), (across, left) = _basis(rows), _basis(cols)
        knots = self.knots[top : top + down.shape[1], left : left + across.shape[1]]
        lines = down @ (across @ knots).reshape(len(knots), -1)
        return lines.reshape(len(rows), len(cols), -1).astype(np.float32)

    def at_knots(self) -> np.ndarray:
        """The values at every `SPACING`-th HSI pixel."""
        rows = self.knots[:-3] + 4 * self.knots[1:-2] + self.knots[2:-1]
        return (rows[:, :-3] + 4 * rows[:, 1:-2] + rows[:, 2:-1]) / 36

    def over(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.at(range(shape[0]), range(shape[1]))


class Smoother:
    """The normal equations of a field u that minimises Σ (uᵀ weights u − 2 uᵀ pull) over pixels, plus its roughness.

    `weights` is (rows, cols, C, C), and symmetric. The system is banded, with a knot's channels side by side.
    """

    def __init__(self, weights: np.ndarray) -> None:
        rows, cols, channels = weights.shape[:3]
        self._down, self._across = _basis(range(rows))[0], _basis(range(cols))[0]
        self.shape = knot_count(rows), knot_count(cols), channels

        # Few of the band's diagonals hold anything before it is factored, so only those are kept.
        left, right = _overlaps(rows)[_REACH:], _overlaps(cols)
        planes = np.ascontiguousarray(weights.transpose(2, 3, 0, 1), float)
        steps = np.add.outer(np.arange(len(left)) * self.shape[1], np.arange(len(right)) - _REACH)
        self._diagonals = []  # (channel, lags, entries)
        for a, b in itertools.combinations_with_replacement(range(channels), 2):
            sums = np.dot(np.dot(left.reshape(-1, rows), planes[a, b]), right.reshape(-1, cols).T)
            sums = sums.reshape(len(left), self.shape[0], len(right), self.shape[1]).transpose(1, 3, 0, 2)
            for one, other in {(a, b), (b, a)}:
                lags = steps * channels + other - one
                self._diagonals.append((one, lags[lags >= 0], sums[..., lags >= 0]))

    def moments(self, pull: np.ndarray) -> np.ndarray:
        """The right-hand sides (unknowns, n) for `pull` (rows, cols, C, n)."""
        by_rows = np.tensordot(self._down, pull.reshape(*pull.shape[:2], -1), (0, 0))
        return (self._across.T @ by_rows).reshape(-1, pull.shape[3])

    def moments_of_products(self, planes: np.ndarray, image: np.ndarray) -> np.ndarray:
        """`moments` of each of the planes (C, rows, cols) times each band of an image (rows, cols, n)."""
        moments = np.empty((*self.shape, image.shape[2]))
        for channel, plane in enumerate(planes):
            by_rows = np.dot(self._down.T, (image * plane[..., None]).reshape(len(image), -1))
            moments[:, :, channel] = self._across.T @ by_rows.reshape(-1, *image.shape[1:])
        return moments.reshape(-1, image.shape[2])

    def solve(self, moments: np.ndarray, curvature: float | np.ndarray) -> np.ndarray:
        """The knots (unknowns, n), if their second differences are expected to be about `curvature` in each channel."""
        factor = self.factor(curvature)
        return substitute_banded(factor, substitute_banded(factor, moments), transposed=True)

    def factor(self, curvature: float | np.ndarray) -> np.ndarray:
        """The banded Cholesky factor of the system that `solve` solves."""
        channels = self.shape[2]
        band = np.zeros((*self.shape, channels * (_REACH * self.shape[1] + _REACH + 1)))
        for channel, lags, entries in self._diagonals:
            for part in _distinct(lags):
                band[:, :, channel, lags[part]] += entries[..., part]
        for lag, entries in _roughness(*self.shape[:2]).items():
            band[..., lag * channels] += entries[..., None] / np.square(curvature)
        band[..., 0] *= 1 + 1e-10
        return factor_banded(band.reshape(-1, band.shape[3]))

    def field(self, knots: np.ndarray) -> Field:
        return Field(knots.reshape(self.shape).astype(np.float32))


def _distinct(lags: np.ndarray) -> list[slice]:
    """Cut the lags into parts without repeats. In a very narrow field, knots of two rows lie at the same lag."""
    cuts = [0, *np.flatnonzero(np.diff(lags) <= 0) + 1, len(lags)]
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def knot_count(pixels: int) -> int:
    return (pixels - 1) // SPACING + 4


@functools.lru_cache(maxsize=16)
def _basis(pixels: range) -> tuple[np.ndarray, int]:
    """The B-splines (pixels, knots) that reach these pixels, and the first of those knots."""
    first = pixels.start // SPACING
    apart = abs(np.array(pixels)[:, None] / SPACING + 1 - np.arange(first, knot_count(pixels.stop)))
    return (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6, first


@functools.lru_cache(maxsize=8)
def _overlaps(pixels: int) -> np.ndarray:
    """(7, knots, pixels): each B-spline times the one from 3 before it to 3 after."""
    basis = _basis(range(pixels))[0].T
    padded = np.pad(basis, ((_REACH, _REACH), (0, 0)))
    return np.stack([basis * padded[lag : lag + len(basis)] for lag in range(2 * _REACH + 1)])


@functools.lru_cache(maxsize=8)
def _roughness(rows: int, cols: int) -> dict[int, np.ndarray]:
    """The thin plate's energy with a little tension, as the matrix's lower diagonals, each (rows, cols)."""
    down, across = (
        [np.diff(np.eye(size), order, axis=0).T @ np.diff(np.eye(size), order, axis=0) for order in range(3)]
        for size in (rows, cols)
    )
    terms = {(2, 0): 1, (0, 2): 1, (1, 1): 2, (1, 0): _TENSION, (0, 1): _TENSION, (0, 0): _LEAST_PENALTY}

    def diagonal(matrix: np.ndarray, lag: int) -> np.ndarray:
        return np.pad(np.diagonal(matrix, lag), (max(-lag, 0), max(lag, 0)))

    diagonals: dict[int, np.ndarray] = {}
    for i, j in (0, 0), (0, 1), (0, 2), (1, -1), (1, 0), (1, 1), (2, 0):
        entries = sum(w * np.outer(diagonal(down[p], i), diagonal(across[q], j)) for (p, q), w in terms.items())
        diagonals[i * cols + j] = diagonals.get(i * cols + j, np.zeros((rows, cols))) + entries
    return diagonals
