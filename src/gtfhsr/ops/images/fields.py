"""Smooth fields over the HSI's grid, as penalised cubic B-splines (Eilers and Marx, 1996)."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gtfhsr.kernels.banded import BandedCholesky
from gtfhsr.ops.tucker import matmul

SPACING = 4  # HSI pixels between knots
_REACH = 3  # knots each way with which a knot shares pixels
_TENSION = 0.01  # the weight of slopes beside curvatures. It levels a field out across wide gaps
_LEAST_PENALTY = 1e-7


def _cubic_spline(knots_apart: np.ndarray) -> np.ndarray:
    return (np.maximum(2 - abs(knots_apart), 0) ** 3 - 4 * np.maximum(1 - abs(knots_apart), 0) ** 3) / 6


_SUPPORT = np.arange(-2, 2, 1 / SPACING)  # a knot's pixels, in knots from it
_SPLINE = _cubic_spline(_SUPPORT)
_OVERLAPS = _SPLINE * _cubic_spline(_SUPPORT - np.arange(_REACH + 1)[:, None])  # with itself and the next three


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
        lines = np.tensordot(across, knots, (1, 1)).swapaxes(0, 1).reshape(len(knots), -1)
        return matmul(down, lines, np.float32).reshape(len(rows), len(cols), -1)

    def at_knots(self) -> np.ndarray:
        """The values at every `SPACING`-th HSI pixel."""
        rows = self.knots[:-3] + 4 * self.knots[1:-2] + self.knots[2:-1]
        return (rows[:, :-3] + 4 * rows[:, 1:-2] + rows[:, 2:-1]) / 36

    def over(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.at(range(shape[0]), range(shape[1]))


class Smoother:
    """The normal equations of a field u that minimises Σ (uᵀ weights u − 2 uᵀ pull) over pixels, plus its roughness.

    `weights` is (C, C, rows, cols), and symmetric. The system is banded, with a knot's channels side by side. Its
    factor costs the square of `cols` for each pixel, so a narrow field is the cheaper.
    """

    def __init__(self, weights: np.ndarray) -> None:
        channels, rows, cols = weights.shape[1:]
        self.shape = knot_count(rows), knot_count(cols), channels

        # Few of the band's diagonals hold anything before it is factored, so only those are kept.
        pairs = list(itertools.combinations_with_replacement(range(channels), 2))
        by_rows = _sums_down(weights[tuple(zip(*pairs))], _OVERLAPS)
        sums = np.dot(by_rows.reshape(-1, cols), _overlaps(cols)).reshape(*by_rows.shape[:3], self.shape[1], -1)
        steps = np.add.outer(np.arange(_REACH + 1) * self.shape[1], np.arange(-_REACH, _REACH + 1))
        # A group for each other channel, and a last one for the roughness.
        self._entries = np.zeros((*self.shape, channels + 1, *steps.shape))
        self._lags = np.full((channels, channels + 1, *steps.shape), -1)
        for (a, b), entries in zip(pairs, sums.swapaxes(2, 3)):
            for one, other in {(a, b), (b, a)}:
                self._entries[:, :, one, other], self._lags[one, other] = entries, steps * channels + other - one

    def solve(self, moments: np.ndarray, curvature: float | np.ndarray) -> np.ndarray:
        """The knots (unknowns, n), if their second differences are expected to be about `curvature` in each channel."""
        factor = self.factor(curvature)
        return factor.substitute(factor.substitute(moments), transposed=True)

    def factor(self, curvature: float | np.ndarray) -> BandedCholesky:
        """Factor the system that `solve` solves."""
        channels, (lags, roughness) = self.shape[2], _roughness(*self.shape[:2])
        self._lags[:, -1, 0] = channels * lags
        self._entries[:, :, :, -1, 0] = roughness[:, :, None] / np.square(np.reshape(curvature, (-1, 1)))
        return BandedCholesky(self._entries.reshape(math.prod(self.shape), -1), self._lags.reshape(channels, -1))

    def field(self, knots: np.ndarray) -> Field:
        return Field(knots.reshape(self.shape).astype(np.float32))


def knot_moments(pull: np.ndarray) -> np.ndarray:
    """Sum `pull` (n, C, rows, cols) under each knot's B-spline: the right-hand sides (unknowns, n) of a `Smoother`."""
    count, channels, rows, cols = pull.shape
    by_rows = _sums_down(pull.reshape(-1, rows, cols), _SPLINE[None])
    sums = np.dot(by_rows.reshape(-1, cols), _basis(range(cols))[0])
    return sums.reshape(count, channels, -1).T.reshape(-1, count)


def _sums_down(planes: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Sum (n, rows, cols) under each of some windows around each row of knots: (n, knot rows, windows, cols)."""
    count, rows, cols = planes.shape
    padded = np.zeros((count, SPACING * (knot_count(rows) + _REACH), cols))
    padded[:, SPACING * _REACH :][:, :rows] = planes
    return windows @ sliding_window_view(padded, len(_SPLINE), 1)[:, ::SPACING].swapaxes(2, 3)


def knot_count(pixels: int) -> int:
    return (pixels - 1) // SPACING + 4


@functools.lru_cache(maxsize=16)
def _basis(pixels: range) -> tuple[np.ndarray, int]:
    """The B-splines (pixels, knots) that reach these pixels, and the first of those knots."""
    first = pixels.start // SPACING
    return _cubic_spline(np.array(pixels)[:, None] / SPACING + 1 - np.arange(first, knot_count(pixels.stop))), first


@functools.lru_cache(maxsize=8)
def _overlaps(pixels: int) -> np.ndarray:
    """(pixels, knots · 7): each B-spline times the one from 3 before it to 3 after."""
    basis = _basis(range(pixels))[0]
    beside = sliding_window_view(np.pad(basis, ((0, 0), (_REACH, _REACH))), 2 * _REACH + 1, 1)
    return (basis[..., None] * beside).reshape(pixels, -1)


@functools.lru_cache(maxsize=8)
def _roughness(rows: int, cols: int) -> tuple[np.ndarray, np.ndarray]:
    """The thin plate's energy with a little tension: the lags of its lower diagonals, and those as (rows, cols, 7)."""
    down, across = (
        [np.diff(np.eye(size), order, axis=0).T @ np.diff(np.eye(size), order, axis=0) for order in range(3)]
        for size in (rows, cols)
    )
    terms = {(2, 0): 1, (0, 2): 1, (1, 1): 2, (1, 0): _TENSION, (0, 1): _TENSION, (0, 0): _LEAST_PENALTY}

    def diagonal(matrix: np.ndarray, lag: int) -> np.ndarray:
        return np.pad(np.diagonal(matrix, lag), (max(-lag, 0), max(lag, 0)))

    steps = np.array([(0, 0), (0, 1), (0, 2), (1, -1), (1, 0), (1, 1), (2, 0)])
    entries = [
        sum(w * np.outer(diagonal(down[p], i), diagonal(across[q], j)) for (p, q), w in terms.items()) for i, j in steps
    ]
    return steps @ [cols, 1], np.dstack(entries)
