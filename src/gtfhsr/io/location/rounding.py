"""Coordinates that were stored with few digits, or with gaps."""

from collections.abc import Iterator

import numpy as np
import scipy  # loads ndimage only on first use

NEGLIGIBLE = 1e-3  # of a pixel
FIT_SAMPLES = 2**14  # a trend is fitted to about this many pixels
SMOOTHING_SIGMAS = (16, 8, 4, 2, 1)  # pixels, tried in this order
ROUNDING_SLACK = 1.1  # how far a smooth surface's RMS miss may exceed that of rounding alone, step / √12
GAP_SWEEPS = 8


def rounding_of(values: np.ndarray) -> float:
    """The step to which a vector or plane of coordinates was rounded, as float32, decimals or integers.

    Second differences cancel the pixel size, and leave whole multiples of the step.
    """
    known = values[np.isfinite(values)]
    single = np.array_equal(known, known.astype(np.float32))
    largest = np.abs(known).max()
    floor = float(np.spacing(np.float32(largest) if single else largest))
    bends = np.concatenate([np.abs(np.diff(values, 2, axis)).ravel() for axis in range(values.ndim)])
    jumps = bends[bends > (2.5 if single else 64) * floor]
    if not jumps.size:
        return floor
    step = float(jumps[jumps < 1.5 * jumps.min()].mean())
    whole = np.abs(jumps / step - np.round(jumps / step)).max() < 0.3
    # A few jumps of a whole pixel are missing lines, not rounding.
    missing_lines = step > 0.8 * _pixel_step(values) and jumps.size < 0.1 * bends.size
    return step if whole and not missing_lines and values.size > 4 else floor


def smooth_and_complete(values: np.ndarray) -> np.ndarray:
    """A plane of coordinates with its NaN filled, and as smooth as its rounding allows.

    Relief displaces the pixels of a real swath, so no more is removed than rounding can explain.
    """
    known, step = np.isfinite(values), rounding_of(values)
    if step < NEGLIGIBLE * _pixel_step(values):
        return values if known.all() else _completed(values, known)
    for surface in _surfaces(values, known):
        misses = (values - surface)[known]
        if misses.std() <= ROUNDING_SLACK * step / 12**0.5 and np.abs(misses).max() <= step:
            return surface
    return _completed(values, known)


def _pixel_step(values: np.ndarray) -> float:
    steps = [np.abs(np.diff(values, axis=axis)) for axis in range(values.ndim)]
    return max(float(np.nansum(step) / max(np.isfinite(step).sum(), 1)) for step in steps)


def _surfaces(values: np.ndarray, known: np.ndarray) -> Iterator[np.ndarray]:
    """Ever closer fits to the plane."""
    for degree in (1, 2, 3):
        yield (trend := _trend(values, known, degree))
    rest = _completed(values, known) - trend
    for sigma in SMOOTHING_SIGMAS:
        yield trend + scipy.ndimage.gaussian_filter(rest, sigma, mode="nearest")


def _trend(values: np.ndarray, known: np.ndarray, degree: int) -> np.ndarray:
    """The least-squares polynomial in row and column."""
    down, across = (np.vander(np.linspace(-1, 1, size), degree + 1, increasing=True) for size in values.shape)
    places = np.flatnonzero(known)
    if len(places) > FIT_SAMPLES:
        places = np.random.default_rng(0).choice(places, FIT_SAMPLES)
    rows, cols = np.unravel_index(places, values.shape)
    i, j = np.nonzero(np.add.outer(range(degree + 1), range(degree + 1)) <= degree)
    samples, weights = values[rows, cols], np.zeros((degree + 1, degree + 1))
    weights[i, j] = np.linalg.lstsq(down[rows][:, i] * across[cols][:, j], samples - samples[0], rcond=None)[0]
    return samples[0] + down @ weights @ across.T


def _completed(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Gaps follow the trend, plus the nearest departure from it, evened out."""
    if known.all():
        return values
    trend = _trend(values, known, 2)
    nearest = scipy.ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    rest = (values - trend)[tuple(nearest)]
    for _ in range(GAP_SWEEPS):
        rest = np.where(known, rest, scipy.ndimage.uniform_filter(rest, 3, mode="nearest"))
    return trend + rest
