"""Places where the two images do not show the same thing: clouds and change.

Least squares would let a few of them bend the shift, the responses and the cube everywhere else.
"""

import numpy as np

from gtfhsr.calibration.flags.flags import Flag
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.flags.selection import WHOLE, training_pixels
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.masks import grown, nearest_coarse, share_seen
from gtfhsr.ops.images.statistics import Extremes, chosen_pixels, inverse_spread
from gtfhsr.ops.tucker import mode3_product

_DEVIATIONS = 6  # of the pair's usual disagreement
_LEAST_CHANGE = 0.5  # of an MSI band's standard deviation
_TOUCHED = 0.1  # the share of a footprint from which guessed values explain a difference
_ORDINARY_SHARE = 0.6
_MOST_WEIGHT = 2.0  # of one band, in its tolerances
_MOST_PIXELS, _MOST_FOR_A_MEDIAN = 800, 2000
_TRIMMED_FITS, _WIDER_FITS = 2, 4


def tolerance_of(variances: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """How far each degraded MSI band may lie from what the HSI says of it. 0 for a constant band."""
    tolerance = np.maximum(_DEVIATIONS * np.sqrt(variances), _LEAST_CHANGE * targets.std(0))
    return np.where(inverse_spread(targets) > 0, tolerance, 0)


def without_changes(pair: Pair, blur: Blur, expected: np.ndarray, tolerance: np.ndarray) -> Pair:
    """The MSI gets holes where, degraded, it is far from `expected`. The same pair if that is nowhere."""
    observed = _degraded(pair, blur, expected)
    # A band that is constant here has no data here.
    low, high = Extremes.of(observed)
    live = (tolerance > 0) & (high - low > 1e-5 * abs(observed[0, 0]))
    bands = live if live.any() else tolerance > 0

    # Most pixels are within the plain tolerance, and the allowance is never less.
    apart = _exceeds(observed - expected, np.where(tolerance > 0, tolerance, np.inf), bands)
    if not apart.any():
        return pair
    allowed = np.empty(observed.shape)  # set, and read, only at these pixels
    allowed[apart] = _allowance(observed[apart], expected[apart], _usual(expected), tolerance)
    apart[apart] = _exceeds(observed[apart] - expected[apart], allowed[apart], bands)
    apart &= pair.flags.complete & (blur.inside() > WHOLE)
    if (guessed := pair.flags.in_msi(Flag.BANDS_MISSING)).any():
        apart &= share_seen(blur, guessed) < _TOUCHED
    # A small error of the blur or the shift only moves values to a neighbour, so a change must begin with more.
    rows, cols = np.nonzero(apart)
    steps = np.indices((3, 3)).reshape(2, -1, 1) - 1
    around = tuple(np.clip(at + step, 0, size - 1) for at, step, size in zip((rows, cols), steps, apart.shape))
    beyond = np.zeros_like(observed[apart])
    for one, other in (observed[apart], expected[around]), (expected[apart], observed[around]):
        beyond = np.max([beyond, one - other.max(0), other.min(0) - one], 0)
    seeds = np.zeros_like(apart)
    seeds[apart] = _exceeds(beyond, allowed[apart], bands)
    if not seeds.any():
        return pair
    from scipy.ndimage import binary_propagation

    return pair.with_holes(grown(binary_propagation(seeds, mask=apart))[nearest_coarse(blur)], Flag.CLOUD_OR_CHANGE)


def robust_fit(pair: Pair, blur: Blur) -> tuple[np.ndarray, np.ndarray]:
    """The degraded MSI as the HSI predicts it, and the tolerance, by least trimmed squares."""
    pixels = chosen_pixels(pair.hsi, training_pixels(pair.flags, blur), _MOST_PIXELS)
    spectra, targets = pair.hsi[pixels].astype(float), blur.forward(pair.msi)[pixels].astype(float)
    # Clouds, shadows and saturation are extreme in one of the images, so the fit starts without extremes.
    brightness = np.column_stack([spectra.sum(1), targets @ inverse_spread(targets)])
    kept = _smallest(brightness - np.median(brightness, 0))
    for step in range(_TRIMMED_FITS + _WIDER_FITS):
        mean, dark = spectra[kept].mean(0), targets[kept].mean(0)
        centred = spectra[kept] - mean
        gram = centred.T @ centred
        slopes = np.linalg.solve(gram + (1e-4 * np.trace(gram) or 1) * np.eye(len(gram)), centred.T @ targets[kept])
        expected = (spectra - mean) @ slopes + dark
        misses = targets - expected
        tolerance = tolerance_of(np.mean(misses[kept] ** 2, 0), targets[kept])
        if step < _TRIMMED_FITS:
            kept = _smallest(misses)
        else:  # what merely fits a little worse comes back
            kept |= (abs(misses) <= _allowance(targets, expected, _usual(expected), tolerance)).all(1)
    return mode3_product(pair.hsi, slopes, dark - mean @ slopes), tolerance


def _degraded(pair: Pair, blur: Blur, expected: np.ndarray) -> np.ndarray:
    """The MSI on the HSI's grid. Its holes count as what is expected, so that a cloud beside its mask still shows."""
    if (holes := pair.flags.holes) is None:
        return blur.forward(pair.msi)
    return blur.forward(pair.msi * ~holes[..., None]) + share_seen(blur, holes)[..., None] * expected


def _exceeds(misses: np.ndarray, allowed: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """In the mean over these bands. One band alone may differ because the HSI does not see its wavelengths."""
    sizes = np.minimum(abs(misses / allowed.astype(misses.dtype)), _MOST_WEIGHT)
    return np.tensordot(sizes * sizes, bands.astype(sizes.dtype), 1) > bands.sum()


def _usual(expected: np.ndarray) -> np.ndarray:
    spectra = expected.reshape(-1, expected.shape[-1])
    return np.median(spectra[:: 1 + len(spectra) // _MOST_FOR_A_MEDIAN], 0)


def _allowance(observed: np.ndarray, expected: np.ndarray, usual: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """What stands out in both images alike is no change, though it fits worse than the usual ground."""
    above, below = np.minimum(observed, expected) - usual, usual - np.maximum(observed, expected)
    return np.where(tolerance > 0, tolerance, np.inf) + np.maximum(np.maximum(above, below), 0)


def _smallest(deviations: np.ndarray) -> np.ndarray:
    """The rows whose largest entry, in units of its column's median, is among the smaller ones."""
    sizes = np.max(abs(deviations) / (np.median(abs(deviations), 0) + 1e-3 * deviations.std(0) + 1e-300), 1)
    return sizes <= np.quantile(sizes, _ORDINARY_SHARE)
