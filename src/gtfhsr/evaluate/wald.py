"""Wald's protocol (Wald, Ranchin and Mangolini, 1997): a real pair is degraded once more, so its HSI is the truth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.corrections import relit, toned
from gtfhsr.calibration.geometry.optics import typical_blur
from gtfhsr.methods.coarse_bands import sharpened
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.displaced import shifted
from gtfhsr.ops.sensors.ratio import corner_offset
from gtfhsr.runtime.cached import cached_property

_LEAST_KNOWN = 0.5  # the share of a footprint that must have data


@dataclass(frozen=True, eq=False)
class CalibratedPair:
    """Two images as they were read, or a window of them, and what was found of them. They may hold NaN."""

    hsi: np.ndarray
    msi: np.ndarray
    blur: Blur  # of the first detector
    calibration: Calibration
    light: np.ndarray | None = None  # `Corrections.light` at the HSI's pixels

    @cached_property
    def corrected_msi(self) -> np.ndarray:
        """As the fusion uses it: with coarse bands sharpened, in linear units, and in the HSI's light."""
        msi = toned(sharpened(np.atleast_3d(self.msi), self.calibration.band_grids), self.calibration.tone)
        return msi if self.light is None else relit(msi, self.light, self.blur)

    def with_msi_bands(self, bands: np.ndarray) -> "CalibratedPair":
        """The pair as if the MSI had only these bands."""
        names = "srf", "gain", "dark", "msi_noise", "tolerance", "tone", "band_grids"
        parts = {name: part[bands] for name in names if (part := getattr(self.calibration, name)) is not None}
        if "band_grids" in parts and parts["band_grids"][:, 0].min() > 1:  # no band is left to sharpen the others
            parts["band_grids"] = None
        light = None if self.light is None else self.light[..., np.r_[bands, len(self.calibration.gain) + bands]]
        msi = np.atleast_3d(self.msi)[..., bands]
        return CalibratedPair(self.hsi, msi, self.blur, replace(self.calibration, **parts), light)

    def detectors(self) -> Iterator[tuple[np.ndarray, Blur]]:
        """The HSI bands of each detector, and its blur."""
        detectors, shifts = self.calibration.detectors, self.calibration.detector_shifts
        if detectors is None or shifts is None:
            yield np.arange(self.hsi.shape[2]), self.blur
        else:
            yield from ((np.flatnonzero(detectors == n), shifted(self.blur, by)) for n, by in enumerate(shifts))


@dataclass(frozen=True, eq=False)
class RegisteredPair:
    """One detector's bands of the HSI, and the MSI on the very same pixels. NaN where either has no data."""

    bands: np.ndarray
    hsi: np.ndarray
    msi: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        """The pixels that both images have."""
        return ~(np.isnan(self.hsi).all(2) | np.isnan(self.msi).all(2))


def registered(pair: CalibratedPair) -> list[RegisteredPair]:
    """One for each detector. The MSI is degraded through the pair's own blur; the HSI is not resampled."""
    msi, found = pair.corrected_msi, []
    for bands, blur in pair.detectors():
        coarse_msi = degraded(msi, blur)
        coarse_msi[blur.inside() < _LEAST_KNOWN] = np.nan
        found.append(RegisteredPair(bands, pair.hsi[..., bands], coarse_msi))
    return found


def sensor_blur(shape: tuple[int, ...], ratio: int) -> Degradation:
    """Square pixels behind typical optics, on a grid with the same corner. `ratio` divides the rows and columns."""
    return typical_blur(Degradation([[1]], (shape[0], shape[1]), ratio), corner_offset((ratio, ratio)))


def degraded(image: np.ndarray, blur: Blur) -> np.ndarray:
    """`blur.forward` over the values that are not NaN, so that a gap does not spread."""
    gaps = np.isnan(image)
    if not gaps.any():
        return blur.forward(image)
    known = blur.forward((~gaps).astype(image.dtype))
    return blur.forward(np.where(gaps, 0, image)) / np.where(known >= _LEAST_KNOWN, known, np.nan)
