"""Generated pairs with the troubles of real ones."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from synthetic import block_means, responses


def sensed(cube, ratio, optics=0.3):
    return block_means(gaussian_filter(cube, (optics * ratio, optics * ratio, 0)), ratio)


def noisy(image, seed, sigma=0.002):
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape)


def smooth(shape, length, channels, seed=0):
    """Fields (rows, cols, channels) of mean 0 and standard deviation 1."""
    fields = gaussian_filter(np.random.default_rng(seed).standard_normal((*shape[:2], channels)), (length, length, 0))
    return (fields - fields.mean((0, 1))) / fields.std((0, 1))


def warped(cube, flow):
    at = np.indices(cube.shape[:2]) + np.moveaxis(np.broadcast_to(flow, (*cube.shape[:2], 2)), 2, 0)
    return np.dstack([map_coordinates(band, at, order=3, mode="reflect") for band in np.moveaxis(cube, 2, 0)])


def pair_of(cube, ratio=4, seen=None, msi_bands=4):
    """`seen` is the ground as the HSI has it."""
    msi = cube @ responses(msi_bands, cube.shape[2]).T
    return noisy(sensed(cube if seen is None else seen, ratio), 1).astype("f4"), noisy(msi, 2).astype("f4")
