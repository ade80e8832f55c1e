"""Take from each image what its calibrated noise accounts for."""

import numpy as np

from gtfhsr.model.tucker import mix

_WINDOW = 5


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
    local /= np.maximum(spread, 1, out=spread)
    scores += local
    return mix(scores, axes.T * noise)


def denoised_spectra(spectra: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The optimal shrinkage of singular values under white noise (Gavish and Donoho, 2017), for (pixels, bands)."""
    if not noise.any():
        return spectra
    noise = np.maximum(noise, 1e-3 * noise.max())
    white = spectra / noise
    aspect = min(white.shape) / max(white.shape)
    powers, axes = np.linalg.eigh(white.T @ white / max(white.shape))
    powers = np.maximum(powers, (1 + np.sqrt(aspect)) ** 2)
    kept = np.sqrt(np.maximum((powers - aspect - 1) ** 2 - 4 * aspect, 0)) / powers
    return mix(spectra, (axes * kept / noise[:, None]) @ (axes.T * noise))
