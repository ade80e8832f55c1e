"""The leading spectral components of an image."""

import numpy as np
from scipy.linalg import eigh


def spectral_factor(hsi: np.ndarray, rank: int) -> np.ndarray:
    """U3 (step 14). It stays clear of bands that are all zero, so that they stay so."""
    live = hsi.any((0, 1)) if hsi.any() else np.ones(hsi.shape[2], bool)
    factor = np.zeros((hsi.shape[2], min(rank, live.sum())))
    spectra = (hsi if live.all() else hsi[..., live]).reshape(-1, live.sum()).astype(float)
    leading = spectra.shape[1] - factor.shape[1], spectra.shape[1] - 1
    factor[live] = eigh(spectra.T @ spectra, subset_by_index=leading, check_finite=False)[1][:, ::-1]
    return factor
