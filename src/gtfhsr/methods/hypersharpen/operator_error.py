"""How far the degradation can be trusted, and the HSI without what the degradation gets wrong.

No delivered HSI was made by our operator: it was resampled, its blur varies, and its pixels alias. So

    HSI = degraded MSI · gains + ground + error,

where "ground" is what the MSI does not show of the scene. The ground has passed through the optics, and its power
falls with frequency as the degraded MSI's does. The error differs from pixel to pixel, and is white. Upsampling would
amplify it into rings and checkerboards, so Wiener's filter takes it out first. The error lies along the spectra of
the scene's edges. Other spectra, such as a rare absorption, are left alone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from gtfhsr.calibration.flags.selection import WHOLE
from gtfhsr.methods.hypersharpen.gains import injection_gains
from gtfhsr.methods.hypersharpen.guide import Guide
from gtfhsr.methods.hypersharpen.kriging import krige_gaps
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.cosines import cosine_transform
from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian
from gtfhsr.ops.images.masks import nearest_pixels
from gtfhsr.ops.images.statistics import least_squares, mean_spectrum
from gtfhsr.ops.tucker import matmul, mode3_product, stacked_mode3_product

_EXTRA_COMPONENTS = 8  # of the edges' spectra, beyond one for each MSI band
_PIXELS_PER_COMPONENT = 25
_LEAST_PIXELS = 64
_PART_SIDE = 64  # HSI pixels
_MOST_STEPS = 1500  # between neighbours, for the edges' spectra
_MOST_INNER_STEPS = 2500  # with which those at the border are compared

# Frequencies are in cycles per HSI pixel.
_LOWEST = 0.03  # below it lies light, not texture
_MIDDLE = 0.08, 0.25  # which any plausible operator passes alike
_HIGH = 0.38  # above it the operator's error outweighs the ground
_RING = 0.06  # the width of the rings in which power is averaged

_GROUND_RISE = 1.5  # how much more of the high than of the middle frequencies a real change leaves unexplained
_BY_CHANCE = 0.01  # of the high frequencies' power, that an exact operator leaves unexplained
_UNEVEN = 3.0  # a component's share of error, at most, over the brightness's
_CAUTION = 13.0  # an operator that errs at high frequencies also errs at middle ones, where that passes for ground
_WHITENING = 120.0  # the same for the gains: at an error share of 0.3 they are fitted evenly above 0.07 cycles
_GROUND_TO_ERROR = np.geomspace(1e-3, 1e4, 57)  # the ratios that are tried, at the middle frequencies
_EDGE_WINDOW = 1.5  # σ in HSI pixels
_FLAT_GROUND = 0.2  # the error's variance away from any edge, as a share of its mean
_DEVIATIONS = 4.0  # of the error, in a component that the MSI does not explain
_BORDER_SLACK = 3.0  # times the power of the steps within the image


class _Spectra(NamedTuple):
    """Cosine transforms of the trusted pixels, as (frequencies, ...)."""

    frequency: np.ndarray
    laplacian: np.ndarray  # its transfer function
    hsi: np.ndarray  # (..., components)
    msi: np.ndarray  # (..., MSI bands)
    brightness: np.ndarray  # the mix of the MSI's bands that explains most of the HSI's edges


class _Fit(NamedTuple):
    axes: np.ndarray  # (bands, components): the spectra of the scene's edges
    spectra: _Spectra
    gains: np.ndarray  # (MSI bands, components)
    share: float


def remove_operator_error(hsi: np.ndarray, guide: Guide, blur: Blur, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Estimate the HSI that `blur` would have made of this scene.

    Parameters
    ----------
    hsi
        (HSI rows, HSI cols, bands). It is returned itself if the operator is borne out.
    noise
        Each band's standard deviation.

    Returns
    -------
    The HSI, and the share of its finest detail that was the operator's error.
    """
    if not guide.scale.any():
        return hsi, 0.0
    # A part of a large image is enough to show that the operator is right.
    part = _busiest_part(guide)
    fit = _fit(hsi[part], replace(guide, coarse=guide.coarse[part], trusted=guide.trusted[part]), noise)
    if guide.trusted[part].size < guide.trusted.size and (fit is None or fit.share):
        fit = _fit(hsi, guide, noise)
    border = guide.covered & (blur.inside() < WHOLE)
    if fit is None or not (fit.share or border.any()):
        return hsi, 0.0

    axes, spectra, gains, share = fit
    to_residual = np.vstack([axes, -gains])
    changed = border & ~guide.trusted
    at_border = _border_error(hsi, guide, to_residual, gains, changed)
    if not share:
        if at_border.any():
            hsi = hsi.copy()
            hsi[changed] -= at_border @ axes.T
        return hsi, 0.0

    residual = stacked_mode3_product([hsi, guide.coarse], to_residual)
    matmul(guide.coverage, -mean_spectrum(residual, guide.trusted)[None], onto=residual)
    residual[changed] -= at_border
    analysis, error_shares = _wiener_filter(spectra, gains, share)
    components = cosine_transform(mode3_product(krige_gaps(residual, guide.covered), analysis))
    components *= error_shares.reshape(components.shape)
    unexplained = _unexplained(spectra, gains, analysis)
    components = _bound_by_edges(cosine_transform(components, inverse=True), guide, unexplained)
    error = mode3_product(components, np.linalg.inv(analysis)) * guide.covered[..., None]
    error[changed] += at_border
    return stacked_mode3_product([error], -axes.T, base=hsi), share


