"""Single values of an HSI that are missing or wild, and what the other bands say of them."""

import numpy as np

from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.statistics import Extremes, column_means, mean_spectrum

_RANK = 16
_RISING_RANKS = np.repeat([1, 2, 3, 4, 6, 8, 12, _RANK], [2, 2, 4, 4, 6, 6, 1, 1])
_LEAST_COMPLETE = 40  # spectra, to learn from those alone
_SPECTRA_AT_A_TIME = 4096
_SPECTRA_FOR_A_SPREAD = 1024  # enough to tell that no value is near to being a spike
_SPIKE = 10  # standard deviations of its band
_MOST_SPIKE_BANDS = 2  # a bright object stands out in more


def completed(spectra: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Fill (pixels, bands) from the leading components that fit each spectrum's other values."""
    is_partial = np.asarray(missing.any(1))
    partial = np.flatnonzero(is_partial)
    if not len(partial):
        return spectra
    filled = np.where(missing, np.where(missing, 0, spectra).sum(0, float) / np.maximum((~missing).sum(0), 1), spectra)
    rank = min(_RANK, max(1, spectra.shape[1] // 3))
    # Guessed values would become components of their own, so without complete spectra the rank rises slowly.
    enough = len(spectra) - len(partial) >= _LEAST_COMPLETE
    for count in [rank] if enough else np.minimum(_RISING_RANKS, rank):
        sample = filled[~is_partial] if enough else filled
        sample = sample[:: 1 + len(sample) // _SPECTRA_AT_A_TIME]
        mean = sample.mean(0)
        variances, axes = leading_axes(sample - mean, len(mean))
        unit, count = variances[0] or 1.0, min(count, len(variances))
        loadings = axes[:, :count] * np.sqrt(variances[:count] / unit)
        ridge = (variances[count:].sum() / len(mean) / unit + 1e-10) * np.eye(count)
        products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
        for rows in np.array_split(partial, 1 + len(partial) // _SPECTRA_AT_A_TIME):
            seen = ~missing[rows]
            grams = (seen @ products).reshape(-1, count, count) + ridge
            scores = np.linalg.solve(grams, ((filled[rows] - mean) * seen @ loadings)[..., None])[..., 0]
            filled[rows] = np.where(seen, filled[rows], mean + scores @ loadings.T)
    return filled


def without_spikes(hsi: np.ndarray, extremes: Extremes) -> tuple[np.ndarray, np.ndarray | None]:
    """The HSI without values that stand out in one or two bands alone, and the difference, if there is any.

    A hot detector element would bend the fit of its band over the whole image.
    """
    spectra = hsi.reshape(-1, hsi.shape[2])
    if spectra.shape[1] <= 4 * _MOST_SPIKE_BANDS:
        return hsi, None
    sample = spectra[:: 1 + len(spectra) // _SPECTRA_FOR_A_SPREAD].astype(float)
    sample -= (mean := column_means(sample))
    spread = np.sqrt(np.einsum("ij,ij->j", sample, sample) / len(sample))
    if (np.maximum(extremes.high - mean, mean - extremes.low) <= 0.8 * _SPIKE * spread).all():
        return hsi, None

    # Sizes are shares of the band's largest, so that their squares stay in range.
    mean = mean_spectrum(hsi, np.ones(hsi.shape[:2], bool)).astype(hsi.dtype)
    sizes = spectra - mean
    sizes /= np.maximum(extremes.high - mean, mean - extremes.low) + np.finfo(sizes.dtype).tiny
    spread = np.sqrt(np.einsum("ij,ij->j", sizes, sizes) / len(sizes))
    if not len(bands := np.flatnonzero((spread > 0) & (spread < 1 / _SPIKE))):
        return hsi, None
    wild = np.flatnonzero((abs(sizes.take(bands, 1)) > _SPIKE * spread[bands]).any(1))
    sizes = abs(sizes[wild]) / np.where(spread > 0, spread, 1)
    lone = np.sum(sizes > sizes.max(1, keepdims=True) / 3, 1) <= _MOST_SPIKE_BANDS
    if not lone.any():
        return hsi, None
    spikes = np.zeros(spectra.shape, bool)
    spikes[wild] = (sizes > _SPIKE) & lone[:, None]
    tame = completed(spectra, spikes).astype(hsi.dtype).reshape(hsi.shape)
    return tame, hsi - tame
