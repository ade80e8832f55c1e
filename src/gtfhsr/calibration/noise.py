"""Each band's noise variance: its image's own floor, capped by how far the pair disagrees.

What looks like noise in both images alike is part of the scene, so a pair that agrees exactly has none.
"""

import numpy as np

from gtfhsr.calibration.radiometry.response import Response
from gtfhsr.ops.images.statistics import chosen_pixels, inverse_spread

_LEAST_BANDS = 16  # a few broad bands say nothing of each other's noise
_SLACK = 4.0  # a fitted SRF averages some of the noise away, so only a far closer agreement tells against it
_LEAST_PIXELS, _MOST_STEPS = 24, 2048
_UNEVEN = 1.5  # how much the eigenvalues of real noise may differ beyond those of white noise
_MOST_DETAILS = 1 << 14
_LONE_BAND_NOISE = 0.05  # of its standard deviation, at most: with no other band, texture passes for noise


def hsi_floor(hsi: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """What the other bands cannot predict of each band's step from one pixel to the next (after Roger, 1996).

    What neighbours share has passed through the optics, and so belongs to the ground.
    """
    steps = []
    for near, far in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        pairs = chosen_pixels(hsi[near], trusted[near] & trusted[far], _MOST_STEPS)
        steps.append((hsi[near][pairs].astype(float) - hsi[far][pairs]) / np.sqrt(2))
    if sum(map(len, steps)) < 2 * _LEAST_PIXELS:
        return np.zeros(hsi.shape[2])
    spectra = np.concatenate(steps)
    floor, scale = np.zeros(spectra.shape[1]), inverse_spread(spectra)
    live, pixels = np.flatnonzero(scale), min(len(spectra), int(trusted.sum()))
    if len(live) < _LEAST_BANDS:
        return floor
    standard = (spectra[:, live] - spectra[:, live].mean(0)) * scale[live]
    correlation = standard.T @ standard / len(spectra)
    groups = -(-3 * len(live) // pixels)  # a regression needs more pixels than bands
    for first in range(groups):
        within = correlation[first::groups, first::groups]
        floor[live[first::groups]] = _unpredictable(within, pixels) / scale[live[first::groups]] ** 2
    return floor


def msi_floor(msi: np.ndarray, holes: np.ndarray | None) -> np.ndarray:
    """The finest diagonal detail where the image is flattest, less what the bands have in common."""
    step = 2 * max(1, int(np.sqrt(msi.shape[0] * msi.shape[1] / 4 / _MOST_DETAILS)))
    corners = [np.s_[i : msi.shape[0] - 1 + i : step, j : msi.shape[1] - 1 + j : step] for i in (0, 1) for j in (0, 1)]
    a, b, c, d = (msi[corner].reshape(-1, msi.shape[2]).astype(float) for corner in corners)
    detail, floor = (a - b - c + d) / 2, np.zeros(msi.shape[2])
    usable = (a != d).any(1) | (b != c).any(1)
    if holes is not None:
        usable &= ~np.any([holes[corner] for corner in corners], 0).ravel()
    if usable.sum() < 100:
        return floor
    scale = inverse_spread(detail[usable])
    # The slopes' noise is independent of the detail's, so choosing by them does not bias it.
    slope = ((a - d) ** 2 + (b - c) ** 2)[usable] @ scale**2
    flat = detail[usable][slope <= np.quantile(slope, 0.3)]
    live = np.flatnonzero(inverse_spread(flat))
    if not len(live):
        return floor
    spread = np.sqrt(np.mean(flat[:, live] ** 2, 0))
    correlation = (flat[:, live] / spread).T @ (flat[:, live] / spread) / len(flat)
    twin = np.argmax(correlation > 1 - 1e-9, axis=0)  # a band given twice would predict its own noise
    distinct, position = np.unique(twin, return_inverse=True)
    correlation = correlation[np.ix_(distinct, distinct)]
    shares = 1 / np.diag(np.linalg.inv(correlation + 1e-12 * np.eye(len(distinct))))
    weakest = np.linalg.eigvalsh(correlation / np.sqrt(np.outer(shares, shares)))[0]
    floor[live] = (shares * max(weakest, 0))[position] * spread**2
    if len(distinct) == 1:
        floor = np.minimum(floor, _LONE_BAND_NOISE**2 * a[usable].var(0))
    return floor


def capped(
    hsi_variances: np.ndarray, msi_variances: np.ndarray, response: Response, noise_gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lower the variances until neither image's alone would make the pair disagree more than it does."""
    through_srf = response.gain**2 * (response.srf**2 @ hsi_variances)
    noisy = through_srf > 0
    share = min(1.0, float(np.median(response.variances[noisy] / through_srf[noisy]))) if noisy.any() else 0.0
    whole, rest = response.variances / noise_gain, (response.variances - share * through_srf) / noise_gain
    # A band unlike the others shows its own texture as a floor. It is credited with more noise than the
    # quietest band only as far as the HSI's noise leaves some of the disagreement over.
    units = (response.gain * abs(response.srf).sum(1)) ** 2
    measurable = (msi_variances > 0) & (units > 0)
    quietest = units * np.min(msi_variances[measurable] / units[measurable]) if measurable.any() else 0
    return min(1.0, _SLACK * share) * hsi_variances, np.minimum(
        np.minimum(msi_variances, whole), np.maximum(rest, quietest)
    )


def _unpredictable(correlation: np.ndarray, pixels: int) -> np.ndarray:
    bands = len(correlation)
    shares = 1 / np.diag(np.linalg.inv(correlation + 1e-12 * np.eye(bands)))
    # Those hold some of the other bands' noise too. Most eigenvalues are pure noise, and set the level.
    eigenvalues = np.linalg.eigvalsh(correlation / np.sqrt(np.outer(shares, shares)))
    # With few bands the ground may fill half of them. Both quantiles are scaled by Marchenko and Pastur's.
    median, quartile = np.quantile(eigenvalues, [0.5, 0.25])
    level = min(median / (1 - bands / pixels / 3), _UNEVEN * quartile / (1 - 0.8 * np.sqrt(bands / pixels)))
    return shares * max(float(level), 0)
