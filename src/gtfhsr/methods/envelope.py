"""No wild spectra: detail is reined in where it carries much of the cube beyond every value that the HSI measured.

The gains are learnt at the HSI's scale, and a camera has far more contrast at its own, from shadows and highlights.
"""

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.hypersharpen.linear import Hypersharpening
from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian, resampled
from gtfhsr.ops.images.statistics import Extremes, in_any_band, spectra_at
from gtfhsr.ops.tucker import mode3_product

_PROBES = 12  # bands that are watched
_FAINT = 0.03  # of the brightest band's level. Fainter bands are mostly noise
_TEXTURE_SIGMA = 1.5  # HSI pixels: the scale at which the gains are judged, clear of the operator's error
_STEP = 3  # MSI pixels between samples
_FULL_DOUBT = 2e-3  # at which values may fall to zero, and pass the HSI's largest by half of its range
_LEAST_DOUBT = 5e-4
_UNEVEN = 3.0  # how much more doubt a band may have than most
_CLIPPED_MARGIN = 0.07  # of the HSI's range, over the error's share: a quarter of it in a usual real pair
_FELT, _MANY = 0.01, 0.01  # the HSI would show it if this share of their detail were taken from so many pixels
_TINY = float(np.finfo(np.float32).tiny)


def within_envelope(cube: Factored, estimate: Hypersharpening, saturated: np.ndarray) -> Factored:
    """Move each wild spectrum toward the HSI's own there. The cube is in the estimate's basis, and is changed.

    `saturated` marks the MSI's pixels whose colour was not measured.
    """
    if not estimate.error_share:
        return cube
    hsi, guide, blur = estimate.hsi, estimate.guide, estimate.blur
    basis = np.eye(hsi.shape[2]) if hsi.basis is None else hsi.basis
    levels = abs(estimate.mean @ basis)
    lit = np.flatnonzero(levels > _FAINT * levels.max())
    if not len(lit):
        return cube
    probes = basis[:, lit[np.unique(np.linspace(0, len(lit) - 1, _PROBES).astype(int))]]
    measured = mode3_product(hsi.scores, probes)
    low, high = Extremes.of(spectra_at(measured, guide.covered))

    # A few small objects may well be brighter or darker than any HSI pixel. Much of the ground is not, unless the
    # MSI explains the band exactly. A band that it does not explain at all got no detail to rein in.
    sample = mode3_product(cube.scores[::_STEP, ::_STEP], probes)
    left = _unexplained(measured, mode3_product(estimate.residual, probes), guide.trusted)
    doubts = np.array([(sample < low).mean((0, 1)), (sample > high).mean((0, 1))]) * left * (1 - left) ** 3
    if doubts.max() < _LEAST_DOUBT and not saturated.any():
        return cube
    doubts = np.minimum(doubts, np.median(doubts, 1, keepdims=True) * _UNEVEN)  # a lone band is no shadow or highlight
    margins = _FULL_DOUBT / np.maximum(doubts, 1e-9) * [np.where(low > 0, low, high - low), (high - low) / 2] + _TINY

    clipped_margin = _CLIPPED_MARGIN / estimate.error_share * (high - low) + _TINY
    for is_last in False, True:
        values = mode3_product(cube.scores, probes)
        outside = np.nonzero(in_any_band(_beyond(values, low, high)))
        if not len(outside[0]):
            break
        smooth = resampled(hsi.scores, blur.coordinates()[outside][None])[0]

        # Beyond the HSI's range, values approach their margins. The band that must give most sets the pixel's cut.
        values = values[outside]
        beyond, margin = values - values.clip(low, high), np.where(values > high, margins[1], margins[0])
        margin = np.where(saturated[outside][:, None], np.minimum(margin, clipped_margin), margin)
        excess, detail = beyond - margin * np.tanh(beyond / margin), values - (smooth @ probes).clip(low, high)
        cut = np.max(abs(excess) / (abs(detail) + _TINY), 1)
        taken = (cube.scores[outside] - smooth) * cut[:, None]
        cube.scores[outside] -= taken
        if is_last or np.sum(cut > _FELT) < _MANY * cube.scores[..., 0].size:
            break

        # What was taken off is given back evenly, so that the HSI's pixels keep their values.
        owed = np.zeros_like(cube.scores)
        owed[outside] = taken
        blur.upsample(blur.forward(owed) * guide.covered[..., None])(onto=cube.scores)
    return cube


def _beyond(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Compare whole rows at a time, since NumPy is slow along so few bands."""
    rows, (low, high) = values.reshape(len(values), -1), np.tile([low, high], values.shape[1])
    return ((rows < low) | (rows > high)).reshape(values.shape)


def _unexplained(hsi: np.ndarray, residual: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Find the share of each band's texture that the gains leave."""
    window = gaussian_window(_TEXTURE_SIGMA)
    whole, left = (np.square(filtered(laplacian(x, trusted), window), dtype=float).sum((0, 1)) for x in (hsi, residual))
    return np.minimum(left / np.maximum(whole, _TINY), 1)
