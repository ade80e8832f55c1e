"""From a calibrated pair to a cube."""

import dataclasses

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.errors import warn
from gtfhsr.flags.changes import without_changes
from gtfhsr.flags.fill import without_fill
from gtfhsr.flags.pair import Pair
from gtfhsr.flags.selection import empty_value, without_spectrum
from gtfhsr.methods.bgs.fuse import fuse_bgs, is_patched
from gtfhsr.methods.guided.fuse import fuse_guided
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.settings import BgsSettings, Settings
from gtfhsr.methods.start.linear import linear_start
from gtfhsr.model import psf as psfs
from gtfhsr.model.degradation import Blur, Degradation

_UNRELIABLE = 0.1  # the misfit from which the cube is kept near the HSI's range
_SPIKE_DAMPING = 1e-2


def solve(
    pair: Pair, blur: Blur, calibration: Calibration, settings: Settings, callback: Callback | None = None
) -> Result:
    pair = without_fill(pair, blur)
    screened = without_changes(pair, blur, expected_msi(calibration, pair.hsi), calibration.tolerance)
    if screened is not pair:
        warn(
            "In places the two images show different things, such as clouds or change. There the cube follows the "
            "HSI, with no added detail."
        )
    result = _fused(screened, blur, calibration, settings, callback)
    if pair.spikes is not None:
        blur.lift(pair.spikes, _SPIKE_DAMPING)(onto=result.cube)
    if pair.flags.absent_bands.any():
        result.cube[..., pair.flags.absent_bands] = np.nan
    if (unknown := without_spectrum(pair.flags, blur)) is not None:
        result.cube[unknown] = np.where(pair.flags.absent_bands, np.nan, empty_value(pair.flags))
        if result.uncertainty is not None:
            result.uncertainty[unknown] = np.nan
    return result


def _fused(pair: Pair, blur: Blur, calibration: Calibration, settings: Settings, callback: Callback | None) -> Result:
    if isinstance(settings, BgsSettings):
        if settings.kronecker_rank is not None and isinstance(blur, Degradation):
            blur = blur.like(psfs.truncated(blur.psf, settings.kronecker_rank), blur.offset)
        if not settings.linear_start and not any(np.ptp(image, (0, 1)).any() for image in (pair.hsi, pair.msi)):
            # A uniform pair has arbitrary singular vectors, which would leave a ripple. The start is exact there.
            settings = dataclasses.replace(settings, linear_start=True, iterations=0)
        # From zero this is the paper's method, which takes the images as they are.
        silent = dataclasses.replace(
            calibration, hsi_noise=0 * calibration.hsi_noise, msi_noise=0 * calibration.msi_noise
        )
        start = linear_start(pair, blur, calibration if settings.linear_start else silent)
        result = fuse_bgs(start, blur, calibration, settings, callback)
    else:
        start = linear_start(pair, blur, calibration)
        result = fuse_guided(start, blur, calibration, settings)
    if start.misfit > _UNRELIABLE:
        _keep_in_range(result.cube, pair.hsi, start.misfit)
    return result


def working_bytes(
    shape: tuple[int, int], hsi_shape: tuple[int, ...], msi_bands: int, settings: Settings, itemsize: int
) -> int:
    """An upper estimate of the memory that `solve` needs, the cube included."""
    bands, pixels = hsi_shape[2], shape[0] * shape[1]
    if isinstance(settings, BgsSettings):
        rank = min(settings.spectral_rank, bands)
        coded = min(pixels, (settings.patch // 2 + 128) ** 2) if is_patched(shape, settings) else pixels
        coding = pixels * (2 * rank + 3 * msi_bands) + coded * (6 * rank + 8 * msi_bands)
        values = max(coding, pixels * (bands + 2 * rank + 2 * msi_bands))
        coarse_planes = 10 * bands
    else:
        rank = min(settings.components, bands)
        values = pixels * (max(bands + rank, 3 * rank) + 3 * msi_bands + 36 * settings.uncertainty) + (8 << 20)
        coarse_planes = 10 * bands + 300
    return itemsize * (values + 8 * pixels + hsi_shape[0] * hsi_shape[1] * coarse_planes)


def _keep_in_range(cube: np.ndarray, hsi: np.ndarray, misfit: float) -> None:
    """Fine pixels may pass the HSI's range, but the less so the worse the pair. No band gains a sign."""
    low, high = hsi.min((0, 1)), hsi.max((0, 1))
    margin = (high - low) * max(0.03 / misfit**2, 0.1)
    np.clip(cube, np.where(low >= 0, np.maximum(low - margin, 0), low - margin), high + margin, out=cube)
