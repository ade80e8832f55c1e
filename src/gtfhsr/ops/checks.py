"""Checks that several entry points share."""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError


def real_array(value: Any, name: str) -> np.ndarray:
    """A non-empty array of real numbers, with masked entries as NaN. Not a copy, where none is needed."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"The {name} is not a rectangular array. Give a NumPy array.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} holds {array.dtype} values. Give an array of real numbers.")
    if array.size == 0:
        raise InputError(f"The {name} is empty (shape {array.shape}). Give an array with values in it.")
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.float32("nan"), array)
    return array


def finite_matrix(value: Any, name: str) -> np.ndarray:
    """A float64 copy of a finite 2-D array. A vector is one row."""
    matrix = np.atleast_2d(real_array(value, name)).astype(np.float64, order="C")
    if matrix.ndim != 2:
        raise InputError(f"The {name} has shape {matrix.shape}. Give a 2-D array.")
    if not np.isfinite(matrix).all():
        raise InputError(f"The {name} holds NaN or infinite values. Replace them with numbers.")
    return matrix


def per_axis(value: Any, name: str) -> tuple[float, float]:
    """A number or a (row, col) pair, as a pair."""
    try:
        numbers = np.asarray(value, float)
        row, col = numbers.tolist() if numbers.shape == (2,) else np.broadcast_to(numbers, 2)
    except (TypeError, ValueError):
        row = col = np.nan
    if not (abs(row) < 1e9 and abs(col) < 1e9):
        raise InputError(f"The {name} is {value!r}. Give a finite number, or a pair (row, col).")
    return float(row), float(col)


def whole_per_axis(value: Any, name: str) -> tuple[int, int]:
    row, col = per_axis(value, name)
    if min(row, col) < 1 or row % 1 or col % 1:
        raise InputError(f"The {name} is {value!r}. Give a positive whole number, or a pair (row, col).")
    return int(row), int(col)


def check_choice(value: Any, choices: tuple[str, ...], name: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")
