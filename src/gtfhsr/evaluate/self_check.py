"""How much a fusion beats interpolation, band by band, judged by Wald's protocol on the pair itself."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError, suppress_warnings
from gtfhsr.evaluate.baselines import cubic
from gtfhsr.evaluate.wald import CalibratedPair, RegisteredPair, degraded, registered, sensor_blur
from gtfhsr.fusion import fuse_arrays
from gtfhsr.methods.settings import Settings
from gtfhsr.ops.images.masks import nearest_filled

CLEAR_GAIN = 0.5  # dB. A smaller gain, which lowers the error by under 6 %, is no win
LEAST_PIXELS = 64  # of the HSI, that both images have
ENOUGH_PIXELS = 1000  # of the HSI. With fewer, the check is only a hint
_ENOUGH_TO_LEARN = 200  # pixels of the degraded HSI. With fewer, the ratio is lowered
_FLAT = 1e-5  # of a band's root mean square: an error of interpolation this small is rounding


@dataclass(frozen=True, eq=False)
class SelfCheck:
    """Each HSI band's root-mean-square errors at the reduced scale. NaN where a band is absent or constant."""

    fused_rmse: np.ndarray
    interpolated_rmse: np.ndarray  # of the better of a cubic spline and a smooth image that undoes the blur
    ratio: int  # by which the pair was degraded
    pixels: int  # of the HSI, that were scored

    @property
    def gains(self) -> np.ndarray:
        """In dB, over interpolation."""
        return 20 * np.log10(self.interpolated_rmse / np.maximum(self.fused_rmse, _FLAT * self.interpolated_rmse))

    @property
    def gain(self) -> float:
        return float(np.nanmean(self.gains))


def self_check(
    windows: Iterable[CalibratedPair], settings: Settings, non_negative: bool = True, bands: np.ndarray | None = None
) -> SelfCheck | None:
    """Pooled over these windows of one scene. None if they have too few pixels, or nothing but flat bands.

    All bands are fused, and `bands` are judged, or else all.
    """
    totals, ratio = [], 0
    for window in windows:
        sums = np.zeros((5, window.hsi.shape[2]))
        for pair in registered(window):
            if (pixels := int(pair.usable.sum())) >= LEAST_PIXELS:
                ratio = ratio or _reduction(window.calibration.ratio, pixels)
                sums[:, pair.bands] = _sums(pair, ratio, settings, non_negative)
        totals.append(sums)
    if not ratio:
        return None

    *squares, counts = np.sum(totals, 0)
    fused, spline, deblurred, size = np.sqrt(np.array(squares) / np.maximum(counts, 1))
    interpolated = np.minimum(spline, deblurred)
    judged = interpolated > _FLAT * size
    if bands is not None:
        judged &= np.isin(np.arange(len(judged)), bands)
    if not judged.any():
        return None
    return SelfCheck(np.where(judged, fused, np.nan), np.where(judged, interpolated, np.nan), ratio, int(counts.max()))


def _reduction(ratio: tuple[int, int], pixels: int) -> int:
    """The pair's own ratio, if that leaves the fusion enough pixels to learn from."""
    return max(2, min(*ratio, int(np.sqrt(pixels / _ENOUGH_TO_LEARN))))


def _sums(pair: RegisteredPair, ratio: int, settings: Settings, non_negative: bool) -> np.ndarray:
    """(5, bands): sums of squares of the errors of the fusion and two interpolations, and of the HSI; their count."""
    nothing = np.zeros((5, len(pair.bands)))
    window = tuple(slice(size // ratio * ratio) for size in pair.hsi.shape[:2])
    truth, msi = pair.hsi[window], pair.msi[window]
    if min(truth.shape[:2]) < 2 * ratio:
        return nothing
    blur = sensor_blur(truth.shape, ratio)
    hsi = degraded(truth, blur)

    # The pair is registered and corrected already. What this fusion warns of is no news of the user's cube.
    known = Known(blur.psf, offset=blur.offset, corrections=False)
    try:
        with suppress_warnings():
            fused = fuse_arrays(hsi, msi, known, "reflect", settings, non_negative=non_negative).cube
    except InputError:  # too little is left of this window
        return nothing

    # Undoing the known blur gains a dB or two over a spline with no MSI at all. That must not pass for a win.
    filled = _filled(hsi)
    spline, deblurred = cubic(filled, blur), blur.upsample(np.nan_to_num(filled))()

    scored = pair.usable[window][..., None] & ~np.isnan(truth + fused + spline)
    images = (image - truth for image in (fused, spline, deblurred, 0))
    return np.array([*(np.square(x, dtype=float).sum((0, 1), where=scored) for x in images), scored.sum((0, 1))])


def _filled(hsi: np.ndarray) -> np.ndarray:
    """With each band's gaps given their nearest value, so that a spline can pass them."""
    gaps = np.isnan(hsi)
    common = gaps.all(2)
    filled = nearest_filled(hsi, common)[0].copy()
    for band in np.flatnonzero((gaps & ~common[..., None]).any((0, 1)) & ~gaps.all((0, 1))):
        filled[..., band] = nearest_filled(hsi[..., band], gaps[..., band])[0]
    return filled
