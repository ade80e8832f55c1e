"""Small operations on masks, and between the masks of the two grids."""

import numpy as np

from gtfhsr.ops.degradation import Blur


def grown(mask: np.ndarray, pixels: int = 1) -> np.ndarray:
    """Binary dilation by a square."""
    for _ in range(pixels):
        padded = np.pad(mask, 1)
        rows = padded[:-2] | padded[1:-1] | padded[2:]
        mask = rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
    return mask


def nearest_pixels(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest pixel that is no gap, as (2, rows, cols), and the distance to it."""
    from scipy.ndimage import distance_transform_edt

    distance, places = distance_transform_edt(gaps, return_indices=True)
    return places, distance.astype(np.float32)


def nearest_filled(image: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The image with each gap given its nearest other pixel, and the distance to that pixel."""
    if not gaps.any():
        return image, None
    (rows, cols), distance = nearest_pixels(gaps)
    return image.reshape(gaps.size, *image.shape[2:]).take(rows * np.intp(gaps.shape[1]) + cols, 0), distance


def nearest_coarse(blur: Blur) -> tuple[np.ndarray, ...]:
    """The index that gives each MSI pixel the value of its nearest HSI pixel."""
    coordinates = blur.coordinates().round().astype(np.int32)
    return tuple(coordinates[..., axis].clip(0, size - 1) for axis, size in enumerate(blur.coarse_shape))


def share_seen(blur: Blur, mask: np.ndarray) -> np.ndarray:
    """How much of each HSI pixel's footprint these MSI pixels are."""
    return blur.forward(mask[..., None].astype(np.float32))[..., 0]
