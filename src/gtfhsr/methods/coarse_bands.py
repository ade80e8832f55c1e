"""MSI bands with larger pixels are first fused with the finer ones, as an HSI of their own."""

import numpy as np

from gtfhsr.calibration.flags.saturation import saturated_values
from gtfhsr.calibration.geometry.band_grids import coarse_band_pair
from gtfhsr.methods.guided.fuse import guided_detail
from gtfhsr.methods.guided.method import GuidedSettings
from gtfhsr.methods.hypersharpen.linear import Detail, hypersharpen
from gtfhsr.ops.stencil import working_type

_MOST_PIXELS = 16_000  # of a coarse band, to learn from: a hundred for each weight


def sharpened(msi: np.ndarray, grids: np.ndarray | None, linear: bool = False) -> np.ndarray:
    """The MSI with every band as sharp as the finest. What is NaN or saturated stays so.

    The `linear` estimate alone is four times faster, and will do for an MSI that is only to be degraded.
    """
    if grids is None:
        return msi
    msi = msi.astype(working_type(msi), copy=False)
    outliers = saturated_values(msi)[0]
    sizes, sharp = grids[:, 0].astype(int), msi.copy() if outliers is None else np.where(outliers, np.nan, msi)
    unknown = np.isnan(sharp)
    for size in np.unique(sizes[sizes > 1]):
        bands = sizes == size
        if (problem := coarse_band_pair(sharp, bands, sizes < size, size, grids[bands, 1][[0, 0]])) is not None:
            pair, blur = problem
            estimate = hypersharpen(pair.hsi, pair.msi, pair.flags, blur)
            nothing = Detail(np.zeros_like(pair.msi[..., :1]), np.zeros((1, bands.sum())))
            detail = nothing if linear else guided_detail(estimate, GuidedSettings.components, _MOST_PIXELS)
            sharp[..., bands] = estimate.cube(detail).dense()
    if unknown.any():
        np.copyto(sharp, msi, where=unknown)
    return sharp
