"""Take from each image what its calibrated noise accounts for."""

import numpy as np

from gtfhsr.model.tucker import mix

_WINDOW = 3
_MARGIN = 1.3  # a variance taken from so few pixels often passes the noise's by chance


def denoised_msi(guide: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Shrink each principal component toward its local mean, where it varies no more than noise does."""
    if noise.max() < 1e-3:  # of the bands' own standard deviations
        return guide
    from scipy.ndimage import uniform_filter

    noise = np.maximum(noise, 1e-2 * noise.max())
    sample = guide.reshape(-1, len(noise))[:: 1 + guide[..., 0].size // 20011] / noise
    axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))[1]
    scores = mix(guide, axes / noise[:, None])
    local = uniform_filter(scores, (_WINDOW, _WINDOW, 1))
    spread = uniform_filter(scores * scores, (_WINDOW, _WINDOW, 1))
    spread -= local * local
    local -= scores
    local *= _MARGIN / np.maximum(spread, _MARGIN, out=spread)
    scores += local
    return mix(scores, axes.T * noise)


def denoised_hsi(hsi: np.ndarray, coarse_guide: np.ndarray, covered: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Keep what the MSI explains, and shrink the singular values of the rest (Gavish and Donoho, 2017)."""
    if not noise.any():
        return hsi
    noise = np.maximum(noise, 1e-3 * noise.max())
    spectra, features = hsi[covered], np.column_stack([coarse_guide[covered], np.ones(covered.sum())])
    rest = spectra - features @ (np.linalg.pinv(features, 1e-6) @ spectra)
    aspect = min(rest.shape) / max(rest.shape)
    powers, axes = np.linalg.eigh(rest.T @ rest / np.outer(noise, noise) / max(rest.shape))
    powers = np.maximum(powers, (1 + np.sqrt(aspect)) ** 2)
    kept = np.sqrt(np.maximum((powers - aspect - 1) ** 2 - 4 * aspect, 0)) / powers
    removal = (axes * (1 - kept) / noise[:, None]) @ (axes.T * noise)
    clean = hsi.copy()
    clean[covered] -= mix(rest.astype(hsi.dtype), removal * spectra.any(0))
    return clean
