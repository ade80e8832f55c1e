"""Each pixel's expected error, from what the MSI fails to predict of the HSI's own detail around it."""

import numpy as np

from gtfhsr.methods.hypersharpen.linear import Detail, Hypersharpening
from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian, resampled
from gtfhsr.ops.tucker import mode3_product

_WINDOW = 1.0  # σ in HSI pixels
_HINT_WINDOW = 0.5  # σ in MSI pixels
_UNDERSTATEMENT = 2.0  # the fit has seen the HSI pixels that tell its error
_FLOOR = 0.05  # of an image's mean, added to its local values
_GROWTH = 0.02, 2.0  # the error's variance on the fine grid, over that of its Laplacian on the coarse one
_AT_EDGES = 0.85  # the share of the error that follows the MSI's own detail


def uncertainty_of(estimate: Hypersharpening, detail: Detail, noise: np.ndarray) -> np.ndarray:
    """(MSI rows, MSI cols): the root mean square over the bands."""
    blur, guide, window = estimate.blur, estimate.guide, gaussian_window(_WINDOW)
    missed = _energy(laplacian(estimate.remainder(detail), guide.trusted)) / len(noise)
    # Where nothing was learnt, the MSI predicts nothing.
    unknown = _energy(laplacian(estimate.hsi.scores, guide.covered)) / len(noise)
    missed = np.where(guide.trusted[..., None], missed, np.where(blur.inside()[..., None] < 1, missed.mean(), unknown))
    missed[~guide.covered] = unknown[guide.covered].mean()

    # The error gathers at the MSI's edges, and where the method has departed from the linear map.
    edges = _energy(mode3_product(blur.upsample(-guide.coarse)(onto=guide.fine.copy()), estimate.gains))
    departures = _energy(blur.upsample(-blur.forward(detail.planes))(onto=detail.planes.copy()))
    hints = filtered(np.dstack([edges, departures]), gaussian_window(_HINT_WINDOW))
    coarse = filtered(np.dstack([missed, blur.forward(hints)]), window)
    local, usual = np.split(np.maximum(resampled(coarse, blur.coordinates()), 0), [1], axis=2)
    contrast = np.mean(hints / (usual + _FLOOR * hints.mean((0, 1)) + np.finfo(hints.dtype).tiny), 2)

    # From the coarse scale to the fine one, the error is taken to grow as the MSI's detail does.
    seen = _energy(mode3_product(laplacian(guide.coarse, guide.trusted), estimate.gains))[guide.trusted].mean()
    growth = np.clip(edges.mean() / seen, *_GROWTH) if seen else _GROWTH[0]
    variance = (
        _UNDERSTATEMENT * growth * (local[..., 0] + _FLOOR * missed.mean()) * (1 - _AT_EDGES + _AT_EDGES * contrast)
    )
    return np.sqrt(variance + np.mean(noise**2) / 4).astype(edges.dtype)


def _energy(image: np.ndarray) -> np.ndarray:
    return np.einsum("ijk,ijk->ij", image, image)[..., None]
