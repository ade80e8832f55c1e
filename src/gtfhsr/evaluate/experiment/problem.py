"""A pair as the methods get it."""

import dataclasses
import hashlib
from dataclasses import dataclass

import numpy as np

from gtfhsr.ops.degradation import Degradation


@dataclass(frozen=True, eq=False)
class Problem:
    """A pair. The PSF and the SRF are None if the condition is blind, and a real pair has no SRF."""

    hsi: np.ndarray
    msi: np.ndarray
    psf: np.ndarray | None
    srf: np.ndarray | None
    blur: Degradation  # that made the HSI. Only the baselines know it in a blind condition
    wavelengths: np.ndarray | None = None
    name: str = ""  # of its file when it is exported, without a suffix
    seed: int = 0  # for a method's random start
    is_measured: bool = False  # whether both images are the sensors' own

    @property
    def offset(self) -> tuple[float, float] | None:
        """The offset, which is told with the PSF."""
        return None if self.psf is None else self.blur.offset

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the cube."""
        return *self.blur.shape, self.hsi.shape[2]

    def without_msi_band(self, band: int) -> "Problem":
        return dataclasses.replace(self, msi=np.delete(self.msi, band, 2), name=f"{self.name}_without{band + 1}")

    def digest(self) -> str:
        """Hash all that a method is given, but for the name and the seed."""
        found = hashlib.sha256(repr((self.blur.offset, self.blur.boundary, self.shape)).encode())
        for array in (self.hsi, self.msi, self.psf, self.srf, self.blur.psf, self.wavelengths):
            found.update(b"none" if array is None else np.ascontiguousarray(array).data)
        return found.hexdigest()
