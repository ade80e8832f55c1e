"""The two images as the survey reads them: a window at a time, with the MSI on a grid that follows the HSI's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtfhsr.ops.images.filters import interpolated, resampled
from gtfhsr.ops.sensors.ratio import corner_offset

Reader = Callable[[slice, slice], np.ndarray]
Sharpener = Callable[[np.ndarray, np.ndarray | None, bool], np.ndarray]  # (MSI, band grids, linear) to a sharp MSI


@dataclass(frozen=True)
class Images:
    """Readers give (rows, cols, bands) with NaN for no data."""

    hsi_shape: tuple[int, ...]
    msi_shape: tuple[int, ...]
    read_hsi: Reader
    read_msi: Reader
    ratio: tuple[int, int]
    offset: tuple[float, float]  # as the two grids have it
    sharpen: Sharpener  # a fusion of the coarse bands with the fine ones, which the pipeline provides
    positions: np.ndarray | None = None  # of a swath: (HSI rows, HSI cols, 2) on the MSI
    band_grids: np.ndarray | None = None  # as in `Calibration`. The MSI's windows come sharpened
    linear: bool = False  # whether the quicker, linear sharpening will do

    @classmethod
    def of(cls, hsi: np.ndarray, msi: np.ndarray, ratio: tuple[int, int], sharpen: Sharpener) -> "Images":
        readers = (lambda rows, cols: hsi[rows, cols]), (lambda rows, cols: msi[rows, cols])
        return cls(hsi.shape, msi.shape, *readers, ratio, corner_offset(ratio), sharpen)

    @property
    def misalignment(self) -> np.ndarray:
        """The part of the offset that belongs to these two grids. `Calibration.offset` holds only the rest."""
        return np.subtract(self.offset, corner_offset(self.ratio))

    @property
    def origin(self) -> np.ndarray:
        """The MSI pixel at the corner of HSI pixel (0, 0)."""
        return np.round(self.misalignment).astype(int)

    def bytes_of(self, rows: int, cols: int) -> int:
        """Of both images under so many HSI pixels."""
        return 4 * rows * cols * (self.hsi_shape[2] + math.prod(self.ratio) * (self.msi_shape[2] + 2))

    def msi_under(self, rows: range, cols: range, shift: Any = (0, 0)) -> np.ndarray:
        """`ratio` MSI pixels for each of these HSI pixels, moved by a whole `shift` of them. NaN beyond the MSI."""
        fine = [
            range(first + ratio * (span.start + by), first + ratio * (span.stop + by))
            for span, first, ratio, by in zip((rows, cols), self.origin, self.ratio, shift)
        ]
        if self.positions is None:
            return self._msi(*fine)

        at = interpolated(self.positions, *((np.array(span) + 0.5) / r - 0.5 for span, r in zip(fine, self.ratio)))
        first, last = np.floor(at.min((0, 1))).astype(int) - 1, np.ceil(at.max((0, 1))).astype(int) + 2
        return resampled(self._msi(range(first[0], last[0]), range(first[1], last[1])), at - first)

    def _msi(self, rows: range, cols: range) -> np.ndarray:
        down, across = (slice(max(span.start, 0), min(span.stop, n)) for span, n in zip((rows, cols), self.msi_shape))
        if down.start >= down.stop or across.start >= across.stop:
            return np.full((len(rows), len(cols), self.msi_shape[2]), np.nan, np.float32)
        within = self.sharpen(self.read_msi(down, across).astype(np.float32, copy=False), self.band_grids, self.linear)
        if within.shape[:2] == (len(rows), len(cols)):
            return within
        beyond = [(part.start - span.start, span.stop - part.stop) for part, span in ((down, rows), (across, cols))]
        return np.pad(within, [*beyond, (0, 0)], constant_values=np.nan)


def widened(span: range, margin: int) -> range:
    return range(span.start - margin, span.stop + margin)


def as_slice(span: range) -> slice:
    return slice(span.start, span.stop)
