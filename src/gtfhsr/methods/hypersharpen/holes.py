"""Values that the MSI lacks, as far as the HSI tells them."""

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.calibration.flags import selection
from gtfhsr.calibration.flags.flags import Flag
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.filters import resampled
from gtfhsr.ops.images.statistics import inverse_spread

_RIM_STEPS = 3
_LEAST_DOUBT = 0.01  # of what the HSI says of the MSI, as a share of a footprint


def with_holes_closed(pair: Pair, blur: Blur, calibration: Calibration) -> np.ndarray:
    """The MSI, in which a hole fades from its rim inward to what the HSI says of it."""
    unknown = pair.flags.unknown_values
    if unknown is None:
        return pair.msi
    expected, msi = expected_msi(calibration, pair.hsi), pair.msi.copy()
    if pair.distance_to_valid is not None:
        fade = -np.expm1(-((2 * pair.distance_to_valid / max(blur.ratio)) ** 2))
        msi += fade[..., None] * (resampled(expected, blur.coordinates()) - msi)
    usable = (selection.covered(pair.flags, blur) & (blur.inside() > 0.5))[..., None]
    if pair.flags.in_msi(Flag.BANDS_MISSING).any():  # where a band is mostly guessed, the HSI sets its level
        mostly = usable & (blur.forward(unknown.astype(msi.dtype)) > 0.5)
        msi += unknown * blur.upsample(mostly * (expected - blur.forward(msi)))()

    # What an HSI pixel still misses is put into its unknown values. Upsampling would spread it over measured ones.
    spread = blur.adjoint(np.ones_like(expected[..., :1]))
    reach, whole = blur.forward(spread * unknown), float(blur.forward(spread).max())
    trusted = selection.training_pixels(pair.flags, blur)
    misses = (expected - blur.forward(msi))[trusted]
    doubt = _LEAST_DOUBT + misses.std(0) * inverse_spread(expected[trusted])
    gains = (usable / (abs(reach) + doubt * whole)).astype(msi.dtype)
    for _ in range(_RIM_STEPS):
        msi += unknown * blur.adjoint(gains * (expected - blur.forward(msi)))
    return msi
