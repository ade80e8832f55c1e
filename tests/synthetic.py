"""Generated scenes and pairs for the tests."""

import functools

import numpy as np
from scipy.ndimage import gaussian_filter

import gtfhsr


@functools.cache
def scene(rows=96, cols=96, bands=40, seed=0, materials=9):
    """Patches of a few materials under smooth light and fine texture, with a maximum of 1. Read-only."""
    rng = np.random.default_rng(seed)
    spectra = gaussian_filter(rng.random((materials, bands)), (0, bands / 16), mode="nearest")
    spectra = 0.1 + (spectra - spectra.min()) / np.ptp(spectra)
    fields = sum(
        sigma * gaussian_filter(rng.standard_normal((rows, cols, materials)), (sigma, sigma, 0), mode="wrap")
        for sigma in (1.5, 4, 10)
    )
    shares = np.exp(3 * fields / fields.std())
    light = 1 + 0.3 * gaussian_filter(rng.standard_normal((rows, cols)), 0.8, mode="wrap")
    cube = (shares / shares.sum(2, keepdims=True) * light[..., None]) @ spectra
    cube = cube + 0.002 * rng.standard_normal(cube.shape)
    cube /= cube.max()
    cube.flags.writeable = False
    return cube


def wavelengths(bands=40):
    return np.linspace(400, 1000, bands)


def responses(msi_bands=4, bands=40):
    edges = np.linspace(400, 1000, msi_bands + 1)
    return gtfhsr.srf.from_edges(wavelengths(bands), np.column_stack([edges[:-1], edges[1:]]))


def block_means(cube, ratio):
    rows, cols, bands = cube.shape
    return cube.reshape(rows // ratio, ratio, cols // ratio, ratio, bands).mean((1, 3))


def box_pair(cube, ratio=4, msi_bands=4):
    """An HSI of square pixels whose grid's corner is the MSI's."""
    return block_means(cube, ratio), cube @ responses(msi_bands, cube.shape[2]).T


def psnr(truth, cube):
    return float(np.mean(-10 * np.log10(np.mean((truth - cube).reshape(-1, truth.shape[-1]) ** 2, 0))))
