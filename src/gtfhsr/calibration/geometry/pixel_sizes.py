"""MSI bands whose pixels are larger than the grid's, as Sentinel-2's of 20 m and 60 m are on its grid of 10 m.

A band that was enlarged is rougher at the joints of its own pixels than within them (Gallagher, 2005). If it was
also reprojected, that pattern is gone, and it is only smoother than the others.
"""

import numpy as np

from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian

SIZES = 2, 3, 4, 5, 6, 8  # in MSI pixels
_ORDERS = 1, 3  # of the differences that show the joints of repeated pixels, and of interpolated ones
_CHANCE = 4.0  # standard errors
_PATTERN = 0.25  # the least by which the roughness at one place in a pixel falls short of that at another
_BETTER_PATTERN = 0.12  # by which a multiple of a size must fit better than the size
_SMOOTH = 0.25  # of the sharpest band's share of fine detail
_MOST_LINES = 64
_SIGMA_PER_SIZE = 0.52  # of the Gaussian that is as smooth as an enlargement
_LEAST_LIKENESS = 0.5
_LEAST_PIXELS = 6  # large pixels each way
LOOKED_AT = 180  # MSI pixels a side


def pixel_sizes(msi: np.ndarray) -> np.ndarray:
    """Each band's pixel size in MSI pixels. All are 1 unless some bands are coarser than others."""
    sizes = np.ones(msi.shape[2], int)
    if len(sizes) == 1 or min(msi.shape[:2]) < 2 * _LEAST_PIXELS + 3:
        return sizes

    profiles = {order: [_roughness(msi, axis, order) for axis in (0, 1)] for order in _ORDERS}
    live, best = profiles[1][0].any(0), np.full(len(sizes), _PATTERN - _BETTER_PATTERN)
    for size in SIZES:
        if min(msi.shape[:2]) >= _LEAST_PIXELS * size + 3 and live.any():
            pattern = np.max([np.min([_pattern(line, size) for line in lines], 0) for lines in profiles.values()], 0)
            pattern -= pattern[live].min()  # what all bands have belongs to the ground
            fits = pattern > best + _BETTER_PATTERN
            sizes[fits], best[fits] = size, pattern[fits]
    sharp = (sizes == 1) & live
    if not sharp.any():
        return np.ones_like(sizes)
    sizes[sharp] = _by_smoothness(msi[..., sharp])
    return sizes


def first_joints(bands: np.ndarray, size: int) -> tuple[int, int]:
    """The first row and column at which a large pixel begins: where its values differ least among themselves."""
    firsts = []
    for lines in bands, bands.swapaxes(0, 1):
        lines, spreads = lines[:, :: 1 + lines.shape[1] // _MOST_LINES].copy(), []
        count = max(len(lines) // size - 1, 0)
        for first in range(size):
            cells = lines[first : first + count * size].reshape(count, size, lines[0].size)
            spreads.append(np.nansum(abs(cells - cells.mean(1, keepdims=True))))
        firsts.append(int(np.argmin(spreads)))
    return firsts[0], firsts[1]


def _roughness(msi: np.ndarray, axis: int, order: int) -> np.ndarray:
    """(rows or cols, bands): the mean size of the differences of this order there."""
    # NumPy sums fastest over the first axis.
    steps = abs(np.diff(msi if axis else np.ascontiguousarray(msi.swapaxes(0, 1)), order, 1))
    unknown = np.isnan(steps)
    if not unknown.any():
        return steps.mean(0)
    return np.where(unknown, 0, steps).sum(0) / np.maximum((~unknown).sum(0), 1)


def _pattern(profile: np.ndarray, size: int) -> np.ndarray:
    """From 0 for a profile that is the same at every place in a large pixel, to 1."""
    cells = profile[: len(profile) // size * size].reshape(-1, size, profile.shape[1])
    cells = cells / (cells.mean(1, keepdims=True) + 1e-30)
    by_place, error = cells.mean(0), np.sqrt(cells.var(0).mean(0) / len(cells))
    return np.maximum(np.ptp(by_place, 0) - _CHANCE * error, 0) / (by_place.max(0) + 1e-30)


def _by_smoothness(msi: np.ndarray) -> np.ndarray:
    """A band is coarse if it has far less fine detail than the sharpest, and is most like the sharp ones blurred."""
    # A NaN in any band makes the sum NaN, and einsum sums a short last axis fastest.
    valid, sizes = ~np.isnan(np.einsum("ijk->ij", msi)), np.ones(msi.shape[2], int)
    if valid.sum() < _LEAST_PIXELS**2 * 4:
        return sizes
    detail = laplacian(np.nan_to_num(msi), valid)
    wider = filtered(detail, gaussian_window(1.5))
    sample = np.flatnonzero(valid)[::3]
    fine, wide = (np.median(abs(image.reshape(valid.size, -1).take(sample, 0)), 0) for image in (detail, wider))
    shares = (fine / (wide + 1e-30)) ** 2
    smooth = shares < _SMOOTH * shares.max()
    if not smooth.any():
        return sizes

    likeness = []
    for size in 1, *SIZES:
        sharp = detail[..., ~smooth]
        sharp = (sharp if size == 1 else filtered(sharp, gaussian_window(_SIGMA_PER_SIZE * size)))[valid].astype(float)
        own = detail[valid][:, smooth].astype(float)
        likeness.append(np.sum((sharp @ np.linalg.lstsq(sharp, own)[0]) ** 2, 0) / (np.sum(own**2, 0) + 1e-300))
    sizes[smooth] = np.where(np.max(likeness, 0) > _LEAST_LIKENESS, np.array([1, *SIZES])[np.argmax(likeness, 0)], 1)
    return sizes
