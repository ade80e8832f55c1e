"""Texture that only the MSI has: waves and sun glint on water that the HSI saw at another time.

It is too faint to count as a cloud, but the water under it is fainter still. Glint adds more or less of one spectrum
to each pixel (Hedley, Harborne and Mumby, 2005). Here the HSI tells that spectrum, and the water without it.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.methods.hypersharpen.guide import Guide
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.filters import laplacian_within
from gtfhsr.ops.images.masks import grown, nearest_coarse
from gtfhsr.ops.images.statistics import spectra_at

_MOST_BANDS = 16  # of the HSI, for its brightness
_DARK = 0.03  # of the range of that brightness
_ABSORPTION = 5.0  # beside the ground, water is this much darker in some bands than in others. A shadow is not
_MOST_SAMPLES = 1000
_LEAST_AREA = 12  # HSI pixels
_LEAST_BANDS = 3  # of the MSI, to tell glint from ground by colour
_MOST_LAKES = 8
_ONE_SPECTRUM = 0.9  # the share of the two images' difference that the glint's spectrum must hold
_UNRELATED = 0.7  # the least size of that difference, over the HSI's own detail
_UNUSUAL = 4.0  # times that share in the whole scene
_SHORE = 2  # HSI pixels around a lake, in which its water is looked for
_FILTER_REACH = 4  # standard deviations, at which SciPy's Gaussian ends
_ALIKE = 3.0  # times the usual distance of a lake's pixels from its colour


def without_glint(guide: Guide, hsi: np.ndarray, calibration: Calibration, blur: Blur) -> np.ndarray:
    """Return `guide.fine` without its glint, or itself if it has none."""
    if len(guide.scale) < _LEAST_BANDS:
        return guide.fine
    if not (found := list(_glinting(_lakes(hsi, guide.trusted), guide, hsi, calibration))):
        return guide.fine
    from scipy.ndimage import gaussian_filter

    fine, nearest = guide.fine.copy(), np.ravel_multi_index(nearest_coarse(blur), blur.coarse_shape)
    for lake, spectrum in found:
        if not (shore := grown(lake, _SHORE).take(nearest)).any():
            continue
        box = _around(shore, _FILTER_REACH * max(blur.ratio) + 2)
        pixels = _water_pixels(guide.fine[box], lake.take(nearest[box]), shore[box], spectrum)

        # The glint is levelled to its mean nearby. What water itself has of that spectrum comes back with the HSI.
        amounts = (guide.fine[box] @ spectrum.astype(fine.dtype)) * pixels
        total, count = (gaussian_filter(image.astype(fine.dtype), blur.ratio)[pixels] for image in (amounts, pixels))
        fine[box][pixels] -= np.outer(amounts[pixels] - total / count, spectrum)
    return fine


def _around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    lines = (np.flatnonzero(mask.any(axis)) for axis in (1, 0))
    return tuple(slice(max(at[0] - margin, 0), at[-1] + margin + 1) for at in lines)


def _lakes(hsi: np.ndarray, trusted: np.ndarray) -> list[np.ndarray]:
    """Mark the largest dark regions that absorb as water does."""
    every = 1 + hsi.shape[2] // _MOST_BANDS
    spectra, counted = hsi.reshape(trusted.size, -1), np.arange(hsi.shape[2]) % every == 0
    brightness = np.dot(spectra, counted.astype(hsi.dtype)).reshape(trusted.shape)
    darkest, brightest = np.quantile(brightness[trusted], [0.01, 0.99])
    water = trusted & (brightness <= darkest + _DARK * (brightest - darkest))
    if water.sum() < _LEAST_AREA:
        return []

    def median_spectrum(pixels: np.ndarray) -> np.ndarray:
        return np.median(spectra[pixels, ::every], 0)

    ground = abs(median_spectrum(np.flatnonzero(trusted)[:: 1 + trusted.sum() // _MOST_SAMPLES]))
    if not (ground.any() and (regions := _largest_regions(water))):
        return []
    medians = np.array([median_spectrum(np.flatnonzero(region)[:_MOST_SAMPLES]) for region in regions])
    darker, brighter = np.quantile(medians[:, ground > 0] / ground[ground > 0], [0.1, 0.9], 1)
    return list(itertools.compress(regions, brighter >= _ABSORPTION * darker))


def _glinting(
    lakes: list[np.ndarray], guide: Guide, hsi: np.ndarray, calibration: Calibration
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the lakes that have glint, each with the glint's unit spectrum."""

    def both_images(pixels: np.ndarray) -> np.ndarray:
        """(pixels, 2, MSI bands): `guide.coarse`, and the same as the HSI predicts it."""
        observed, spectra, coverage = (spectra_at(image, pixels) for image in (guide.coarse, hsi, guide.coverage))
        return np.stack([observed, (expected_msi(calibration, spectra) - guide.mean * coverage) * guide.scale], 1)

    @functools.cache
    def usual_difference() -> float:
        images = both_images(np.ones_like(guide.trusted)).reshape(*guide.trusted.shape, 2, -1)
        steps = np.diff(images, axis=0)[guide.trusted[1:] & guide.trusted[:-1]]
        return float(np.linalg.norm(steps[:, 0] - steps[:, 1]) / (np.linalg.norm(steps[:, 1]) or 1))

    if not lakes:
        return
    water = np.any(lakes, 0)
    detail = laplacian_within(both_images(water), water)
    for lake in lakes:
        observed, predicted = detail[lake[water]].swapaxes(0, 1)
        powers, axes = leading_axes(observed - predicted, observed.shape[1])
        spectrum = axes[:, 0]
        if powers[0] <= _ONE_SPECTRUM * powers.sum() or (spectrum < 0).any():
            continue
        own, measured, apart = np.median(abs(np.array([observed, predicted, observed - predicted]) @ spectrum), 1)
        # Where the images differ as much over land, they differ for other reasons.
        if own > measured and apart > _UNRELATED * measured and apart > _UNUSUAL * usual_difference() * measured:
            yield lake, spectrum


def _water_pixels(fine: np.ndarray, lake: np.ndarray, shore: np.ndarray, glint: np.ndarray) -> np.ndarray:
    """Mark a lake's water on the fine grid. Near the shore the HSI's pixels are mixed, so it is known by its colour."""
    pixels, across = shore.copy(), np.eye(len(glint)) - np.outer(glint, glint)
    own, colours = fine[lake] @ across, fine[pixels] @ across
    centre = np.median(own, 0)
    usual = np.median(np.linalg.norm(own - centre, axis=1))
    pixels[pixels] = np.linalg.norm(colours - centre, axis=1) < _ALIKE * usual
    return pixels | ~grown(~grown(pixels))  # the brightest glints leave pinholes


def _largest_regions(mask: np.ndarray) -> list[np.ndarray]:
    from scipy.ndimage import label

    regions = label(mask)[0]
    areas = np.bincount(regions[mask])
    return [regions == number for number in np.argsort(-areas)[:_MOST_LAKES] if areas[number] >= _LEAST_AREA]
