"""Values of the MSI that are saturated, wild or missing in some bands, and what the other bands say of them."""

import numpy as np

from gtfhsr.ops.images.masks import nearest_filled
from gtfhsr.ops.images.statistics import in_any_band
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
    outliers: dict[int, np.ndarray] = {}  # masks are made only for the bands that need one
    clipped: dict[int, np.ndarray] = {}
    usual, spikes = [], {}
    for band, values in enumerate(planes):
        top = np.fmax.reduce(values)
        if (found := _at_the_top(values, top)) is not None:
            (outliers if found[1] else clipped)[band] = found[0]
        low, high = _usual_range(values, outliers.get(band))
        usual.append(high)
        if top > (limit := high + _SPIKE * (high - low)) and len(planes) > 1:
            spikes[band] = np.flatnonzero(values > limit)

    for band, pixels in spikes.items():  # a bright object is unusual in other bands too
        lone = pixels[np.count_nonzero(planes[:, pixels] > np.array(usual)[:, None], 0) == 1]
        if len(lone):
            outliers.setdefault(band, np.zeros(planes.shape[1], bool))[lone] = True
    return _stacked(outliers, msi.shape), _stacked(clipped, msi.shape)


def imputed(msi: np.ndarray, lacking: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """The MSI with the `lacking` values regressed on the pixel's other bands. `holes` lack all, and are left."""
    incomplete = in_any_band(lacking)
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


def _stacked(masks: dict[int, np.ndarray], shape: tuple[int, ...]) -> np.ndarray | None:
    if not masks:
        return None
    stack = np.zeros((shape[2], shape[0] * shape[1]), bool)
    stack[list(masks)] = list(masks.values())
    return stack.T.reshape(shape)


def _at_the_top(values: np.ndarray, top: float) -> tuple[np.ndarray, bool] | None:
    """Mark the band's largest values, if they are clipped or a marker, and tell whether they are a marker."""
    at_top = values == top
    full_scale, count = (abs(top - _FULL_SCALE) <= 1e-6 * _FULL_SCALE).any(), np.count_nonzero(at_top)
    if not full_scale and count < _LEAST_PILE:
        return None
    below = values[values < top]
    if not len(below) or (span := float(np.ptp(below))) == 0:
        return None

    gap = top - below.max()
    if full_scale and gap > _APART * span:
        return at_top, True
    piled = count >= max(_LEAST_PILE, 3 * int(np.count_nonzero(below == below.max())))
    return (at_top, False) if piled and (full_scale or gap < _ADJOINING * span) else None


def _usual_range(values: np.ndarray, gone: np.ndarray | None) -> tuple[float, float]:
    """It is unbounded for a band that is nearly constant, in which every object would be a spike."""
    every = 1 + len(values) // _MOST_SAMPLES
    sample = np.sort(values[::every] if gone is None else values[::every][~gone[::every]])
    sample = sample[: np.searchsorted(sample, np.nan)]
    rare = int(np.ceil(_USUAL * len(sample)))
    if len(sample) <= 4 * rare or sample[rare] == sample[-1 - rare]:
        return -np.inf, np.inf
    return float(sample[rare]), float(sample[-1 - rare])
