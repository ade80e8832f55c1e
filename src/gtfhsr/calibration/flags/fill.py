"""Zeros that the screen of the scene leaves open: fill in both images alike, dropped lines, or black ground."""

from dataclasses import replace

import numpy as np

from gtfhsr.calibration.flags.flags import Flag, bits
from gtfhsr.calibration.flags.pair import Pair, beyond_swath
from gtfhsr.calibration.flags.selection import WHOLE
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.masks import grown, nearest_coarse, nearest_filled, share_seen

_DARK = 0.1  # of the HSI's median brightness
_SLACK = 2  # HSI pixels, for the blur and a shift
_TOUCHED = 0.05  # the share of a footprint from which zeros show in an HSI pixel
_CLEARLY_SHARP = 0.8  # the error of a sharp edge, as a share of a faded one's


def without_fill(pair: Pair, blur: Blur) -> Pair:
    """Zero pixels become gaps, unless the other image is black there too. The same pair if none does."""
    measured = pair.flags.measured
    hsi_zeros = pair.flags.in_hsi(Flag.BLANK) & measured
    msi_zeros = pair.msi[..., 0] == 0
    msi_zeros[msi_zeros] = ~pair.msi[msi_zeros].any(1)
    if not (hsi_zeros.any() or msi_zeros.any()) or not (measured & ~hsi_zeros).any():
        return pair
    zero_share = share_seen(blur, msi_zeros)
    within_msi_zeros = ~grown(zero_share < WHOLE)

    brightness, lit = abs(pair.hsi).sum(2), (zero_share < WHOLE) & measured
    bright = brightness > (_DARK * np.median(brightness[lit]) if lit.any() else 0)
    msi_alone = within_msi_zeros & (bright | ~measured) & ~grown(hsi_zeros, _SLACK)
    hsi_alone = hsi_zeros & ~grown(zero_share > 0.5, _SLACK)
    if not (msi_alone.any() or hsi_alone.any() or _ends_sharply(pair, blur, brightness, zero_share)):
        return pair
    from scipy.ndimage import binary_propagation

    # Lone black pixels are shadows. Fill is wide, or reaches the border.
    seeds = within_msi_zeros[nearest_coarse(blur)]
    seeds[[0, -1]] = seeds[:, [0, -1]] = True
    pair = _without_hsi_pixels(pair, hsi_zeros) if hsi_zeros.any() else pair
    return pair.with_holes(binary_propagation(seeds & msi_zeros, mask=msi_zeros), Flag.NO_MSI_DETAIL)


def with_black_ground(pair: Pair, blur: Blur, dark: np.ndarray, tolerance: np.ndarray) -> Pair:
    """Zero pixels are ground, and are learnt from, if the MSI is at its dark level there."""
    blank = pair.flags.in_hsi(Flag.BLANK)
    if not blank.any() or (np.median(abs(blur.forward(pair.msi)[blank] - dark), 0) > tolerance / 2).any():
        return pair
    return replace(pair, flags=replace(pair.flags, hsi=pair.flags.hsi ^ bits(blank, Flag.BLANK)))


def _without_hsi_pixels(pair: Pair, fill: np.ndarray) -> Pair:
    measured = pair.flags.measured & ~fill
    hsi = nearest_filled(pair.hsi, ~measured)[0]
    layer = pair.flags.hsi & ~np.uint8(Flag.BLANK)
    layer |= bits(fill, Flag.HSI_GAP) | bits(beyond_swath(measured), Flag.NO_DATA)
    return replace(
        pair, hsi=hsi, flags=replace(pair.flags, hsi=layer, empty=0.0 if pair.flags.measured.all() else np.nan)
    )


def _ends_sharply(pair: Pair, blur: Blur, brightness: np.ndarray, zero_share: np.ndarray) -> bool:
    """Whether the HSI's pixels end as under a mask, or fade as they would beside black ground."""
    seen = abs(blur.forward(pair.msi)).sum(2)
    usable = pair.flags.measured & (seen > 0)
    inner, edge = usable & (zero_share < _TOUCHED), usable & (abs(zero_share - 0.5) < 0.5 - _TOUCHED)
    if not inner.any() or not edge.any():
        return False

    # The nearest whole pixels tell what the HSI's brightness is to the MSI's.
    gains = nearest_filled(brightness / np.where(inner, seen, 1), ~inner)[0]
    faded = (gains * seen)[edge]
    sharp = faded / (1 - zero_share[edge]) * (brightness[edge] > 0)
    return bool(abs(brightness[edge] - sharp).sum() < _CLEARLY_SHARP * abs(brightness[edge] - faded).sum())
