"""What a fusion returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.methods.cube import Factored
from gtfhsr.runtime.deferred import WithDeferredFields


@dataclass(frozen=True)
class Iteration:
    """One iteration of Algorithm 2. Residuals are relative Frobenius norms.

    Attributes
    ----------
    number
        Counts from 1, in each patch.
    hsi_residual, msi_residual, split_residual
        How far the constraints on the HSI, on the MSI, and Ĝ = G are from holding.
    change
        How much the core changed.
    density
        The share of the core's blocks that are not zero.
    """

    number: int
    hsi_residual: float
    msi_residual: float
    split_residual: float
    change: float
    density: float


Callback = Callable[[Iteration], bool | None]


class Solution(NamedTuple):
    """What a method gives. `Result` describes the fields."""

    cube: Factored
    core: Any = None  # this and the factors may be `Deferred`
    factors: Any = None
    history: tuple[Iteration, ...] = ()
    uncertainty: np.ndarray | None = None
    coded_share: float = 0.0

    def result(self, calibration: Calibration, displacement: np.ndarray | None, found: tuple[str, ...]) -> "Result":
        solved: dict[str, Any] = self._asdict() | {"cube": self.cube.dense()}
        return Result(**solved, calibration=calibration, displacement=displacement, corrections=found)


@dataclass(frozen=True, eq=False, repr=False)
class Result(WithDeferredFields):
    """A fused cube, and how it came about.

    Attributes
    ----------
    cube
        (MSI rows, MSI cols, HSI bands), in the HSI's units. A DataArray if the inputs were.
    calibration
        What was given of the sensors, and what was estimated.
    core, factors
        The Tucker core (L1, L2, C) and (U1, U2, U3) of the cube's C leading components. None for methods other
        than `bgs` and `paper`, for an image larger than the setting `patch`, and for several detectors.
    history
        Every `Iteration`, patch after patch.
    uncertainty
        Each pixel's expected root-mean-square error over the bands, if the settings ask for it.
    displacement
        (HSI rows, HSI cols, 2): where each HSI pixel lies beyond `offset`, as (row, col) in MSI pixels. None if one
        shift holds for all.
    corrections
        What was found and corrected, in words.
    coded_share
        The share of the pixels on which Algorithm 2 was applied, from 0 to 1. `bgs` leaves it out where it would
        change nothing. None for a lazy cube.
    """

    cube: Any
    calibration: Calibration
    core: np.ndarray | None = None
    factors: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    history: tuple[Iteration, ...] = ()
    uncertainty: Any = None
    displacement: np.ndarray | None = None
    corrections: tuple[str, ...] = ()
    coded_share: float | None = None

    @property
    def psf(self) -> np.ndarray | None:
        """The blur, of unit sum."""
        return self.calibration.psf

    @property
    def srf(self) -> np.ndarray:
        """The responses (MSI bands, HSI bands)."""
        return self.calibration.srf

    @property
    def offset(self) -> tuple[float, float]:
        """The offset that goes with `psf`."""
        return self.calibration.offset

    @property
    def agreement(self) -> float:
        """How well the two images agree, from 0 to 1."""
        return self.calibration.agreement

    def __repr__(self) -> str:
        return f"Result(cube of shape {self.cube.shape}, agreement {self.agreement:.4f})"
