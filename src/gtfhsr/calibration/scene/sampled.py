"""A quicker trial for the blocks of a large scene, where the PSF is settled and only the fields change."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gtfhsr.calibration.corrections import relighting
from gtfhsr.calibration.flags.flags import NO_VALUE, Flag
from gtfhsr.calibration.flags.selection import WHOLE
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.filters import filtered, resampled
from gtfhsr.ops.images.masks import grown
from gtfhsr.runtime.cached import cached_property

_PROBE = 0.25  # MSI pixels, for a derivative


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledTrial(Trial):
    """It blurs the MSI once, and samples that where the HSI's pixels lie. That neglects how a field bends the PSF."""

    blurred: np.ndarray
    measured: np.ndarray  # (MSI rows, MSI cols, 1): the share of a footprint there that the MSI has measured

    @classmethod
    def like(cls, trial: Trial) -> "SampledTrial":
        psf, known = trial.regular.psf, ~trial.evidence.pair.flags.in_msi(NO_VALUE | Flag.BANDS_MISSING)
        measured = filtered(known[..., None].astype(np.float32), psf, boundary="zero")
        return cls(
            trial.evidence, trial.hypothesis, trial.msi, False, blurred=filtered(trial.msi, psf), measured=measured
        )

    def assuming(self, **changes: Any) -> Trial:
        """The tone is settled. The light is smooth within a footprint, and so is corrected in the samples."""
        return replace(self, hypothesis=replace(self.hypothesis, **changes))

    def through(self, other: Degradation) -> np.ndarray:
        return self._sampled(np.subtract(other.offset, self.regular.offset))

    @cached_property
    def degraded_msi(self) -> np.ndarray:
        return self._sampled(0)

    @cached_property
    def shift_jacobian(self) -> list[np.ndarray]:
        moved = (self._sampled(step) for step in _PROBE * np.eye(2, dtype=np.float32))
        return [self.detail(image - self.degraded_msi) / _PROBE for image in moved]

    @cached_property
    def valid(self) -> np.ndarray:
        flags, on_msi = self.evidence.pair.flags, resampled(self.measured, self._positions, "zero")[..., 0] > WHOLE
        return on_msi & flags.complete & ~grown(flags.in_hsi(Flag.BLANK))

    def _sampled(self, shift: Any) -> np.ndarray:
        samples = resampled(self.blurred, self._positions + shift)
        return samples if self._relighting is None else self._relighting[0] * samples + self._relighting[1]

    @cached_property
    def _relighting(self) -> tuple[np.ndarray, np.ndarray] | None:
        light = self.hypothesis.light
        return None if light is None else relighting(light.over(self.valid.shape))

    @cached_property
    def _positions(self) -> np.ndarray:
        blur, field = self.regular, self.hypothesis.displacement
        regular = np.moveaxis(np.indices(blur.coarse_shape), 0, 2) * blur.ratio + blur.offset
        return (regular if field is None else regular + field.over(blur.coarse_shape)).astype(np.float32)
