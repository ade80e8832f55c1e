"""How close an estimate is to a reference cube.

Both are arrays (rows, cols, bands), or DataArrays, whose dimensions go by their names. Values that are NaN in the
reference are left out. So are those that are NaN only in the estimate, with a warning. `per_band=True` returns one
value per band, and NaN for a band that has no value.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.ops.checks import real_array, whole_per_axis

__all__ = ["cc", "ergas", "psnr", "q2n", "rmse", "sam", "ssim", "uiqi"]

_VALUES_AT_A_TIME = 1 << 20
_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5
_FLAT = 1e-13  # a variance below this share of the mean square is rounding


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


def cc(reference: Any, estimate: Any, *, per_band: bool = False) -> Any:
    """The mean over bands of Pearson's correlation coefficient.

    A band that is constant in the reference is left out. One that is so only in the estimate counts as 0.

    Examples
    --------
    >>> round(cc([[1, 2, 3]], [[1, 3, 2]]), 6)
    0.5
    """
    reference, estimate = _cubes(reference, estimate)
    values = np.full(reference.shape[2], np.nan)
    for band in range(len(values)):
        a, b = (cube[..., band].astype(float) for cube in (reference, estimate))
        valid = ~np.isnan(a + b)
        if valid.any() and np.ptp(a[valid]):
            values[band] = np.corrcoef(a[valid], b[valid])[0, 1] if np.ptp(b[valid]) else 0.0
    return values if per_band else _mean(values, empty=np.nan)


def uiqi(reference: Any, estimate: Any, *, window: int = 8, per_band: bool = False) -> Any:
    """The mean over bands of the universal image quality index Q (Wang and Bovik, 2002), at most 1.

    Q = 4 σ_xy μ_x μ_y / ((σ_x² + σ_y²)(μ_x² + μ_y²)) is averaged over every `window` × `window` square that holds
    no NaN. The window is cut to a smaller image. Many fusion papers take `window=32`.
    """
    reference, estimate = _cubes(reference, estimate)
    height, width = np.minimum(whole_per_axis(window, "window"), reference.shape[:2])

    def local(image: np.ndarray) -> np.ndarray:
        # Unlike a running sum, this lets neither NaN nor the rounding of bright pixels into other windows.
        for side in (height, width):
            image = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(image), side, 0).sum(2).T
        return image / (height * width)

    values = np.empty(reference.shape[2])
    for band in range(len(values)):
        a, b = (cube[..., band].astype(float) for cube in (reference, estimate))
        values[band] = _mean(quality_index(local(a), local(b), local(a * b), local(a * a + b * b)), empty=np.nan)
    return values if per_band else _mean(values, empty=np.nan)


def quality_index(mean_a: np.ndarray, mean_b: np.ndarray, product: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Compute Q from the local means of a, b, a·b and a² + b². A factor that would be 0 / 0 is 1."""
    cross, level = mean_a * mean_b, mean_a**2 + mean_b**2
    with np.errstate(divide="ignore", invalid="ignore"):
        structure = np.where(squares - level <= _FLAT * squares, 1, 2 * (product - cross) / (squares - level))
        return structure * np.where(level == 0, 1, 2 * cross / level)


def q2n(reference: Any, estimate: Any, *, block: int = 32) -> float:
    """Q with each spectrum as one hypercomplex number (Garzelli and Nencini, 2009), from 0 to 1.

    It is the mean over squares of `block` × `block` pixels, for which the image is mirrored to a multiple of
    `block`. As is usual, each band of a square is first shifted and scaled, in both cubes alike, to a mean and a
    standard deviation of 1 in the reference, and constant bands fill the spectrum up to a power of two.
    """
    reference, estimate = _cubes(reference, estimate)
    sides = np.minimum(whole_per_axis(block, "block"), reference.shape[:2])
    lines = [
        np.pad(np.arange(size), (0, -size % side), "symmetric").reshape(-1, side)
        for size, side in zip(reference.shape, sides)
    ]
    values = [
        _hypercomplex_quality(*(cube[np.ix_(*square)].reshape(-1, cube.shape[2]) for cube in (reference, estimate)))
        for square in itertools.product(*lines)
    ]
    return _mean(np.array(values), empty=np.nan)


def _hypercomplex_quality(a: np.ndarray, b: np.ndarray) -> float:
    """Compute Q2n of one square's spectra (pixels, bands). Bands that are constant in the reference do not count."""
    size, gaps = 1 << (a.shape[1] - 1).bit_length(), np.isnan(a + b.astype(float))
    whole = ~gaps[:, ~gaps.all(0)].any(1)
    a, b = a[whole].astype(float), b[whole].astype(float)
    if len(a) < 2 or not (bands := np.flatnonzero((np.ptp(a, 0) > 0) & ~gaps.all(0))).size:
        return np.nan

    a, b = ((x[:, bands] - a[:, bands].mean(0)) / a[:, bands].std(0, ddof=1) for x in (a, b))
    level = np.sum((1 + b.mean(0)) ** 2) + size - len(bands)  # the squared modulus of b's mean; that of a's is `size`
    b -= b.mean(0)

    # The covariance is Σ a_i b_j e_i ē_j, and a product of two units is ± the unit i xor j.
    terms = (a.T @ b) * _unit_signs(size)[np.ix_(bands, bands)] * np.where(bands, -1, 1)
    covariance = np.linalg.norm(np.bincount((bands[:, None] ^ bands).ravel(), terms.ravel()))
    return float(2 * covariance / (np.vdot(a, a) + np.vdot(b, b)) * 2 * np.sqrt(size * level) / (size + level))


@functools.cache
def _unit_signs(size: int) -> np.ndarray:
    """Tabulate the sign of e_i e_j under Cayley and Dickson's doubling (a, b)(c, d) = (ac − d̄b, da + bc̄)."""
    if size == 1:
        return np.ones((1, 1), np.int8)
    half = _unit_signs(size // 2)
    conjugate = np.where(np.arange(size // 2), -1, 1).astype(np.int8)
    return np.block([[half, half.T], [half * conjugate, -half.T * conjugate]])


def _by_dimension_names(reference: Any, estimate: Any) -> tuple[Any, Any]:
    """Put DataArrays into (rows, cols, bands), and the estimate's coordinates into the reference's order."""
    from gtfhsr.io.read.labelled import image_dims

    def ordered(array: Any) -> Any:
        if not hasattr(array, "dims"):
            return array
        dims = [dim for dim in image_dims(array) if dim is not None]
        return array.squeeze([dim for dim in array.dims if dim not in dims]).transpose(*dims)

    reference, estimate = ordered(reference), ordered(estimate)
    if hasattr(reference, "dims") and hasattr(estimate, "dims") and set(reference.dims) == set(estimate.dims):
        estimate = estimate.transpose(*reference.dims)
        for dim in set(reference.dims) & set(reference.indexes) & set(estimate.indexes):
            wanted, given = reference.indexes[dim], estimate.indexes[dim]
            if given.is_unique and not given.equals(wanted) and given.sort_values().equals(wanted.sort_values()):
                estimate = estimate.sel({dim: wanted})
    return reference, estimate


def _cubes(reference: Any, estimate: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(reference, "dims") or hasattr(estimate, "dims"):
        reference, estimate = _by_dimension_names(reference, estimate)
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
