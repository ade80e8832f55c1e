"""Cholesky's method for a banded matrix, left-looking and six columns at a time.

LAPACK's takes twice as long at the widths that smooth fields have, and substitutes one right-hand side after another.
Here the band is stored so that L[row, col] lies at col · (width − 1) + row, and tiles of it are multiplied in place.
"""

import math

import numpy as np

from gtfhsr.kernels.products import TILE_ROWS, multiply_tiles
from gtfhsr.kernels.vectors import VECTOR_BYTES, lanes_of, moved, pointer
from gtfhsr.runtime.jit import Thread, kernel

Array = np.ndarray

_LANES = VECTOR_BYTES // 8
_MARGIN = _LANES + 2 * TILE_ROWS  # values after a column: zeros that tiles read, and room for what they spill
_RIDGE = 1e-10  # of the diagonal, against rounding


@kernel
def _factor(_: Thread, entries: Array, lags: Array, band: Array) -> None:
    start, width, one = pointer(band), band.shape[1], np.int64(1)
    step, reach, lanes = width - 1, width - _MARGIN - 1, lanes_of(start)
    for first in range(0, len(band), TILE_ROWS):
        # The columns are negated, since tiles can only be added.
        for col in range(first, first + TILE_ROWS):
            column = moved(start, col * width)
            for lag in range(width):
                column[lag] = 0
            if col >= len(entries):
                column[0] = -1
                continue
            own, values = pointer(lags[col % len(lags)]), pointer(entries[col])
            for n in range(entries.shape[1]):
                if own[n] >= 0:
                    column[own[n]] -= values[n]
            column[0] *= 1 + _RIDGE

        for row in range(first, first + reach, lanes):
            earliest = np.maximum(row - reach, 0)
            left, right = (moved(start, earliest * step + first), one, step), moved(start, earliest * step + row)
            target = moved(start, first * step + row), step
            multiply_tiles(left, TILE_ROWS, first - earliest, (right, step), target, lanes)

        for col in range(first, first + TILE_ROWS):
            column = moved(start, col * width)
            scale = -1 / math.sqrt(-column[0]) if column[0] < 0 else math.nan
            for lag in range(reach + 1):
                column[lag] *= scale
            for later in range(1, np.minimum(first + TILE_ROWS - col, reach + 1)):
                other, weight = moved(column, later * width), column[later]
                for lag in range(reach + 1 - later):
                    other[lag] += weight * column[later + lag]


@kernel
def _substitute(_: Thread, band: Array, values: Array, transposed: bool) -> None:
    """`values` come as the negated right-hand sides, and leave as the solutions."""
    start, (size, count), one = pointer(band), values.shape, np.int64(1)
    step, reach, lanes = band.shape[1] - 1, band.shape[1] - _MARGIN - 1, lanes_of(start)
    down, across = (step, one) if transposed else (one, step)
    for done in range(0, size, TILE_ROWS):
        first, depth = size - TILE_ROWS - done if transposed else done, np.minimum(done, reach)
        known = first + TILE_ROWS if transposed else first - depth
        left = moved(start, first * down + known * across), down, across
        for n in range(0, count, lanes):
            right, target = moved(pointer(values), known * count + n), moved(pointer(values), first * count + n)
            multiply_tiles(left, TILE_ROWS, depth, (right, count), (target, count), lanes)

        for turn in range(TILE_ROWS):
            row = first + TILE_ROWS - 1 - turn if transposed else first + turn
            line, scale = pointer(values[row]), -1 / band[row, 0]
            for before in range(1, turn + 1):
                other = row + before if transposed else row - before
                solved, weight = pointer(values[other]), start[row * down + other * across]
                for n in range(count):
                    line[n] += weight * solved[n]
            for n in range(count):
                line[n] *= scale


class BandedCholesky:
    """The factor L of a positive definite A = L Lᵀ, in float64.

    A[i + lag, i] is the sum of those entries[i] whose lags[i % len(lags)] is `lag`. Negative lags are left out.
    """

    def __init__(self, entries: Array, lags: Array) -> None:
        self._band = np.empty((_rounded_up(len(entries), TILE_ROWS), lags.max() + 1 + _MARGIN))
        _factor(np.ascontiguousarray(entries, float), np.ascontiguousarray(lags, np.int64), self._band, threads=1)
        if np.isnan(self._band[:, 0]).any():
            raise np.linalg.LinAlgError("The banded matrix is not positive definite.")

    def substitute(self, moments: Array, transposed: bool = False) -> Array:
        """Find x (unknowns, n) with L x = moments, or with Lᵀ x = moments."""
        values = np.zeros((len(self._band), _rounded_up(moments.shape[1], _LANES)))
        solution = values[: len(moments), : moments.shape[1]]
        solution -= moments
        _substitute(self._band, values, transposed, threads=1)
        return solution


def _rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
