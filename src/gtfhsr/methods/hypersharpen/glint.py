"""Texture that only the MSI has: waves and sun glint on water that the HSI saw at another time.

It is too faint to count as a cloud, but the water under it is fainter still. Glint adds more or less of one spectrum
to each pixel (Hedley, Harborne and Mumby, 2005). Here the HSI tells that spectrum, and the water without it.
"""

from collections.abc import Iterator

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.methods.hypersharpen.guide import Guide
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.images.masks import grown, nearest_coarse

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
_ALIKE = 3.0  # times the usual distance of a lake's pixels from its colour


def without_glint(guide: Guide, hsi: np.ndarray, calibration: Calibration, blur: Blur) -> np.ndarray:
    """Return `guide.fine` without its glint, or itself if it has none."""
    if len(guide.scale) < _LEAST_BANDS:
        return guide.fine
    fine = guide.fine
    for lake in _lakes(hsi, guide.trusted):
        if (spectrum := _glint_spectrum(lake, guide, hsi, calibration)) is None:
            continue
        from scipy.ndimage import gaussian_filter

        pixels = _water_pixels(guide.fine, lake, blur, spectrum)

        # The glint is levelled to its mean nearby. What water itself has of that spectrum comes back with the HSI.
        amounts = (guide.fine @ spectrum.astype(fine.dtype)) * pixels
        total, count = (gaussian_filter(image.astype(fine.dtype), blur.ratio)[pixels] for image in (amounts, pixels))
        fine = fine.copy() if fine is guide.fine else fine
        fine[pixels] -= np.outer(amounts[pixels] - total / count, spectrum)
    return fine


def _lakes(hsi: np.ndarray, trusted: np.ndarray) -> Iterator[np.ndarray]:
    """Mark the largest dark regions that absorb as water does."""
    every = 1 + hsi.shape[2] // _MOST_BANDS
    spectra, counted = hsi.reshape(trusted.size, -1), np.arange(hsi.shape[2]) % every == 0
    brightness = np.dot(spectra, counted.astype(hsi.dtype)).reshape(trusted.shape)
    darkest, brightest = np.quantile(brightness[trusted], [0.01, 0.99])
    water = trusted & (brightness <= darkest + _DARK * (brightest - darkest))
    if water.sum() < _LEAST_AREA:
        return

    def median_spectrum(pixels: np.ndarray) -> np.ndarray:
        return np.median(spectra[pixels, ::every], 0)

    ground = abs(median_spectrum(np.flatnonzero(trusted)[:: 1 + trusted.sum() // _MOST_SAMPLES]))
    for lake in _largest_regions(water) if ground.any() else []:
        shares = median_spectrum(np.flatnonzero(lake)[:_MOST_SAMPLES])[ground > 0] / ground[ground > 0]
        darker, brighter = np.quantile(shares, [0.1, 0.9])
        if brighter >= _ABSORPTION * darker:
            yield lake


def _glint_spectrum(lake: np.ndarray, guide: Guide, hsi: np.ndarray, calibration: Calibration) -> np.ndarray | None:
    """Find the glint's unit spectrum from a lake's detail in both images. None if it is calm."""

    def both(window: tuple[slice, ...]) -> tuple[np.ndarray, np.ndarray]:
        """`guide.coarse`, and the same as the HSI predicts it."""
        expected = (expected_msi(calibration, hsi[window]) - guide.mean * guide.coverage[window]) * guide.scale
        return guide.coarse[window], expected.astype(hsi.dtype)

    box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(lake))
    observed, predicted = (laplacian(image, lake[box])[lake[box]].astype(float) for image in both(box))
    powers, axes = leading_axes(observed - predicted, observed.shape[1])
    spectrum = axes[:, 0]
    if powers[0] <= _ONE_SPECTRUM * powers.sum() or (spectrum < 0).any():
        return None
    own, measured, apart = (np.median(abs(detail @ spectrum)) for detail in (observed, predicted, observed - predicted))
    if own <= measured or apart <= _UNRELATED * measured:
        return None

    # Where the images differ as much over land, they differ for other reasons.
    steps = [np.diff(image, axis=0)[guide.trusted[1:] & guide.trusted[:-1]] for image in both(np.s_[:, :])]
    usual = float(np.linalg.norm(steps[0] - steps[1]) / (np.linalg.norm(steps[1]) or 1))
    return spectrum if apart > _UNUSUAL * usual * measured else None


def _water_pixels(fine: np.ndarray, lake: np.ndarray, blur: Blur, glint: np.ndarray) -> np.ndarray:
    """Mark a lake on the fine grid. Near the shore the HSI's pixels are mixed, so water is known by its colour."""
    nearest = nearest_coarse(blur)
    pixels, across = grown(lake, _SHORE)[nearest], np.eye(len(glint)) - np.outer(glint, glint)
    own, colours = fine[lake[nearest]] @ across, fine[pixels] @ across
    centre = np.median(own, 0)
    usual = np.median(np.linalg.norm(own - centre, axis=1))
    pixels[pixels] = np.linalg.norm(colours - centre, axis=1) < _ALIKE * usual
    return pixels | ~grown(~grown(pixels))  # the brightest glints leave pinholes


def _largest_regions(mask: np.ndarray) -> list[np.ndarray]:
    from scipy.ndimage import label

    regions = label(mask)[0]
    areas = np.bincount(regions[mask])
    return [regions == number for number in np.argsort(-areas)[:_MOST_LAKES] if areas[number] >= _LEAST_AREA]