def _busiest_part(guide: Guide) -> tuple[slice, slice]:
    """Choose the window in which the degraded MSI has most edges."""
    edges = np.sqrt(abs(laplacian(guide.coarse[..., :1] + guide.coarse[..., -1:], guide.trusted)[..., 0]))
    starts = [
        np.unique(np.linspace(0, max(n - _PART_SIDE, 0), 1 + n // _PART_SIDE * 2, dtype=int)) for n in edges.shape
    ]
    parts = [(slice(top, top + _PART_SIDE), slice(left, left + _PART_SIDE)) for top in starts[0] for left in starts[1]]
    return max(parts, key=lambda part: edges[part].sum())


def _fit(hsi: np.ndarray, guide: Guide, noise: np.ndarray) -> _Fit | None:
    """Measure the error's share, and fit the gains under it. None if the images share no detail."""
    if guide.trusted.sum() < _LEAST_PIXELS:
        return None
    axes = _edge_spectra(hsi, guide)
    if (spectra := _transform(mode3_product(hsi, axes), guide)) is None:
        return None
    share = _error_share(spectra, axes * noise[:, None] * np.sqrt(guide.trusted.mean()))
    return _Fit(axes, spectra, _weighted_gains(spectra, guide, share), share)


def _edge_spectra(hsi: np.ndarray, guide: Guide) -> np.ndarray:
    """Find the principal axes (bands, components) of the steps between trusted pixels."""
    steps = []
    for near, far in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        rows, cols = np.nonzero(guide.trusted[near] & guide.trusted[far])
        pairs = tuple(index[:: 1 + len(rows) // _MOST_STEPS] for index in (rows, cols))
        steps.append(hsi[near][pairs] - hsi[far][pairs])
    count = min(len(guide.scale) + _EXTRA_COMPONENTS, int(guide.trusted.sum()) // _PIXELS_PER_COMPONENT)
    powers, axes = leading_axes(np.concatenate(steps), count)
    return axes[:, powers >= np.finfo(np.float32).eps * powers[0]]


def _transform(scores: np.ndarray, guide: Guide) -> _Spectra | None:
    """Transform the Laplacians, which ignore gaps, and undo the Laplacian. None if the images share no detail."""
    down, across = np.meshgrid(*(np.arange(n) / n / 2 for n in scores.shape[:2]), indexing="ij")
    frequency = np.hypot(down, across).ravel()
    transfer = np.maximum(4 * np.sin(np.pi * down) ** 2 + 4 * np.sin(np.pi * across) ** 2, 1e-12).reshape(-1, 1)
    hsi, msi = (
        cosine_transform(laplacian(image, guide.trusted)).reshape(len(transfer), -1) / transfer
        for image in (scores, guide.coarse)
    )
    hsi[0], msi[0] = 0, 0

    weights = transfer[:, 0] * (frequency > _LOWEST)
    gains = least_squares(msi, hsi, weights)
    brightness = msi @ (gains @ leading_axes(msi @ gains * np.sqrt(weights)[:, None], 1)[1][:, 0])
    bands = _in_middle(frequency), frequency > _HIGH
    return (
        _Spectra(frequency, transfer[:, 0], hsi, msi, brightness) if all(brightness[b].any() for b in bands) else None
    )


def _error_share(spectra: _Spectra, noise: np.ndarray) -> float:
    """Measure what the brightness loses in coherence from the middle to the high frequencies, but for noise.

    `noise` (bands, components) is what each band's noise adds to each component.
    """
    frequency, transfer, hsi, _, brightness = spectra
    mixture = least_squares(hsi, brightness[:, None], transfer * (frequency > _LOWEST))[:, 0]
    matched, variance = hsi @ mixture, np.sum((noise @ mixture) ** 2)

    def incoherence(weights: np.ndarray) -> float:
        power = weights @ matched**2
        explained = (weights @ (matched * brightness)) ** 2 / (weights @ brightness**2)
        return float(max(1 - (explained + variance * weights.sum()) / power, 0)) if power else 0.0

    high, middle = incoherence(1.0 * (frequency > _HIGH)), incoherence(transfer * _in_middle(frequency))
    return max(high - _GROUND_RISE * middle - _BY_CHANCE, 0.0)


def _weighted_gains(spectra: _Spectra, guide: Guide, share: float) -> np.ndarray:
    """Fit the gains to the Laplacian if the operator is exact, and to lower frequencies the more it errs."""
    weights = (spectra.laplacian / np.sqrt(1 + _WHITENING * share * spectra.laplacian**2))[:, None]
    hsi, msi = (
        cosine_transform((part * weights).astype(guide.coarse.dtype).reshape(*guide.trusted.shape, -1), inverse=True)
        for part in (spectra.hsi, spectra.msi)
    )
    return injection_gains(hsi, msi, guide)[0]


def _wiener_filter(spectra: _Spectra, gains: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the components in which ground and error are both uncorrelated, and fit each one's two powers.

    Returns the matrix into those components, and the share of error (frequencies, components).
    """
    used = spectra.frequency > _LOWEST
    residual, frequency = (spectra.hsi - spectra.msi @ gains)[used], spectra.frequency[used]
    _, ring, counts = np.unique((frequency / _RING).astype(int), return_inverse=True, return_counts=True)

    def in_rings(values: np.ndarray) -> np.ndarray:
        return np.bincount(ring, values) / counts

    # The ground's power has the shape of the brightness's. It is 1 at the middle frequencies, and unbounded at 0.
    radii, power = in_rings(frequency), in_rings(spectra.brightness[used] ** 2)
    levels = np.log(power + 1e-12 * power.max())
    levels -= np.interp(np.mean(_MIDDLE), radii, levels)
    ground = np.exp(np.interp(spectra.frequency, radii, levels))
    ground *= np.maximum(radii[0] / np.maximum(spectra.frequency, 1e-9), 1) ** 2

    # Diagonalise the covariances of the low frequencies, which are mostly ground, and of the high ones.
    shape = ground[used, None]
    low, high = (
        np.dot((residual * weights).T, residual) for weights in (shape / (1 + shape) ** 2, 1 / (1 + 30 * shape) ** 2)
    )
    analysis = eigh(low, high + (1e-9 * np.trace(high) or 1) * np.eye(len(high)))[1]

    # Whittle's likelihood of power = error · (ratio · ground + 1), for each component and each ratio.
    powers = np.array([in_rings(component**2) for component in (residual @ analysis).T])
    models = _GROUND_TO_ERROR[:, None] * np.exp(levels) + 1
    errors = powers[:, None] / models @ counts / counts.sum() + np.finfo(float).tiny
    best = np.argmin(counts.sum() * np.log(errors) + np.log(models) @ counts, 1)

    # Ground can be white too. Only so much of a component is error as the brightness's share allows.
    allowed = _UNEVEN * share * np.mean((spectra.hsi[spectra.frequency > _HIGH] @ analysis) ** 2, 0)
    white = errors[np.arange(len(best)), best]
    ratios = _GROUND_TO_ERROR[best] / (1 + _CAUTION * share)
    return analysis, np.minimum(allowed, white) / white / (ratios * ground[:, None] + 1)


def _unexplained(spectra: _Spectra, gains: np.ndarray, analysis: np.ndarray) -> np.ndarray:
    """Find the share of each component that the MSI leaves, at the middle frequencies."""
    middle = _in_middle(spectra.frequency)
    whole = spectra.hsi[middle] @ analysis
    left = whole - spectra.msi[middle] @ gains @ analysis
    return np.clip(np.sum(left**2, 0) / (np.sum(whole**2, 0) + np.finfo(float).tiny), 1e-3, 1)


def _bound_by_edges(error: np.ndarray, guide: Guide, unexplained: np.ndarray) -> np.ndarray:
    """Clip each component to what the MSI's edges nearby can cause, so that a rare material stays."""
    edges = np.square(laplacian(guide.coarse, guide.covered)).sum(2, keepdims=True)
    edges = filtered(edges, gaussian_window(_EDGE_WINDOW))
    spread = np.sqrt(_FLAT_GROUND + edges / (edges[guide.covered].mean() or 1))
    bound = _DEVIATIONS / unexplained**2 * spread * np.sqrt(np.mean(np.square(error / spread)[guide.covered], 0))
    return np.clip(error, -bound, bound).astype(error.dtype)


def _border_error(
    hsi: np.ndarray, guide: Guide, to_residual: np.ndarray, gains: np.ndarray, border: np.ndarray
) -> np.ndarray:
    """Estimate the error of the pixels that see beyond the MSI, where the border rule only guesses the ground.

    It shows as steps from the inner pixels that are larger than those within, in the spectra that the MSI explains.
    The result is (pixels of `border`, components).
    """
    trusted, cols = guide.trusted, border.shape[1]
    inner = np.flatnonzero(trusted[2:] & trusted[:-2])
    if not (border.any() and len(inner) and gains.any()):
        return np.zeros((border.sum(), gains.shape[1]))
    seen = leading_axes(gains, len(gains))[1]

    def scores_at(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images = hsi, guide.coarse, guide.coverage
        spectra, coarse, coverage = (image.reshape(trusted.size, -1).take(pixels, 0) for image in images)
        return stacked_mode3_product([spectra, coarse], to_residual @ seen).astype(float), coverage

    inner = inner[:: 1 + len(inner) // _MOST_INNER_STEPS]
    nearest = np.ravel_multi_index(tuple(nearest_pixels(~trusted)[0][:, border]), border.shape)
    parts = [scores_at(pixels) for pixels in (inner, inner + 2 * cols, nearest, np.flatnonzero(border))]
    mean = (parts[0][0] + parts[1][0]).mean(0) / 2
    above, below, inside, outside = (scores - coverage * mean for scores, coverage in parts)
    steps, within = outside - inside, below - above

    # Medians, so that a rare material at the border is not taken for an error.
    usual = np.dot(within.T, within)
    analysis = eigh(steps.T @ steps, usual + (1e-9 * np.trace(usual) or 1) * np.eye(len(usual)))[1]
    found, expected = (np.median((analysis.T @ part.T) ** 2, 1) for part in (steps, within))
    excess = np.maximum(found - _BORDER_SLACK * expected, 0) / (found + np.finfo(float).tiny)
    return (steps @ analysis * excess) @ np.linalg.solve(analysis, seen.T)


def _in_middle(frequency: np.ndarray) -> np.ndarray:
    return (frequency > _MIDDLE[0]) & (frequency < _MIDDLE[1])
