"""Point spread functions. Each has unit sum, and its centre at index (rows // 2, cols // 2)."""

import math
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import finite_matrix, per_axis, whole_per_axis

__all__ = ["agk", "box", "gaussian", "igk", "motion"]

MAX_SIDE = 513

_AGK = {1: (0.5, 0.6), 2: (0.3, 0.9), 3: (0.3, 1.2), 4: (0.3, 1.5)}  # the paper's a and b


def gaussian(
    sigma: float | tuple[float, float], angle: float = 0.0, size: int | tuple[int, int] | None = None
) -> np.ndarray:
    """A Gaussian blur.

    Parameters
    ----------
    sigma
        The standard deviation in MSI pixels, or one for each of the two axes.
    angle
        Degrees by which the first axis is turned from the row axis toward the column axis.
    size
        The array's size. The default holds three standard deviations each way.

    Examples
    --------
    >>> gaussian((2, 1), angle=30).shape
    (13, 13)
    """
    sigmas = per_axis(sigma, "Gaussian's sigma")
    if min(sigmas) <= 0:
        raise InputError(f"The Gaussian's sigma is {sigma}. Give a positive width, in MSI pixels.")
    rows, cols = _sides(2 * math.ceil(3 * max(sigmas)) + 1 if size is None else size)
    i, j = np.arange(rows)[:, None] - (rows - 1) / 2, np.arange(cols) - (cols - 1) / 2
    return normalised(gaussian_at(i, j, sigmas, math.radians(angle)))


def gaussian_at(i: np.ndarray, j: np.ndarray, sigmas: tuple[float, float], radians: float) -> np.ndarray:
    cos, sin = math.cos(radians), math.sin(radians)
    exponent = ((i * cos + j * sin) / sigmas[0]) ** 2 + ((j * cos - i * sin) / sigmas[1]) ** 2
    return np.exp((exponent.min() - exponent) / 2)


def igk() -> np.ndarray:
    """The paper's isotropic Gaussian: 9 × 9, standard deviation 3.3973."""
    return gaussian(3.3973, size=9)


def agk(number: int) -> np.ndarray:
    """The paper's anisotropic Gaussian AGK1, 2, 3 or 4: 9 × 9, standard deviations 1/a and 1/b."""
    if number not in _AGK:
        raise InputError(f"The paper has no AGK{number}. Choose 1, 2, 3 or 4.")
    a, b = _AGK[number]
    return gaussian((1 / a, 1 / b), angle=number * 180 / 16, size=9)


def box(size: int | tuple[int, int]) -> np.ndarray:
    """The mean over a rectangle of MSI pixels."""
    return normalised(np.ones(_sides(size)))


def motion(length: float, angle: float = 0.0) -> np.ndarray:
    """A straight smear over `length` MSI pixels, turned by `angle` degrees as in `gaussian`."""
    if not (1 <= length < MAX_SIDE - 2 and math.isfinite(angle)):
        raise InputError(f"A motion blur of length {length} at {angle}°: give 1 to {MAX_SIDE - 3} pixels.")
    half = math.ceil((length - 1) / 2)
    i, j = np.ogrid[-half : half + 1, -half : half + 1]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    beyond_end = np.maximum(abs(i * cos + j * sin) - (length - 1) / 2, 0)
    return normalised(np.maximum(1 - np.hypot(beyond_end, j * cos - i * sin), 0).round(12))


def normalised(psf: Any) -> np.ndarray:
    """Any array as a PSF of unit sum, so that the cube is in the HSI's units."""
    matrix = finite_matrix(psf, "PSF")
    _sides(matrix.shape)
    if matrix.sum() <= 1e-9 * abs(matrix).sum():
        raise InputError("The PSF's sum is zero or negative. Give a blur whose weights have a positive sum.")
    return matrix / matrix.sum()


def centroid(psf: np.ndarray) -> np.ndarray:
    """The centre of mass, from the array's centre."""
    return np.array([psf.sum(1 - axis) @ (np.arange(n) - n // 2) for axis, n in enumerate(psf.shape)]) / psf.sum()


def truncated(psf: np.ndarray, rank: int) -> np.ndarray:
    """The nearest PSF of at most this rank, scaled to unit sum again."""
    left, values, right = np.linalg.svd(psf, full_matrices=False)
    return normalised(left[:, :rank] * values[:rank] @ right[:rank])


def numerical_rank(psf: np.ndarray, share: float) -> int:
    """How many singular values exceed this share of the first."""
    values = np.linalg.svd(psf, compute_uv=False)
    return int(np.sum(values >= share * values[0]))


def _sides(size: Any) -> tuple[int, int]:
    sides = whole_per_axis(size, "PSF's size")
    if max(sides) > MAX_SIDE:
        raise InputError(f"The PSF is {sides[0]} × {sides[1]}. Crop it to {MAX_SIDE} pixels a side at most.")
    return sides
