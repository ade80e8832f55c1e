"""What each pixel of a pair is. Only this package sets flags; everything downstream reads them."""

import enum
from dataclasses import dataclass

import numpy as np


class Flag(enum.IntEnum):
    """The bits of a pixel. A pixel with none was measured in the ordinary way."""

    MISSING = 1  # no data
    FILL = 2  # zero in every band, though no file said that zero means no data
    CHANGED = 4  # of the MSI: it shows something else than the HSI does, such as a cloud
    SATURATED = 8  # of the MSI: in some band it is saturated, or wild
    PARTIAL = 16  # it lacks bands: any of the MSI's, or so many of the HSI's that nothing is learnt from it
    BEYOND_SWATH = 32  # of the HSI: in a gap too wide to fill
    BLANK = 64  # of the HSI: zero in every band, and not known to be black ground


NO_VALUE = Flag.MISSING | Flag.FILL | Flag.CHANGED


@dataclass(frozen=True)
class Flags:
    hsi: np.ndarray  # (HSI rows, HSI cols) of `Flag` bits
    msi: np.ndarray  # (MSI rows, MSI cols) of `Flag` bits
    absent_bands: np.ndarray  # (HSI bands,): those that have no value at all
    guessed: np.ndarray | None = None  # (HSI rows, HSI cols, bands): values that come from the pixel's other bands
    msi_guessed: np.ndarray | None = None  # (MSI rows, MSI cols, bands): the same, and values that are clipped

    def in_hsi(self, bits: int) -> np.ndarray:
        return self.hsi & np.uint8(bits) != 0

    def in_msi(self, bits: int) -> np.ndarray:
        return self.msi & np.uint8(bits) != 0

    @property
    def measured(self) -> np.ndarray:
        """HSI pixels that have a spectrum."""
        return ~self.in_hsi(NO_VALUE)

    @property
    def complete(self) -> np.ndarray:
        """Measured HSI pixels that lack few bands, if any."""
        return ~self.in_hsi(NO_VALUE | Flag.PARTIAL)

    @property
    def holes(self) -> np.ndarray | None:
        """MSI pixels that give no detail. None if there are none."""
        holes = self.in_msi(NO_VALUE)
        return holes if holes.any() else None

    @property
    def unknown_values(self) -> np.ndarray | None:
        """The MSI's values that were not measured, as (rows, cols, bands or 1). None if there are none."""
        if (holes := self.holes) is None:
            return self.msi_guessed
        return holes[..., None] if self.msi_guessed is None else holes[..., None] | self.msi_guessed


def bits(mask: np.ndarray, flag: int) -> np.ndarray:
    """A layer of flags with `flag` where the mask is true."""
    return mask * np.uint8(flag)
