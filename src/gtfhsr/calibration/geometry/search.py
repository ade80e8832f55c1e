"""Where the HSI lies on the MSI, to a whole HSI pixel, by cross-correlating the two images' detail."""

import numpy as np
from scipy import fft

from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.fields import Field, Smoother, knot_moments
from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian
from gtfhsr.ops.tucker import matmul, mode3_product

REACH = 15  # HSI pixels each way
LOCAL_REACH = 3  # HSI pixels each way, around the whole image's shift
_COMPONENTS = 3
_LEAST_OVERLAP = 0.3  # of the largest
_CLEAR_PEAK = 8.0  # robust standard deviations above the usual match, in its square root
_CONTRAST_WINDOW = 1.5  # σ in HSI pixels
_WINDOW, _WINDOW_STEP = 4.0, 4  # σ of a local match and the distance between two, in HSI pixels
_MATCH_CURVATURE = 0.3  # HSI pixels per knot squared


def patterns(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The detail's leading components, of even contrast so that no cloud dominates. Zero where not `valid`."""
    detail = laplacian(image, valid).astype(np.float32)
    detail /= abs(detail).max() or 1
    variances, axes = leading_axes(detail, _COMPONENTS)
    scores = mode3_product(detail, axes / np.sqrt(variances + 1e-3 * variances[0] + 1e-30))

    energy = filtered(np.sum(scores**2, 2, keepdims=True), gaussian_window(_CONTRAST_WINDOW))
    return scores / np.sqrt(energy + 0.05 * energy.mean() + 1e-30)


def whole_shift(hsi: np.ndarray, msi: np.ndarray) -> np.ndarray | None:
    """The (row, col) at which `patterns` of the MSI show those of the HSI, or None if no match stands out.

    The MSI's may be larger by a margin all round, from which the shift is not counted.
    """
    margin = (np.array(msi.shape[:2]) - hsi.shape[:2]) // 2
    size = [fft.next_fast_len(int(n + max(REACH - pad, 0)), real=True) for n, pad in zip(msi.shape, margin)]
    ours, theirs = (fft.rfft2(np.dstack([image, image.any(2)]).transpose(2, 0, 1), size) for image in (hsi, msi))
    lags = np.ix_(*((np.arange(-REACH, REACH + 1) + pad) % n for pad, n in zip(margin, size)))
    overlap = fft.irfft2(theirs[-1] * ours[-1].conj(), size)[lags]
    sums = fft.irfft2(theirs[:-1, None] * ours[:-1].conj(), size)[..., lags[0], lags[1]]

    possible = overlap > max(_LEAST_OVERLAP * overlap.max(), 1)
    if not possible.any():
        return None
    match = np.sqrt(np.sum(sums**2, (0, 1)) / np.maximum(overlap, 1)) * possible
    usual = np.median(match[possible])
    if match.max() <= usual + _CLEAR_PEAK * 1.48 * np.median(abs(match[possible] - usual)):
        return None
    # A pattern that repeats matches in many places, and the nearest is the likeliest.
    distance = np.hypot(*(np.indices(match.shape) - REACH))
    return np.array(np.unravel_index(np.argmax(match / (1 + 0.01 * distance)), match.shape)) - REACH


def local_shifts(hsi: np.ndarray, msi: np.ndarray, reach: int) -> Field:
    """A smooth field through the best whole shift of each window, in HSI pixels. Both are `patterns`, of one size."""
    rows, cols, _ = hsi.shape
    padded = np.pad(msi, ((reach, reach), (reach, reach), (0, 0)))
    shifts = np.argwhere(np.ones((2 * reach + 1,) * 2))
    line = gaussian_window(_WINDOW).sum(0)
    down, across = (_window_sums(size, line) for size in (rows, cols))

    ours, theirs = (np.ascontiguousarray(image.transpose(2, 0, 1)) for image in (hsi, padded))

    def match(i: int, j: int) -> np.ndarray:
        products = (ours[:, None] * theirs[:, i : i + rows, j : j + cols]).reshape(-1, rows, cols)
        return np.sum(matmul(down, mode3_product(products, across.T)) ** 2, 0)

    matches = np.array([match(*shift) for shift in shifts])
    # A window counts as much as its best match stands above its usual one.
    found = np.zeros((rows, cols, 2))
    confidence = np.zeros((rows, cols))
    found[::_WINDOW_STEP, ::_WINDOW_STEP] = shifts[matches.argmax(0)] - reach
    standing = matches.max(0) / (np.median(matches, 0) + 1e-3 * matches.max() + 1e-30)
    confidence[::_WINDOW_STEP, ::_WINDOW_STEP] = np.clip(standing / 3 - 1, 0, 3)

    weights = confidence
    for _ in range(2):
        smoother = Smoother(weights[None, None])
        knots = smoother.solve(knot_moments((weights * found.transpose(2, 0, 1))[:, None]), _MATCH_CURVATURE)
        field = Field(knots.reshape(*smoother.shape[:2], 2).astype(np.float32))
        weights = confidence / (1 + np.sum((found - field.over(found.shape)) ** 2, 2)) ** 2
    return field


def _window_sums(size: int, line: np.ndarray) -> np.ndarray:
    """The matrix that sums `size` pixels under a window at every `_WINDOW_STEP`-th."""
    apart = np.arange(size) - np.arange(0, size, _WINDOW_STEP)[:, None] + len(line) // 2
    return np.where((apart >= 0) & (apart < len(line)), line[apart.clip(0, len(line) - 1)], 0).astype(np.float32)
