"""`guided`: the estimate's varying gains, a nonlinear map of the MSI's values, and gains fitted place by place.

It is the mean of a Gaussian process, found in the space of its weights, so that the time is linear in the area.
"""

import numpy as np

from gtfhsr.methods.guided.hinges import Hinges
from gtfhsr.methods.hypersharpen.linear import Detail, Hypersharpening
from gtfhsr.methods.hypersharpen.varying import Training, prepare_training, root_mean_square
from gtfhsr.ops.images.filters import filtered, gaussian_window, interpolated, laplacian
from gtfhsr.ops.tucker import mode3_product

_HINGE_WEIGHT = 4.5  # beside the varying gains
_LOCAL_WINDOW = 1.5  # σ in HSI pixels
_LOCAL_STEP = 2  # HSI pixels between local fits
_LOCAL_RIDGE = 0.9  # in units of the average detail
_LOCAL_GAIN = 1.4  # makes up for the ridge where there is much detail


def guided_detail(estimate: Hypersharpening, components: int) -> Detail:
    training, trusted = prepare_training(estimate, components), estimate.guide.trusted
    hinges = Hinges(estimate.guide.fine)
    bent = laplacian(hinges.degraded(estimate.blur), trusted)
    scale = _HINGE_WEIGHT / root_mean_square(bent, trusted)
    bent *= scale

    features = np.dstack([bent, training.products()])
    weights = training.fit(features)
    hinge_weights, product_weights = np.split(weights, [bent.shape[2]])
    gains = training.gains(product_weights)
    gains += _local_gains(training, training.targets - mode3_product(features, weights))
    return training.applied(gains, training.fine_detail(), onto=hinges.weighted(scale * hinge_weights))


def _local_gains(training: Training, left: np.ndarray) -> np.ndarray:
    """(HSI rows, HSI cols, F, K): a ridge regression of what is `left` in a window around each pixel."""
    detail, (rows, cols, count) = training.detail * training.weights, training.detail.shape
    products = detail[..., None] * np.dstack([detail, left * training.weights])[:, :, None]
    sums = filtered(products.reshape(rows, cols, -1), gaussian_window(_LOCAL_WINDOW), _LOCAL_STEP)
    grams, moments = np.split(sums.reshape(*sums.shape[:2], count, -1), [count], 3)

    ridge = _LOCAL_RIDGE / count * np.eye(count, dtype=grams.dtype)
    gains = _LOCAL_GAIN * np.linalg.inv(grams + ridge) @ moments
    gains = gains.reshape(*sums.shape[:2], -1)
    return interpolated(gains, np.arange(rows) / _LOCAL_STEP, np.arange(cols) / _LOCAL_STEP).reshape(
        rows, cols, count, -1
    )
