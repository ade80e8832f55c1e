"""How a pair is made from a reference, and what the methods are told of it."""

import math
from dataclasses import dataclass

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.simulation import simulate
from gtfhsr.experiment.references import Reference
from gtfhsr.model import psf as psfs
from gtfhsr.model.geometry import MAX_RATIO

BOUNDARY, OFFSET = "periodic", 0  # as in the paper
PSFS = {"igk": psfs.igk(), **{f"agk{number}": psfs.agk(number) for number in (1, 2, 3, 4)}}


@dataclass(frozen=True, eq=False)
class Problem:
    """A pair. The PSF and the SRF are None if the condition is blind."""

    hsi: np.ndarray
    msi: np.ndarray
    psf: np.ndarray | None
    srf: np.ndarray | None


@dataclass(frozen=True)
class Protocol:
    conditions: tuple[str, ...]  # a name in PSFS, with "blind-" before it if the methods are not told
    ratio: int
    snr: tuple[float, float] | None = None  # of the HSI and the MSI, in dB
    seed: int = 0

    def __post_init__(self) -> None:
        names = tuple(dict.fromkeys("blind-agk4" if name == "blind" else name for name in self.conditions))
        object.__setattr__(self, "conditions", names)
        for name in names:
            if name.removeprefix("blind-") not in PSFS:
                raise InputError(
                    f"There is no condition {name!r}. Choose from {', '.join(PSFS)}, blind, and blind-igk to "
                    "blind-agk4."
                )
        if not 2 <= self.ratio <= MAX_RATIO:
            raise InputError(f"--ratio is {self.ratio}. Give a whole number from 2 to {MAX_RATIO}.")
        if self.snr is not None and not all(math.isfinite(snr) and abs(snr) <= 200 for snr in self.snr):
            raise InputError(f"--snr is {self.snr[0]} {self.snr[1]}. Give two ratios in dB, as in 30 40.")
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}. Give a whole number from 0.")

    def problem(self, reference: Reference, condition: str) -> Problem:
        psf, (hsi_snr, msi_snr) = PSFS[condition.removeprefix("blind-")], self.snr or (None, None)
        hsi, msi = simulate(
            reference.cube,
            psf,
            reference.srf,
            self.ratio,
            offset=OFFSET,
            boundary=BOUNDARY,
            hsi_snr=hsi_snr,
            msi_snr=msi_snr,
            seed=self.seed,
        )
        return Problem(hsi, msi, psf, reference.srf) if condition in PSFS else Problem(hsi, msi, None, None)

    @property
    def showcase(self) -> str:
        """The condition of the figures that show only one: the most anisotropic known blur, if any is."""
        return next((name for name in reversed(PSFS) if name in self.conditions), self.conditions[-1])

    def __str__(self) -> str:
        noise = "no noise" if self.snr is None else "SNR {:g} dB (HSI) and {:g} dB (MSI)".format(*self.snr)
        return f"ratio {self.ratio}; {BOUNDARY} border; offset {OFFSET}; {noise}"
