"""`guided`: the estimate's varying gains, a nonlinear map of the MSI's values, and gains fitted place by place.

It is the mean of a Gaussian process, found in the space of its weights, so that the time is linear in the area.
"""

import math
from collections.abc import Iterable

import numpy as np

from gtfhsr.methods.guided.hinges import Hinges
from gtfhsr.methods.hypersharpen.linear import Detail, Hypersharpening
from gtfhsr.methods.hypersharpen.varying import Training, prepare_training, root_mean_square
from gtfhsr.ops.degradation import Degradation, window_blur
from gtfhsr.ops.images.filters import filtered, gaussian_window, interpolated, laplacian
from gtfhsr.ops.tucker import mode3_product, outer_products, planes_of

_HINGE_WEIGHT = 4.5  # beside the varying gains
_STRIP_ROWS = 10  # of the HSI
_LOCAL_WINDOW = 1.5  # σ in HSI pixels
_LOCAL_STEP = 2  # HSI pixels between local fits
_LOCAL_RIDGE = 0.9  # in units of the average detail
_LOCAL_GAIN = 1.4  # makes up for the ridge where there is much detail


def guided_detail(estimate: Hypersharpening, components: int, most_pixels: float = math.inf) -> Detail:
    """What `guided` adds to the linear estimate. Its weights are learnt from about `most_pixels` HSI pixels."""
    training, trusted, blur = prepare_training(estimate, components), estimate.guide.trusted, estimate.blur
    hinges, products, strips = Hinges(estimate.guide.fine), training.products(), _strips(trusted, most_pixels)
    if strips and isinstance(blur, Degradation):
        rows = np.r_[tuple(strips)]
        bent = np.concatenate([_detail_in_strip(hinges, blur, trusted, strip) for strip in strips])
    else:
        rows, bent = np.arange(len(trusted)), _detail(hinges.degraded(blur), trusted)
    scale = _HINGE_WEIGHT / root_mean_square(bent, trusted[rows])
    bent *= scale

    hinge_weights, product_weights = np.split(training.fit(np.dstack([bent, products[rows]]), rows), [bent.shape[2]])
    planes = hinges.weighted(scale * hinge_weights)
    left = training.targets - laplacian(blur.forward(planes), trusted) - mode3_product(products, product_weights)
    gains = training.gains(product_weights)
    gains += _local_gains(training, left)
    return training.applied(gains, training.fine_detail(), onto=planes)


def _strips(trusted: np.ndarray, most_pixels: float) -> list[slice]:
    """Choose strips of rows, with equal shares of the trusted pixels between them. None if all rows should teach."""
    counts = np.cumsum(trusted.sum(1))
    if counts[-1] < 2 * most_pixels or len(trusted) < 4 * _STRIP_ROWS:
        return []
    wanted = math.ceil(most_pixels / counts[-1] * np.count_nonzero(trusted.any(1)) / _STRIP_ROWS)
    middles = np.searchsorted(counts, (np.arange(wanted) + 0.5) / wanted * counts[-1])
    tops = np.clip(middles - _STRIP_ROWS // 2, 1, len(trusted) - 1 - _STRIP_ROWS)
    return [slice(top, top + _STRIP_ROWS) for top in tops]


def _detail_in_strip(hinges: Hinges, blur: Degradation, trusted: np.ndarray, strip: slice) -> np.ndarray:
    coarse = range(strip.start - 1, strip.stop + 1)
    seen = blur.footprint(0, coarse)
    fine = range(blur.shape[0])[max(seen.start, 0) : seen.stop]
    local = window_blur(blur, (fine, range(blur.shape[1])), (coarse, range(blur.coarse_shape[1])), blur.boundary)
    return _detail(hinges.degraded(local, slice(fine.start, fine.stop)), trusted[coarse.start : coarse.stop])[1:-1]


def _detail(parts: Iterable[np.ndarray], trusted: np.ndarray) -> np.ndarray:
    return np.dstack([laplacian(part, trusted) for part in parts])


def _local_gains(training: Training, left: np.ndarray) -> np.ndarray:
    """(HSI rows, HSI cols, F, K): a ridge regression of what is `left` in a window around each pixel."""
    detail, (rows, cols, count) = training.detail * training.weights, training.detail.shape
    products = outer_products(detail, np.dstack([detail, left * training.weights]))
    sums = filtered(products, gaussian_window(_LOCAL_WINDOW), _LOCAL_STEP)
    systems = planes_of(sums).reshape(count, -1, *sums.shape[:2])
    systems[range(count), range(count)] += _LOCAL_RIDGE / count

    # Gauss–Jordan elimination at all places at once. The systems are positive definite, and need no pivoting.
    for n, equation in enumerate(systems):
        equation[n + 1 :] /= equation[n]
        for other in *systems[:n], *systems[n + 1 :]:
            other[n + 1 :] -= other[n] * equation[n + 1 :]
    gains = _LOCAL_GAIN * systems[:, count:].transpose(2, 3, 0, 1).reshape(*sums.shape[:2], -1)
    places = (np.arange(size) / _LOCAL_STEP for size in (rows, cols))
    return interpolated(gains, *places).reshape(rows, cols, count, -1)
