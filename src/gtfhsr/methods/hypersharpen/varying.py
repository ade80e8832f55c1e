"""Injection gains that depend on the ground: an edge in the MSI means one spectrum over fields and another over roofs.

The gains are a linear function of the HSI's leading principal components around each pixel. That function is
learnt from the coarse detail that the linear estimate leaves, and applied to the MSI's fine detail.
"""

from dataclasses import dataclass

import numpy as np

from gtfhsr.kernels.resampling import apply_gains
from gtfhsr.methods.hypersharpen.gains import Folds
from gtfhsr.methods.hypersharpen.linear import Detail, Hypersharpening
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian
from gtfhsr.ops.images.statistics import mean_spectrum
from gtfhsr.ops.stencil import for_kernels
from gtfhsr.ops.tucker import mode3_product, outer_products

_GROUND_COMPONENTS = 8
_GROUND_WINDOW = 0.7  # σ in HSI pixels. Unsmoothed, a pixel's spectrum would give its own detail away
_GROUND_POWER = 0.25  # a component's weight is its standard deviation to this power
_MSI_COMPONENTS = 4
_WEAKEST = 3e-4  # of the first component's power. Weaker ones keep the linear estimate
_CONSTANT_WEIGHT = 10.0  # of the gains that are the same everywhere, beside the varying ones
_RIDGES = np.array([1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e6])  # in HSI pixels of average detail
_SCALE_CAUTION = 2.5  # held-out pixels see only the coarse scale, so the ridge is this much above their choice
_OUTLIER_DISCOUNT = 2.0
_ENERGY_WINDOW = 0.7  # σ in HSI pixels


@dataclass(frozen=True)
class Training:
    """The coarse detail from which gains are learnt, as (HSI rows, HSI cols, ...). It is zero where not trusted."""

    estimate: Hypersharpening
    spectra: np.ndarray  # (K, components): the leading axes of what the estimate leaves
    targets: np.ndarray  # (..., K): the detail that the estimate leaves, along those
    whitener: np.ndarray  # (MSI bands, F)
    detail: np.ndarray  # (..., F): the MSI's, whitened
    ground: np.ndarray  # (..., J): the HSI's smoothed principal components, and a constant
    weights: np.ndarray  # (..., 1): root of each pixel's weight

    def products(self) -> np.ndarray:
        """(..., J · F): the features whose weights make the varying gains."""
        return outer_products(self.ground, self.detail)

    def fit(self, features: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weights (features, K) by ridge regression. They are zero if held-out pixels gain nothing.

        The features are those of these rows.
        """
        folds = Folds(features, self.targets[rows], self.estimate.guide.trusted[rows], self.weights[rows])
        explained = folds.explained(_RIDGES).sum(0)
        return folds.weights(_SCALE_CAUTION * _RIDGES[np.argmax(explained)]) * (explained.max() > 0)

    def gains(self, weights: np.ndarray) -> np.ndarray:
        """(..., F, K), for the weights of `products`."""
        return mode3_product(self.ground, weights.reshape(self.ground.shape[2], -1)).reshape(*self.detail.shape, -1)

    def fine_detail(self) -> np.ndarray:
        """(MSI rows, MSI cols, F): what the MSI shows and the HSI's grid cannot hold, whitened."""
        guide = self.estimate.guide
        smooth = self.estimate.blur.upsample(mode3_product(guide.coarse, -self.whitener))
        return smooth(onto=mode3_product(guide.fine, self.whitener))

    def applied(self, gains: np.ndarray, fine_detail: np.ndarray, onto: np.ndarray | None = None) -> Detail:
        blur, dtype = self.estimate.blur, fine_detail.dtype
        planes = np.empty((*blur.shape, gains.shape[3]), dtype) if onto is None else onto
        matrices = for_kernels(gains, dtype)
        apply_gains(fine_detail, matrices, for_kernels(blur.coordinates(), np.float32), planes, onto is not None)
        return Detail(planes, self.estimate.shrinkage * self.spectra)


def varying_detail(estimate: Hypersharpening, components: int) -> Detail:
    """What varying gains add to the linear estimate, in its residual's leading components."""
    training = prepare_training(estimate, components)
    return training.applied(training.gains(training.fit(training.products())), training.fine_detail())


def prepare_training(estimate: Hypersharpening, components: int) -> Training:
    trusted = estimate.guide.trusted
    left = laplacian(estimate.residual, trusted)
    powers, axes = leading_axes(left, components)
    spectra = axes[:, powers >= _WEAKEST * powers[0]].T
    targets = mode3_product(left, spectra.T)

    # Where the estimate misses much, the ground is unusual or has changed, and says less of other places.
    energy = filtered(np.einsum("ijk,ijk->ij", targets, targets)[..., None], gaussian_window(_ENERGY_WINDOW))
    weights = 1 / (1 + _OUTLIER_DISCOUNT * energy / (energy[trusted].mean() or 1))
    weights = np.sqrt(weights / weights[trusted].mean())

    detail = laplacian(estimate.guide.coarse, trusted)
    variances, axes = leading_axes(detail, _MSI_COMPONENTS)
    whitener = axes / np.sqrt(variances + 1e-6 * variances[0] + 1e-12)
    whitener /= root_mean_square(mode3_product(detail, whitener), trusted)
    return Training(estimate, spectra, targets, whitener, mode3_product(detail, whitener), _ground(estimate), weights)


def root_mean_square(image: np.ndarray, trusted: np.ndarray) -> float:
    """Of each trusted pixel's norm; 1 for an image of zeros."""
    return float(np.sqrt(np.einsum("ijk,ijk->ij", image, image)[trusted].mean(dtype=float))) or 1.0


def _ground(estimate: Hypersharpening) -> np.ndarray:
    guide = estimate.guide
    centred = estimate.hsi.scores - mean_spectrum(estimate.hsi.scores, guide.trusted).astype(estimate.hsi.scores.dtype)
    centred[~guide.covered] = 0
    variances, axes = leading_axes(centred, _GROUND_COMPONENTS)
    weight = (variances / (variances[0] or 1) + 1e-9) ** ((_GROUND_POWER - 1) / 2)
    ground = filtered(mode3_product(centred, axes * weight), gaussian_window(_GROUND_WINDOW))
    ground /= root_mean_square(ground, guide.trusted)
    return np.dstack([ground, np.full_like(ground[..., :1], _CONSTANT_WEIGHT)])
