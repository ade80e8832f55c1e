"""Which pixels to learn from, and which to leave empty, given the flags and the blur."""

import numpy as np

from gtfhsr.calibration.flags.flags import Flag, Flags
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.masks import grown, nearest_coarse, share_seen

WHOLE = 0.99  # the share of a footprint that counts as all of it
_LEAST_TRAINING_PIXELS = 40
_EDGE_SLACK = 3  # HSI pixels by which the two images' edges of one swath may differ


def covered(flags: Flags, blur: Blur) -> np.ndarray:
    """Measured HSI pixels that lie on the MSI."""
    if blur.inside().min() > 0.999:
        return flags.measured
    positions = blur.positions()
    down, across = (abs(positions[..., axis] - (n - 1) / 2) <= (n + 1) / 2 for axis, n in enumerate(blur.shape))
    on_msi = flags.measured & down & across
    return on_msi if on_msi.any() else flags.measured


def training_pixels(flags: Flags, blur: Blur, least_inside: float = WHOLE) -> np.ndarray:
    """The HSI pixels to learn from. Each criterion is applied in turn, unless it would leave too few."""
    criteria = [flags.complete]
    if (holes := flags.holes) is not None:
        in_holes = share_seen(blur, holes)
        criteria += [in_holes < 0.5, in_holes < 1 - WHOLE]
    if flags.msi_guessed is not None:
        criteria.append(share_seen(blur, flags.in_msi(Flag.BANDS_MISSING)) < 1 - WHOLE)
    # Blank pixels may be undeclared fill, which ignores the sensors' gains and dark offsets.
    criteria += [~grown(flags.in_hsi(Flag.BLANK)), blur.inside() > least_inside]

    chosen = covered(flags, blur)
    for criterion in criteria:
        if (chosen & criterion).sum() >= min(_LEAST_TRAINING_PIXELS, chosen.sum()):
            chosen = chosen & criterion
    return chosen


def without_spectrum(flags: Flags, blur: Blur) -> np.ndarray | None:
    """The MSI pixels that stay empty in the cube: gaps that both images share, and those beyond the swath."""
    measured, holes = flags.measured, flags.holes
    if measured.all():
        return None
    nearest = nearest_coarse(blur)
    empty = flags.in_hsi(Flag.NO_DATA)[nearest]
    if holes is None:
        return empty

    # Where both images end, the HSI's edge is a staircase beside the MSI's, which is the truer.
    near_hole = np.zeros_like(measured)
    near_hole[tuple(index[holes] for index in nearest)] = True
    empty &= ~(grown(near_hole, _EDGE_SLACK) & grown(measured, _EDGE_SLACK))[nearest]
    return empty | (grown(~measured, _EDGE_SLACK - 1)[nearest] & holes)


def beyond_the_hsi(blur: Blur, slack: float) -> np.ndarray:
    """The MSI pixels that lie more than `slack` HSI pixels past the HSI's edge."""
    rows, cols = (
        abs(blur.coordinates()[..., axis] - (n - 1) / 2) > n / 2 + slack for axis, n in enumerate(blur.coarse_shape)
    )
    return rows | cols
