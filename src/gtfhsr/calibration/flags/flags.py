"""What each pixel of a pair is. Only the screen and this package set flags; everything downstream reads them."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.io.flags import Flag

NO_VALUE = Flag.NO_MSI_DETAIL | Flag.HSI_GAP | Flag.CLOUD_OR_CHANGE


@dataclass(frozen=True)
class Flags:
    hsi: np.ndarray  # (HSI rows, HSI cols) of `Flag` bits
    msi: np.ndarray  # (MSI rows, MSI cols) of `Flag` bits
    absent_bands: np.ndarray  # (HSI bands,): those that have no value at all
    guessed: np.ndarray | None = None  # (HSI rows, HSI cols, bands): values that come from the pixel's other bands
    msi_guessed: np.ndarray | None = None  # (MSI rows, MSI cols, bands): the same, and values that are clipped
    empty: float = np.nan  # how the HSI marks its gaps, and so the cube: zero if all of them were undeclared zeros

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
        return ~self.in_hsi(NO_VALUE | Flag.BANDS_MISSING)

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
