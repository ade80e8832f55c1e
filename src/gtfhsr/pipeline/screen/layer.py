"""What users are told of each pixel of the cube."""

import enum

import numpy as np

from gtfhsr.calibration.flags.flags import NO_VALUE, Flag, Flags, bits
from gtfhsr.calibration.flags.selection import beyond_the_hsi, without_spectrum
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.masks import nearest_coarse

EDGE_SLACK = 0.5  # HSI pixels past its edge, of which the HSI's outer pixels still see something


class Quality(enum.IntEnum):
    """The bits of the quality file's `flags`. Users store them, so they never change."""

    NO_MSI_DETAIL = 1
    HSI_GAP = 2
    CLOUD_OR_CHANGE = 4
    SATURATED = 8
    USER_MASK = 16
    BANDS_MISSING = 32


def quality_layer(flags: Flags, blur: Blur) -> np.ndarray:
    """(MSI rows, MSI cols) of `Quality` bits as uint8: 0 where both images were fused in the ordinary way."""
    layer = (
        bits(flags.in_msi(NO_VALUE), Quality.NO_MSI_DETAIL)
        | bits(flags.in_msi(Flag.CHANGED), Quality.CLOUD_OR_CHANGE)
        | bits(flags.in_msi(Flag.SATURATED), Quality.SATURATED)
        | bits(flags.in_msi(Flag.PARTIAL), Quality.BANDS_MISSING)
        | bits(beyond_the_hsi(blur, EDGE_SLACK), Quality.HSI_GAP)
    )
    coarse = bits(~flags.measured, Quality.HSI_GAP) | bits(flags.in_hsi(Flag.PARTIAL), Quality.BANDS_MISSING)
    if coarse.any():
        layer |= coarse[nearest_coarse(blur)]
    if (empty := without_spectrum(flags, blur)) is not None:
        layer |= bits(empty, Quality.HSI_GAP)
    return layer
