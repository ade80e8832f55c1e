"""How a pair is made from a reference, and what the methods are told of it."""

import math
from dataclasses import dataclass

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.simulation import simulate
from gtfhsr.evaluate.wald import sensor_blur
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors.ratio import MAX_RATIO

BOUNDARY, OFFSET = "periodic", 0  # as in the paper
PSFS = {"igk": psfs.igk(), **{f"agk{number}": psfs.agk(number) for number in (1, 2, 3, 4)}}
WALD = ("wald", "blind-wald")  # the conditions of a real pair


@dataclass(frozen=True, eq=False)
class Problem:
    """A pair. The PSF and the SRF are None if the condition is blind, and a real pair has no SRF."""

    hsi: np.ndarray
    msi: np.ndarray
    psf: np.ndarray | None
    srf: np.ndarray | None
    blur: Degradation  # that made the HSI. Only the baselines know it in a blind condition


@dataclass(frozen=True)
class Protocol:
    conditions: tuple[str, ...]  # "wald" or a name in PSFS, with "blind-" before it if the methods are not told
    ratio: int
    snr: tuple[float, float] | None = None  # of the HSI and the MSI, in dB
    seed: int = 0
    is_wald: bool = False  # whether the references are real pairs

    def __post_init__(self) -> None:
        blind = "blind-wald" if self.is_wald else "blind-agk4"
        names = tuple(dict.fromkeys(blind if name == "blind" else name for name in self.conditions))
        object.__setattr__(self, "conditions", names)
        for name in names:
            if self.is_wald and name not in WALD:
                raise InputError(f"There is no condition {name!r} for a real pair. Choose wald or blind.")
            if not self.is_wald and name.removeprefix("blind-") not in PSFS:
                raise InputError(
                    f"There is no condition {name!r}. Choose from {', '.join(PSFS)}, blind, and blind-igk to "
                    "blind-agk4, or give --hsi and --msi for wald."
                )
        if not 2 <= self.ratio <= MAX_RATIO:
            raise InputError(f"--ratio is {self.ratio}. Give a whole number from 2 to {MAX_RATIO}.")
        if self.snr is not None and not all(math.isfinite(snr) and abs(snr) <= 200 for snr in self.snr):
            raise InputError(f"--snr is {self.snr[0]} {self.snr[1]}. Give two ratios in dB, as in 30 40.")
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}. Give a whole number from 0.")

    def problem(self, reference: Reference, condition: str) -> Problem:
        is_blind = condition.startswith("blind-")
        if reference.msi is not None:
            blur = sensor_blur(reference.cube.shape, self.ratio)
            return Problem(blur.forward(reference.cube), reference.msi, None if is_blind else blur.psf, None, blur)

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
        blur = Degradation(psf, msi.shape[:2], self.ratio, OFFSET, BOUNDARY)
        return Problem(hsi, msi, None, None, blur) if is_blind else Problem(hsi, msi, psf, reference.srf, blur)

    @property
    def showcase(self) -> str:
        """The condition of the figures that show only one: the most anisotropic known blur, if any is."""
        return next((name for name in ("wald", *reversed(PSFS)) if name in self.conditions), self.conditions[-1])

    def __str__(self) -> str:
        if self.is_wald:
            return f"Wald's protocol; ratio {self.ratio}; mirrored border; grids that share a corner; no added noise"
        noise = "no noise" if self.snr is None else "SNR {:g} dB (HSI) and {:g} dB (MSI)".format(*self.snr)
        return f"ratio {self.ratio}; {BOUNDARY} border; offset {OFFSET}; {noise}"
