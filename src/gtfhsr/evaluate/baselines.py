"""What a fusion must beat: interpolation, and the usual regression. `blur` leads from the fine grid to the HSI's."""

import numpy as np
from scipy.interpolate import CubicSpline

from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.filters import filtered, gaussian_window
from gtfhsr.ops.tucker import mode3_product

_DETAIL_SIGMA = 1.0  # HSI pixels: what this Gaussian takes away is an image's detail
_COLLINEAR = 1e-6  # of the largest singular value


def cubic(coarse: np.ndarray, blur: Degradation) -> np.ndarray:
    """A cubic spline through the pixels' centres. Beyond the border the image repeats or is mirrored, as in `blur`."""
    weights = []
    for axis, size in enumerate(blur.coarse_shape):
        period = np.arange(size) if blur.boundary == "periodic" else np.r_[:size, size - 1 : -1 : -1]
        knots = blur.centres(axis)[0] + blur.ratio[axis] * np.arange(len(period) + 1)
        spline = CubicSpline(knots, np.eye(size)[np.r_[period, 0]], bc_type="periodic")
        weights.append(spline(np.arange(blur.shape[axis])).astype(coarse.dtype))
    return weights[1] @ np.tensordot(weights[0], coarse, 1)


def regression(hsi: np.ndarray, msi: np.ndarray, blur: Degradation) -> np.ndarray:
    """Hypersharpen plainly (Selva, Aiazzi, Butera, Chiarantini and Baronti, 2015).

    Each band is interpolated, and gets the mix of the MSI's fine detail that best predicts its own coarse detail.
    """
    degraded = blur.forward(msi)
    return cubic(hsi, blur) + mode3_product(msi - cubic(degraded, blur), regression_gains(hsi, degraded, blur.boundary))


def regression_gains(hsi: np.ndarray, degraded_msi: np.ndarray, boundary: str = "reflect") -> np.ndarray:
    """Fit the gains (MSI bands, HSI bands) to the two images' detail by least squares."""
    window = gaussian_window(_DETAIL_SIGMA)
    predictors, targets = (
        (image - filtered(image, window, boundary=boundary)).reshape(-1, image.shape[2]).astype(float)
        for image in (degraded_msi, hsi)
    )
    spread = predictors.std(0)
    spread[spread <= _COLLINEAR * abs(degraded_msi).max((0, 1))] = np.inf  # a constant band predicts nothing
    return np.linalg.lstsq(predictors / spread, targets, rcond=_COLLINEAR)[0] / spread[:, None]
