"""Take from the HSI what its own noise accounts for, and nothing that stands clear of it."""

import numpy as np

from gtfhsr.kernels.neighbourhoods import summarise_spectra
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.hypersharpen.guide import Guide
from gtfhsr.methods.hypersharpen.spectral_prior import StatedResponse, shrink_gains
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.cosines import cosine_transform
from gtfhsr.ops.images.filters import filtered, gaussian_window
from gtfhsr.ops.tucker import matmul, mode3_product, stacked_mode3_product

_CLEAR = 5.5  # standard deviations. Noise passes this once in 26 million values
_NOISIEST = 4.0  # the variance of a pixel's noise over the usual one, at most
_MOST_NOISE = 2.5  # standard deviations that are taken off a value, at most
_SPECTRUM_WINDOW = 3.0  # σ in frequency steps
_LEAST_POWER = 2.0  # times the noise's. A weaker component holds more noise than signal
_PIXELS_PER_BAND = 60  # with so many, more would find no further component of that power
_EDGE_MARGIN = 1.03  # over the largest eigenvalue that noise gives on average


def denoise_hsi(hsi: np.ndarray, guide: Guide, noise: np.ndarray, response: StatedResponse | None) -> Factored:
    """Keep what the MSI explains, the components of the rest that rise above the noise, and the values that do.

    `noise` is each band's standard deviation. The basis has orthonormal rows. Pixels that the guide does not cover
    are only projected onto it.
    """
    if not noise.any():
        return Factored(hsi)
    live, covered = noise > 0, guide.covered
    noise = np.maximum(noise, 1e-3 * noise.max())

    # Regress on the MSI. The rest is in units of the noise.
    features = np.dstack([guide.coarse, guide.coverage])
    regressors = features.reshape(covered.size, -1).astype(float)
    regressors[~covered.ravel()] = 0
    gram = np.dot(regressors.T, regressors)
    weights = np.dot(regressors, np.linalg.pinv(gram, 1e-10)).astype(hsi.dtype)
    gains = matmul(weights.reshape(features.shape).swapaxes(1, 2), hsi).sum(0)  # row by row, which stays in the cache
    into_rest = -gains / noise

    axes = _signal_axes(hsi, features, into_rest, noise, covered)
    components = stacked_mode3_product([hsi, features], np.vstack([axes / noise[:, None], into_rest @ axes]))
    rest = stacked_mode3_product([components, features], np.vstack([-axes.T, into_rest]), 0, hsi, 1 / noise)
    components[~covered], rest[~covered] = 0, 0
    rows, cols, clear = _clear_of_noise(rest, live)

    scores = np.dstack([features, _wiener_filtered(components)])
    spectra = np.vstack([shrink_gains(gains, gram, guide, noise, response), axes.T * noise]) * _has_values(hsi, live)
    return _orthonormal(scores, spectra, (rows, cols), clear * noise)


def _has_values(hsi: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Bands of zeros must stay so. Only those without noise can be such."""
    lit = noisy.copy()
    lit[~noisy] = hsi[..., ~noisy].any((0, 1))
    return lit


def _signal_axes(
    hsi: np.ndarray, features: np.ndarray, into_rest: np.ndarray, noise: np.ndarray, covered: np.ndarray
) -> np.ndarray:
    """The rest's principal axes beyond the Marchenko–Pastur edge, where noise of unit variance ends."""
    bands, pixels = len(noise), np.flatnonzero(covered)
    pixels = pixels[np.linspace(0, len(pixels) - 1, min(_PIXELS_PER_BAND * bands, len(pixels)), dtype=int)]
    spectra, features = (image.reshape(covered.size, -1).take(pixels, 0) for image in (hsi, features))
    rest = stacked_mode3_product([features], into_rest, base=spectra, scales=1 / noise, in_place=True)
    edge = _EDGE_MARGIN * (1 + np.sqrt(bands / len(pixels))) ** 2
    powers, axes = leading_axes(rest, bands)
    return axes[:, powers > max(edge, _LEAST_POWER)]


def _wiener_filtered(components: np.ndarray) -> np.ndarray:
    """Each component under the Wiener filter of its own smoothed power spectrum, for noise of unit variance."""
    if not components.size:
        return components
    spectrum = cosine_transform(components)
    window = gaussian_window(_SPECTRUM_WINDOW).sum(0, keepdims=True)
    spectrum /= np.maximum(filtered(filtered(spectrum * spectrum, window), window.T), 1)
    return components - np.clip(cosine_transform(spectrum, inverse=True), -_MOST_NOISE, _MOST_NOISE)


def _clear_of_noise(rest: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels that hold more than noise of unit variance, and what to keep of each: (n,), (n,), (n, bands).

    A material may be too rare to make a component. It then shows in a whole spectrum, in a value, or in a patch.
    """
    bands = max(int(live.sum()), 1)
    energy, lagged, largest, patch_energy, largest_patch = summarise_spectra(rest)
    # Bright pixels are noisier. Their noise differs from band to band, which a material's spectrum hardly does.
    level = np.clip((energy - lagged) / bands, 1, _NOISIEST)
    # A patch is a sum of nine pixels. Resampling makes the noise of neighbours alike, and so that of patches larger.
    patch_level = level * max(float(patch_energy.mean() / rest.shape[2] / level.mean()), 9)

    # Wilson and Hilferty's quantile of χ²
    whole = energy / bands > level * (1 - 2 / 9 / bands + _CLEAR * np.sqrt(2 / 9 / bands)) ** 3
    limit, patch_limit = _CLEAR * np.sqrt(level), _CLEAR * np.sqrt(patch_level)
    rows, cols = np.nonzero(whole | (largest > limit) | (largest_patch > patch_limit))
    values, patches, at = rest[rows, cols], _patch_sums(rest, rows, cols), (rows, cols, None)
    return rows, cols, values * (whole[at] | (abs(values) > limit[at]) | (abs(patches) > patch_limit[at]))


def _patch_sums(image: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Sum the 3 × 3 pixels around each of these, as far as they lie in the image."""
    sums = np.zeros((len(rows), image.shape[2]), image.dtype)
    for down, across in np.ndindex(3, 3):
        i, j = rows + down - 1, cols + across - 1
        inside = (i >= 0) & (i < image.shape[0]) & (j >= 0) & (j < image.shape[1])
        sums[inside] += image[i[inside], j[inside]]
    return sums


def _orthonormal(scores: np.ndarray, spectra: np.ndarray, pixels: tuple[np.ndarray, ...], rare: np.ndarray) -> Factored:
    """scores · spectra with `rare` spectra added at these pixels. It stays factored while that is much smaller."""
    bands = spectra.shape[1]
    unit = np.vstack([spectra, np.linalg.qr(rare, "r")])
    unit /= np.linalg.norm(unit, axis=1, keepdims=True) + np.finfo(float).tiny
    basis = np.eye(bands)
    if min(len(rare), int(rare.any(0).sum())) + len(spectra) <= bands / 2:
        _, sizes, basis = np.linalg.svd(unit, full_matrices=False)
        basis = basis[sizes > 1e-7 * sizes[0]] * unit.any(0)

    image = mode3_product(scores, spectra @ basis.T)
    image[pixels] += rare @ basis.T
    return Factored(image, basis if len(basis) < bands else None)
