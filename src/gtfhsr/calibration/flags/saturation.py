"""Values of the MSI that are saturated, wild or missing in some bands, and what the other bands say of them."""

import numpy as np

from gtfhsr.ops.images.masks import nearest_filled
from gtfhsr.ops.tucker import planes_of

# The largest counts of 8 to 16 bits, in the powers of ten that products scale them by.
_FULL_SCALE = np.outer([255, 1023, 2047, 4095, 16383, 32767, 65535], 10.0 ** -np.arange(5)).ravel()
_APART = 0.5  # of the other values' range, by which a full-scale value stands above them if it is only a marker
_SPIKE = 3.0  # of the band's usual range, by which a spike leaves it
_USUAL = 0.002  # the share of a band's values that may lie beyond its usual range, at each end
_ADJOINING = 0.02  # of the range: a clipped value has neighbours this near below it
_LEAST_PILE = 5  # pixels
_MOST_SAMPLES = 8192
_FADE = 3.0  # MSI pixels, over which a neighbour stops saying more than the mean does


def saturated_values(msi: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Masks of the values that say nothing, and of those that are clipped: the ground is at least that bright.

    Each is None if there are none. The MSI may hold NaN.
    """
    planes = planes_of(msi).reshape(msi.shape[2], -1)
    outliers, clipped, unusual = (np.zeros(planes.shape, bool) for _ in range(3))
    for band, values in enumerate(planes):
        outliers[band], clipped[band] = _at_the_top(values)

    ranges = [_usual_range(values, gone) for values, gone in zip(planes, outliers)]
    spikes = [(values > high + _SPIKE * (high - low)) for values, (low, high) in zip(planes, ranges)]
    if len(planes) > 1 and np.any(spikes):  # a bright object is unusual in other bands too
        for band, (values, (_, high)) in enumerate(zip(planes, ranges)):
            unusual[band] = values > high
        outliers |= np.array(spikes) & (unusual.sum(0) == 1)
    wild_or_none, clipped_or_none = (mask.T.reshape(msi.shape) if mask.any() else None for mask in (outliers, clipped))
    return wild_or_none, clipped_or_none


def imputed(msi: np.ndarray, lacking: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """The MSI with the `lacking` values regressed on the pixel's other bands. `holes` lack all, and are left."""
    incomplete = np.asarray(lacking.any(2))
    partial = incomplete & ~holes

    # It is detail that must be right, so the slopes come from the steps between complete pixels.
    sample = msi[~incomplete]
    mean, every = sample.mean(0, dtype=float), 1 + len(sample) // _MOST_SAMPLES
    steps = sample[1::every].astype(float) - sample[:-1:every]
    covariance = steps.T @ steps

    # The regression works on the difference from the nearest complete pixel, which fades to the mean.
    nearest, distance = nearest_filled(msi, incomplete)
    assert distance is not None
    base = mean + (nearest[partial] - mean) * np.exp(-((distance[partial, None] / _FADE) ** 2))
    values = msi[partial]
    patterns, which = np.unique(np.packbits(lacking[partial], axis=1), axis=0, return_inverse=True)
    for number, pattern in enumerate(np.unpackbits(patterns, axis=1, count=msi.shape[2]).astype(bool)):
        rows, seen = np.flatnonzero(which.ravel() == number), ~pattern
        slopes = np.linalg.pinv(covariance[np.ix_(seen, seen)], 1e-8) @ covariance[np.ix_(seen, pattern)]
        values[np.ix_(rows, pattern)] = base[rows][:, pattern] + (values[rows] - base[rows])[:, seen] @ slopes

    filled = msi.copy()
    filled[partial] = values
    return filled


def _at_the_top(values: np.ndarray) -> tuple[np.ndarray | bool, np.ndarray | bool]:
    """The band's largest values, as the first mask if they are a marker, or as the second if they are clipped."""
    top = np.fmax.reduce(values)
    at_top = values == top
    full_scale, count = np.isclose(top, _FULL_SCALE, rtol=1e-6, atol=0).any(), np.count_nonzero(at_top)
    if not full_scale and count < _LEAST_PILE:
        return False, False
    below = values[values < top]
    if not len(below) or (span := float(np.ptp(below))) == 0:
        return False, False

    gap = top - below.max()
    if full_scale and gap > _APART * span:
        return at_top, False
    piled = count >= max(_LEAST_PILE, 3 * int(np.count_nonzero(below == below.max())))
    return False, at_top & (piled and (full_scale or gap < _ADJOINING * span))


def _usual_range(values: np.ndarray, gone: np.ndarray) -> tuple[float, float]:
    """It is unbounded for a band that is nearly constant, in which every object would be a spike."""
    every = 1 + len(values) // _MOST_SAMPLES
    sample = np.sort(values[::every][~gone[::every] & ~np.isnan(values[::every])])
    rare = int(np.ceil(_USUAL * len(sample)))
    if len(sample) <= 4 * rare or sample[rare] == sample[-1 - rare]:
        return -np.inf, np.inf
    return float(sample[rare]), float(sample[-1 - rare])
