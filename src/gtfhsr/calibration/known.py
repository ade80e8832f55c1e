"""What the user knows of the sensors."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import InputError
from gtfhsr.ops.checks import check_choice, finite_matrix, per_axis
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors import srf as srfs
from gtfhsr.ops.stencil import BOUNDARIES


@dataclass(frozen=True)
class Known:
    """What the user gave. None means: estimate it."""

    psf: Any = None
    srf: Any = None
    offset: Any = None  # as in `Calibration`
    wavelengths: Any = None
    band_edges: Any = None
    earlier: Calibration | None = None  # stands in for the first three, and bounds the noise
    offset_may_move: bool = False  # as one from another scene may
    corrections: bool = True  # whether to look for a displacement, detectors, coarse bands, light and tone
    detectors: Any = None  # of each HSI band, counted from 0
    boundary: str | None = None

    @property
    def may_move(self) -> bool:
        """Whether the HSI may be found anywhere else than at the offset."""
        return self.offset is None or self.offset_may_move

    @property
    def states_srf(self) -> bool:
        """Whether the SRF is the user's, and not an earlier estimate."""
        earlier = self.earlier
        return self.srf is not None and (
            earlier is None or earlier.srf_is_stated or not np.allclose(self.srf, earlier.srf)
        )

    def checked(self, ratio: tuple[int, int], hsi_bands: int, msi_bands: int) -> "Known":
        psf, srf, offset, earlier = self.psf, self.srf, self.offset, self.earlier
        if self.boundary is not None:
            check_choice(self.boundary, BOUNDARIES, "boundary")
        if earlier is not None:
            if not isinstance(earlier, Calibration):
                raise InputError("The calibration is not a Calibration. Read a file with Calibration.load first.")
            if (earlier.ratio, earlier.srf.shape) != (ratio, (msi_bands, hsi_bands)):
                raise InputError(
                    f"The calibration is for ratio {earlier.ratio} and (MSI, HSI) bands {earlier.srf.shape}; this "
                    f"pair has {ratio} and {(msi_bands, hsi_bands)}. Calibrate on a pair from the same sensors."
                )
            psf, srf = earlier.psf if psf is None else psf, earlier.srf if srf is None else srf
            offset = earlier.offset if offset is None else offset
        wavelengths = None if self.wavelengths is None else finite_matrix(self.wavelengths, "wavelengths").ravel()
        if wavelengths is not None and len(wavelengths) != hsi_bands:
            raise InputError(
                f"There are {len(wavelengths)} wavelengths. Give one for each of the {hsi_bands} HSI bands."
            )
        if self.band_edges is not None:
            if wavelengths is None:
                raise InputError("Band edges need the HSI's wavelengths. Give those too, or leave out the edges.")
            if len(srfs.from_edges(wavelengths, self.band_edges)) != msi_bands:
                raise InputError(f"The band edges do not fit the MSI. Give one pair for each of its {msi_bands} bands.")
        return dataclasses.replace(
            self,
            psf=None if psf is None else psfs.normalised(psf),
            srf=None if srf is None else srfs.checked(srf, msi_bands, hsi_bands),
            offset=None if offset is None else per_axis(offset, "offset"),
            wavelengths=wavelengths,
            detectors=_counted(self.detectors),
            offset_may_move=self.offset_may_move or (self.offset is None and earlier is not None),
        )


def _counted(detectors: Any) -> np.ndarray | None:
    """Numbered from 0 with none left out, or None if there is only one."""
    return np.unique(detectors, return_inverse=True)[1] if detectors is not None and np.ptp(detectors) else None
