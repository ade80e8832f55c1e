"""Texture that only the MSI has: waves and sun glint on water that the HSI saw at another time.

It is too faint to count as a cloud, but the water under it is fainter still.
"""

import numpy as np

from gtfhsr.methods.hypersharpen.guide import Guide
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.filters import laplacian, resampled
from gtfhsr.ops.images.masks import grown, nearest_coarse, nearest_filled, share_seen
from gtfhsr.ops.images.statistics import whitening_matrix

_MOST_BANDS = 16  # of the HSI, for its brightness
_DARK = 0.03  # of the range of that brightness
_LEAST_AREA = 12  # HSI pixels
_MOST_LAKES = 8
_MORE_DETAIL = 1.5  # the size of the degraded MSI's detail over the HSI's, in at least half of the bands
_UNRELATED = 0.8  # the share of the MSI's detail that the HSI must leave, in size
_SHORE = 2  # HSI pixels around a lake, in which its water is looked for
_ALIKE = 5.0  # times the mean squared Mahalanobis distance of the lake's own pixels
_PURE = 0.97  # of an HSI pixel's footprint


def without_glint(guide: Guide, hsi: np.ndarray, expected: np.ndarray, blur: Blur) -> np.ndarray:
    """Return `guide.fine` with such water replaced by what the HSI says of it, or itself if there is none.

    `expected` is `guide.coarse` as the HSI predicts it.
    """
    brightness = hsi[..., :: 1 + hsi.shape[2] // _MOST_BANDS].sum(2)
    darkest, brightest = np.quantile(brightness[guide.trusted], [0.01, 0.99])
    water = guide.trusted & (brightness <= darkest + _DARK * (brightest - darkest))
    if water.sum() < _LEAST_AREA:
        return guide.fine
    observed, predicted = laplacian(guide.coarse, water), laplacian(expected, water)

    def is_rough(lake: np.ndarray) -> bool:
        own, measured, left = (np.median(abs(x[lake]), 0) for x in (observed, predicted, observed - predicted))
        return bool(np.mean((own > _MORE_DETAIL * measured) & (left > _UNRELATED * own)) >= 0.5)

    if not (lakes := list(filter(is_rough, _largest_regions(water)))):
        return guide.fine

    # Near the shore the HSI's pixels are mixed. The water is known there by its colour.
    glint, nearest = np.zeros(blur.shape, bool), nearest_coarse(blur)
    for lake in lakes:
        own, near = guide.fine[lake[nearest]].astype(float), grown(lake, _SHORE)[nearest]
        mean = own.mean(0)
        whitener = whitening_matrix((own - mean).T @ (own - mean) / len(own))
        glint[near] |= np.mean(((guide.fine[near] - mean) @ whitener) ** 2, 1) < _ALIKE
    if not (pure := water & (share_seen(blur, glint) > _PURE)).any():
        return guide.fine

    calm, cleared = nearest_filled(expected, ~pure)[0], guide.fine.copy()
    cleared[glint] = resampled(calm, blur.coordinates()[glint][None])[0]
    return cleared


def _largest_regions(mask: np.ndarray) -> list[np.ndarray]:
    from scipy.ndimage import label

    regions = label(mask)[0]
    areas = np.bincount(regions[mask])
    return [regions == number for number in np.argsort(-areas)[:_MOST_LAKES] if areas[number] >= _LEAST_AREA]
