"""From a calibrated pair to a cube."""

import dataclasses

import numpy as np

from gtfhsr.calibrate.calibration import Calibration
from gtfhsr.methods.bgs import fuse_bgs
from gtfhsr.methods.guided import fuse_guided
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.settings import BgsSettings, Settings
from gtfhsr.methods.start import linear_start
from gtfhsr.model import psf as psfs
from gtfhsr.model.degradation import Blur, Degradation
from gtfhsr.model.pair import Pair

_UNRELIABLE = 0.1  # the misfit from which the cube is kept near the HSI's range


def solve(
    pair: Pair, blur: Blur, calibration: Calibration, settings: Settings, callback: Callback | None = None
) -> Result:
    if isinstance(settings, BgsSettings):
        if settings.kronecker_rank is not None and isinstance(blur, Degradation):
            blur = blur.like(psfs.truncated(blur.psf, settings.kronecker_rank), blur.offset)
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
    if pair.absent_bands.any():
        result.cube[..., pair.absent_bands] = np.nan
    if (unknown := pair.unknown(blur)) is not None:
        result.cube[unknown] = np.nan
        if result.uncertainty is not None:
            result.uncertainty[unknown] = np.nan
    return result


def working_bytes(
    shape: tuple[int, int], hsi_shape: tuple[int, ...], msi_bands: int, settings: Settings, itemsize: int
) -> int:
    """An upper estimate of the memory that `solve` needs, the cube included."""
    bands = hsi_shape[2]
    if isinstance(settings, BgsSettings):
        rank = min(settings.spectral_rank, bands)
        planes = max(8 * rank + 7 * msi_bands, bands + 3 * rank + 5 * msi_bands)
    else:
        rank = min(settings.components, bands)
        planes = max(3 * rank + 32, bands + 2 * rank) + 6 * msi_bands + 40 * settings.uncertainty
    coarse_planes = 10 * bands + (0 if isinstance(settings, BgsSettings) else 400)
    return itemsize * (shape[0] * shape[1] * (planes + 4) + hsi_shape[0] * hsi_shape[1] * coarse_planes)


def _keep_in_range(cube: np.ndarray, hsi: np.ndarray, misfit: float) -> None:
    """Fine pixels may pass the HSI's range, but the less so the worse the pair. No band gains a sign."""
    low, high = hsi.min((0, 1)), hsi.max((0, 1))
    margin = (high - low) * max(0.03 / misfit**2, 0.1)
    np.clip(cube, np.where(low >= 0, np.maximum(low - margin, 0), low - margin), high + margin, out=cube)
