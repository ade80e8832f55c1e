"""How close an estimate is to a reference cube.

Both are (rows, cols, bands). Values that are NaN in the reference are left out. So are those that are NaN
only in the estimate, with a warning. `per_band=True` returns one value per band, and NaN for a band
that has no value.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.ops.checks import real_array

__all__ = ["ergas", "psnr", "rmse", "sam", "ssim"]

_VALUES_AT_A_TIME = 1 << 20
_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


def psnr(reference: Any, estimate: Any, *, peak: float | None = None, per_band: bool = False) -> Any:
    """The mean over bands of 10·log10(peak² / mean squared error), in dB.

    The peak defaults to the reference's maximum. Bands without any error, such as those that are zero in
    both cubes, are left out of the mean; if all are so, the result is infinite.

    Examples
    --------
    >>> round(psnr(np.ones((2, 2, 3)), np.full((2, 2, 3), 0.9)), 6)
    20.0
    """
    reference, estimate = _cubes(reference, estimate)
    errors = _band_moments(reference, estimate)[0]
    with np.errstate(divide="ignore"):
        values = 10 * np.log10(_peak(reference, peak) ** 2 / errors)
    return values if per_band else float(values[errors > 0].mean()) if (errors > 0).any() else np.inf


def rmse(reference: Any, estimate: Any, *, per_band: bool = False) -> Any:
    """The root of the mean squared error, in the cubes' units. The paper prints 255 / peak times this."""
    errors = _band_moments(*_cubes(reference, estimate))[0]
    return np.sqrt(errors) if per_band else float(np.sqrt(np.nanmean(errors)))


def ergas(reference: Any, estimate: Any, ratio: float = 1, *, per_band: bool = False) -> Any:
    """100 / ratio · the root mean square, over bands, of RMSE / band mean. Bands of mean zero are left out."""
    if not ratio > 0:
        raise InputError(f"The ratio is {ratio}. Give the number of MSI pixels per HSI pixel.")
    errors, means = _band_moments(*_cubes(reference, estimate))
    values = 100 / ratio * np.sqrt(errors) / np.where(means == 0, np.nan, abs(means))
    return values if per_band else float(np.sqrt(_mean(values**2)))


def sam(reference: Any, estimate: Any, *, per_pixel: bool = False) -> Any:
    """The mean angle between spectra, in degrees.

    A zero spectrum has no direction: it is left out of the mean, and is NaN in the map that `per_pixel` gives.
    If that leaves none, the result is 90, or 0 for two cubes of zeros.
    """
    rows, equal = [], True
    for a, b, _ in _strips(*_cubes(reference, estimate)):
        equal = equal and np.array_equal(a, b)
        norms = [np.linalg.norm(part, axis=2, keepdims=True) for part in (a, b)]
        a, b = (part / np.where(norm > 0, norm, np.nan) for part, norm in zip((a, b), norms))
        # Unlike the arc cosine, this form is exact for small angles.
        rows.append(np.degrees(2 * np.arctan2(np.linalg.norm(a - b, axis=2), np.linalg.norm(a + b, axis=2))))
    angles = np.concatenate(rows)
    return angles if per_pixel else _mean(angles, empty=0.0 if equal else 90.0)


def ssim(reference: Any, estimate: Any, *, peak: float | None = None, per_band: bool = False) -> Any:
    """The mean over bands of the structural similarity (Wang and others, 2004).

    The window is an 11 × 11 Gaussian of standard deviation 1.5. Windows that hold NaN are left out.
    """
    from scipy.ndimage import gaussian_filter

    reference, estimate = _cubes(reference, estimate)
    if min(reference.shape[:2]) <= 2 * _SSIM_RADIUS:
        raise InputError(f"The cubes have shape {reference.shape}. SSIM needs at least 11 × 11 pixels.")

    def local(image: np.ndarray) -> np.ndarray:
        return gaussian_filter(image, _SSIM_SIGMA, radius=_SSIM_RADIUS)[(slice(_SSIM_RADIUS, -_SSIM_RADIUS),) * 2]

    peak, values = _peak(reference, peak), np.empty(reference.shape[2])
    for band in range(len(values)):
        a, b = (cube[..., band].astype(float) / peak for cube in (reference, estimate))
        mean_a, mean_b = local(a), local(b)
        cross, squares = mean_a * mean_b, mean_a**2 + mean_b**2
        brightness = (2 * cross + 0.01**2) / (squares + 0.01**2)
        structure = (2 * (local(a * b) - cross) + 0.03**2) / (local(a * a + b * b) - squares + 0.03**2)
        values[band] = _mean(brightness * structure, empty=np.nan)
    return values if per_band else _mean(values, empty=np.nan)


def _cubes(reference: Any, estimate: Any) -> tuple[np.ndarray, np.ndarray]:
    reference, estimate = real_array(reference, "reference"), real_array(estimate, "estimate")
    if reference.shape != estimate.shape or reference.ndim not in (2, 3):
        raise InputError(
            f"The reference has shape {reference.shape} and the estimate {estimate.shape}. "
            "Give two arrays of the same (rows, cols, bands)."
        )
    if np.isinf(reference).any() or np.isinf(estimate).any():
        raise InputError("A cube holds infinite values. Replace them with NaN, which marks missing data.")
    known = ~np.isnan(reference)
    lost = np.count_nonzero(known & np.isnan(estimate))
    if lost == np.count_nonzero(known):
        raise InputError("The two cubes have no value in common that is not NaN. Check their nodata.")
    if lost:
        warn(f"The estimate lacks {lost} of the reference's values; they are not scored.")
    return np.atleast_3d(reference), np.atleast_3d(estimate)


def _strips(reference: np.ndarray, estimate: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some rows of each cube in float64, zero where either is NaN, and where neither is."""
    step = max(1, _VALUES_AT_A_TIME // reference[0].size)
    for row in range(0, len(reference), step):
        a, b = (cube[row : row + step].astype(float) for cube in (reference, estimate))
        valid = ~np.isnan(a + b)
        yield np.where(valid, a, 0), np.where(valid, b, 0), valid


def _band_moments(reference: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Each band's mean squared error, and its mean in the reference."""
    sums = np.zeros((3, reference.shape[2]))
    for a, b, valid in _strips(reference, estimate):
        sums += [part.sum((0, 1)) for part in ((a - b) ** 2, a, valid)]
    return sums[:2] / np.where(sums[2] > 0, sums[2], np.nan)


def _peak(reference: np.ndarray, peak: float | None) -> float:
    peak = float(np.nanmax(reference) if peak is None else peak)
    if not 0 < peak < np.inf:
        raise InputError(f"The peak is {peak}. Give a positive one, as peak=.")
    return peak


def _mean(values: np.ndarray, empty: float = 0.0) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else empty
