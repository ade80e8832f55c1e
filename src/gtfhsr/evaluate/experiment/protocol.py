"""How a pair is made from a reference, and what the methods are told of it."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.simulation import simulate
from gtfhsr.evaluate.wald import sensor_blur
from gtfhsr.methods.rivals.common.interpolation import keys_cubic
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors.ratio import MAX_RATIO

PSFS = {"igk": psfs.igk(), **{f"agk{number}": psfs.agk(number) for number in (1, 2, 3, 4)}}  # the paper's
RESIZINGS = ("box", "bicubic")  # as image libraries shrink: between grids that share a corner, with a mirrored border
OWN_PSF = "psf"
FULL = "full"  # a real pair at its own scale
REAL = ("wald", "blind-wald", FULL)
MOST_SEEDS = 1000


@dataclass(frozen=True, eq=False)
class Protocol:
    conditions: tuple[str, ...]  # one of REAL, or a blur's name with "blind-" before it if the methods are not told
    ratio: int
    snr: tuple[float, float] | None = None  # of the HSI and the MSI, in dB
    seed: int = 0  # the first
    is_wald: bool = False  # whether the references are real pairs
    seed_count: int = 1
    psf: np.ndarray | None = None  # of the condition OWN_PSF
    psf_name: str = ""
    offset: tuple[float, float] | None = None  # None, here and for the border, is what is usual with each blur
    boundary: str | None = None

    def __post_init__(self) -> None:
        blind = "blind-wald" if self.is_wald else "blind-agk4" if self.psf is None else f"blind-{OWN_PSF}"
        names = tuple(dict.fromkeys(blind if name == "blind" else name for name in self.conditions))
        object.__setattr__(self, "conditions", names)
        self._check_conditions()
        if not 2 <= self.ratio <= MAX_RATIO:
            raise InputError(f"--ratio is {self.ratio}. Give a whole number from 2 to {MAX_RATIO}.")
        if self.snr is not None and not all(math.isfinite(snr) and abs(snr) <= 200 for snr in self.snr):
            raise InputError(f"--snr is {self.snr[0]} {self.snr[1]}. Give two ratios in dB, as in 30 40.")
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}. Give a whole number from 0.")
        if not 1 <= self.seed_count <= MOST_SEEDS:
            raise InputError(f"--seeds is {self.seed_count}. Give a whole number from 1 to {MOST_SEEDS}.")
        if self.offset is not None and not all(-self.ratio <= at <= self.ratio for at in self.offset):
            raise InputError(f"--offset is {self.offset}. Give one within {self.ratio} MSI pixels, the ratio.")

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.seed_count)

    def problem(self, reference: Reference, condition: str, seed: int | None = None) -> Problem:
        """Make the pair. The seed, by default the first, is that of the noise and of the methods' random starts."""
        seed = self.seed if seed is None else seed
        if condition == FULL:
            assert reference.real_scale is not None
            problem = reference.real_scale.problem
        elif reference.msi is not None:
            blur = sensor_blur(reference.cube.shape, self.ratio)
            problem = Problem(blur.forward(reference.cube), reference.msi, blur.psf, None, blur, reference.wavelengths)
        else:
            problem = self._simulate(reference, condition.removeprefix("blind-"), seed)
        if condition.startswith("blind-"):
            problem = replace(problem, psf=None, srf=None)
        return replace(problem, name=self.name_of(reference, condition, seed), seed=seed)

    def name_of(self, reference: Reference, condition: str, seed: int) -> str:
        """Name a pair, in letters that any file system and MATLAB take."""
        scene = re.sub(r"[^A-Za-z0-9]+", "-", re.split(r"[/\\]", reference.name)[-1]).strip("-")[:80]
        return f"{reference.number}-{scene}_{condition}_seed{seed}"

    @property
    def showcase(self) -> str | None:
        """The condition of the figures that show only one: the most anisotropic known blur, if any is."""
        with_truth = [name for name in self.conditions if name != FULL]
        return next((name for name in ("wald", *reversed(PSFS), *reversed(with_truth)) if name in with_truth), None)

    def __str__(self) -> str:
        if self.is_wald:
            return f"Wald's protocol; ratio {self.ratio}; mirrored border; grids that share a corner; no added noise"
        geometries: dict[str, list[str]] = {}
        for name in self._blurs:
            (row, col), boundary = self._geometry(name)
            offset = f"{row:g}" if row == col else f"{row:g},{col:g}"
            geometries.setdefault(f"{boundary} border; offset {offset}", []).append(name)
        parts = [text + f" ({', '.join(names)})" * (len(geometries) > 1) for text, names in geometries.items()]
        noise = "no noise" if self.snr is None else "SNR {:g} dB (HSI) and {:g} dB (MSI)".format(*self.snr)
        return "; ".join([f"ratio {self.ratio}", *[f"PSF {self.psf_name}"] * (self.psf is not None), *parts, noise])

    @property
    def _blurs(self) -> list[str]:
        return list(dict.fromkeys(name.removeprefix("blind-") for name in self.conditions))

    def _check_conditions(self) -> None:
        for name in self.conditions:
            if self.is_wald and name not in REAL:
                raise InputError(f"There is no condition {name!r} for a real pair. Choose wald, blind or full.")
            if not self.is_wald and name.removeprefix("blind-") not in (*PSFS, *RESIZINGS, OWN_PSF):
                raise InputError(
                    f"There is no condition {name!r}. Choose from {', '.join([*PSFS, *RESIZINGS, OWN_PSF])}, any of "
                    "them after blind-, and blind, or give --hsi and --msi for wald and full."
                )
        if (OWN_PSF in self._blurs) != (self.psf is not None):
            raise InputError("--psf and the conditions psf and blind-psf go together. Give both, or only --psf.")

    def _geometry(self, blur: str) -> tuple[tuple[float, float], str]:
        # A resizing's PSF has the ratio's parity, so at this offset its middle is that of the HSI pixel's square.
        offset, boundary = ((self.ratio - 1) // 2, "reflect") if blur in RESIZINGS else (0, "periodic")
        return self.offset or (offset, offset), self.boundary or boundary

    def _psf(self, blur: str) -> np.ndarray:
        if blur not in RESIZINGS:
            return PSFS[blur] if blur in PSFS else np.asarray(self.psf)
        taps = np.ones(self.ratio)
        if blur == "bicubic":  # widened by the ratio against aliasing, as MATLAB's imresize and Pillow do
            width = 4 * self.ratio - self.ratio % 2
            taps = keys_cubic((np.arange(width) - (width - 1) / 2) / self.ratio)
        return np.outer(taps, taps) / taps.sum() ** 2

    def _simulate(self, reference: Reference, blur: str, seed: int) -> Problem:
        psf, (offset, boundary), (hsi_snr, msi_snr) = self._psf(blur), self._geometry(blur), self.snr or (None, None)
        hsi, msi = simulate(
            reference.cube,
            psf,
            reference.srf,
            self.ratio,
            offset=offset,
            boundary=boundary,
            hsi_snr=hsi_snr,
            msi_snr=msi_snr,
            seed=seed,
        )
        degradation = Degradation(psf, msi.shape[:2], self.ratio, offset, boundary)
        return Problem(hsi, msi, psf, reference.srf, degradation, reference.wavelengths)
