"""The leading spectral components of an image."""

import numpy as np
from scipy.linalg import eigh


def leading_axes(image: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the mean squares (rank,) and the axes (bands, rank) of the uncentred principal components of (..., bands).

    They stay clear of bands that are all zero, so that those stay so. There are then fewer than `rank`, if need be.
    """
    pixels = image.reshape(-1, image.shape[-1])
    gram = (pixels.T @ pixels).astype(float) / max(len(pixels), 1)
    live = np.diag(gram) > 0 if gram.any() else np.ones(len(gram), bool)
    count, rank = int(live.sum()), min(rank, int(live.sum()))
    powers, vectors = eigh(gram[np.ix_(live, live)], subset_by_index=(count - rank, count - 1), check_finite=False)

    axes = np.zeros((len(gram), rank))
    axes[live] = vectors[:, ::-1]
    # An eigenvector's sign is arbitrary, and must not depend on the machine.
    return np.maximum(powers[::-1], 0), axes * np.sign(axes[abs(axes).argmax(0), np.arange(rank)])
