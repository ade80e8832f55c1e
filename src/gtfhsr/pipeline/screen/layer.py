"""What users are told of each pixel of the cube."""

import numpy as np

from gtfhsr.calibration.flags.flags import NO_VALUE, Flag, Flags, bits
from gtfhsr.calibration.flags.selection import beyond_the_hsi, without_spectrum
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.masks import nearest_coarse

EDGE_SLACK = 0.5  # HSI pixels past its edge, of which the HSI's outer pixels still see something


def quality_layer(flags: Flags, blur: Blur, lacking: np.ndarray) -> np.ndarray:
    """(MSI rows, MSI cols) of `Flag` bits as uint8: 0 where both images were fused in the ordinary way.

    `lacking` marks the HSI pixels that lack some of the scene's bands.
    """
    layer = flags.msi | bits(flags.in_msi(NO_VALUE), Flag.NO_MSI_DETAIL)
    layer |= bits(beyond_the_hsi(blur, EDGE_SLACK), Flag.HSI_GAP)
    coarse = bits(~flags.measured, Flag.HSI_GAP) | bits(lacking, Flag.BANDS_MISSING)
    if coarse.any():
        layer |= coarse[nearest_coarse(blur)]
    if (empty := without_spectrum(flags, blur)) is not None:
        layer |= bits(empty, Flag.HSI_GAP | Flag.NO_DATA)
    return layer
