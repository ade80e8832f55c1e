"""The leading spectral components of an image."""

import numpy as np

from gtfhsr.kernels.lapack import largest_eigenpairs


def leading_axes(image: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the mean squares (rank,) and the axes (bands, rank) of the uncentred principal components of (..., bands).

    They stay clear of bands that are all zero, so that those stay so. There are then fewer than `rank`, if need be.
    """
    pixels = image.reshape(-1, image.shape[-1])
    # Unlike `@` with a small result, `dot` lets other threads run.
    gram = np.dot(pixels.T, pixels).astype(float) / max(len(pixels), 1)
    live = np.diag(gram) > 0 if gram.any() else np.ones(len(gram), bool)
    rank = min(rank, int(live.sum()))
    powers, vectors = largest_eigenpairs(gram if live.all() else gram[np.ix_(live, live)], rank)

    axes = np.zeros((len(gram), rank))
    axes[live] = vectors[:, ::-1]
    # An eigenvector's sign is arbitrary, and must not depend on the machine.
    return np.maximum(powers[::-1], 0), axes * np.sign(axes[abs(axes).argmax(0), np.arange(rank)])
