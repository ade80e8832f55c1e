"""No negative light: bands in which the HSI has no negative value get none in the cube."""

import numpy as np

from gtfhsr.methods.cube import Factored, floored
from gtfhsr.methods.hypersharpen.linear import Hypersharpening
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.images.statistics import column_means, over_pixels

_MOST_SAMPLES = 4096
_UNFELT = 0.5  # of the HSI's noise: what the floor may add to an HSI pixel without a correction
_LEAST_FELT = 2e-3  # of the HSI's standard deviation, where it has no noise
_CORRECTIONS = 2
_LAPLACIAN_GAIN = 4.5  # of white noise


def above_zero(cube: Factored, estimate: Hypersharpening, hsi: np.ndarray, noise: np.ndarray) -> Factored:
    """The cube, bent away from zero where it comes nearer than the HSI ever does, and than its own error.

    Bending adds light. Where the HSI would show that, it is taken off the pixels around.
    """
    darkest = over_pixels(np.minimum, hsi)
    if (darkest < 0).all():
        return cube
    variances = _detail_variances(estimate.residual, estimate)
    if estimate.error_share:
        variances += estimate.error_share * _detail_variances(estimate.hsi.scores, estimate)
    errors = np.sqrt(variances) / _LAPLACIAN_GAIN
    knees = np.where(darkest >= 0, np.minimum(darkest, errors), np.nan)

    sample = _sampled(cube)
    spectra = sample.dense()[0]
    added = floored(spectra.copy(), knees) - spectra
    added = added[added != 0].astype(float)
    felt = added @ added / spectra.size * estimate.blur.noise_gain
    if felt <= _UNFELT**2 * np.mean(noise**2) + _LEAST_FELT**2 * _variances(sample).mean():
        return Factored(floored(cube.scores, knees)) if cube.basis is None else Factored(cube.scores, cube.basis, knees)

    dense = cube.dense()
    measured = estimate.blur.forward(dense)
    for _ in range(_CORRECTIONS):
        miss = measured - estimate.blur.forward(floored(dense.copy(), knees))
        estimate.blur.upsample(miss * estimate.guide.covered[..., None])(onto=dense)
    return Factored(floored(dense, knees))


def _detail_variances(scores: np.ndarray, estimate: Hypersharpening) -> np.ndarray:
    return _variances(_sampled(Factored(laplacian(scores, estimate.guide.trusted), estimate.hsi.basis)))


def _sampled(image: Factored) -> Factored:
    """One row of pixels from all over the image."""
    scores = image.scores.reshape(-1, image.scores.shape[2])
    return Factored(scores[None, :: len(scores) // _MOST_SAMPLES | 1], image.basis)


def _variances(sample: Factored) -> np.ndarray:
    """Of each band."""
    centred = sample.scores[0].astype(float)
    centred -= column_means(centred)
    if sample.basis is None:
        return np.einsum("ij,ij->j", centred, centred) / len(centred)
    return np.sum(np.dot(centred.T, centred) @ sample.basis * sample.basis, 0).clip(0) / len(centred)
