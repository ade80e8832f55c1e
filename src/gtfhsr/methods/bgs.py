"""BGS-GTF-HSR: Algorithm 1, then Algorithm 2, from zero or from the linear start."""

from dataclasses import dataclass, field

import numpy as np

from gtfhsr.calibrate.calibration import Calibration
from gtfhsr.errors import InputError
from gtfhsr.methods.coding import Coder
from gtfhsr.methods.patches import Patch, patches
from gtfhsr.methods.result import Callback, Iteration, Result
from gtfhsr.methods.settings import BgsSettings
from gtfhsr.methods.start import Start
from gtfhsr.methods.subspaces import spatial_factors, spectral_factor
from gtfhsr.model.degradation import Blur, Degradation
from gtfhsr.model.tucker import mix, spatial

MAX_SIDE = 4096  # of an image that is coded whole, where time grows with the cube of the side
_HALF_TRUST = 3e-3  # the misfit at which the constraints lie half-way between the start and the data


@dataclass
class _Coding:
    """Both algorithms on one image or patch after another. Images are scaled to a maximum of 1."""

    spectral: np.ndarray
    response: np.ndarray
    settings: BgsSettings
    callback: Callback | None
    history: list[Iteration] = field(default_factory=list)
    stopped: bool = False

    def run(
        self,
        blur: Blur,
        hsi: np.ndarray,
        msi: np.ndarray,
        initial: np.ndarray,
        hsi_miss: np.ndarray,
        trust: float,
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The core, the spatial factors, and what the coding adds to `initial` (rows, cols, C)."""
        factors = spatial_factors(hsi, msi, blur, self.settings)
        coder = self._coder(blur, msi, initial, hsi_miss, trust, factors)
        for iteration in coder.iterate():
            self.history.append(iteration)
            if self.callback is not None and self.callback(iteration):
                self.stopped = True
                break
        core = coder.core.copy()
        del coder
        return core, factors, np.subtract(spatial(core, *factors).transpose(1, 2, 0), initial, order="C")

    def _coder(
        self,
        blur: Blur,
        msi: np.ndarray,
        initial: np.ndarray,
        hsi_miss: np.ndarray,
        trust: float,
        factors: list[np.ndarray],
    ) -> Coder:
        # The constraints ask for what the start gives, moved toward the data as far as those are trusted.
        hsi_target = blur.forward(initial) + trust * hsi_miss
        msi_target = mix(initial, (1 - trust) * self.response.T) + trust * msi if trust < 1 else msi
        core, msi_target = (
            spatial(image.transpose(2, 0, 1), factors[0].T, factors[1].T) for image in (initial, msi_target)
        )
        return Coder(hsi_target.transpose(2, 0, 1), msi_target, core, blur, factors, self.response, self.settings)


def fuse_bgs(
    start: Start, blur: Blur, calibration: Calibration, settings: BgsSettings, callback: Callback | None
) -> Result:
    """The cube. What the start has outside the rank-C subspace stays as it is."""
    hsi, msi, srf, peak = _scaled(start, calibration)
    spectral = spectral_factor(hsi, settings.spectral_rank)
    if settings.linear_start:
        lifted = blur.lift(start.residual, start.damping)
        initial = lifted(
            spectral / peak, mix(start.guide, start.slopes @ spectral / peak, start.mean @ spectral / peak)
        )
        trust = 1 / (1 + (start.misfit / _HALF_TRUST) ** 2)
        if trust > 0.01:  # the MSI also sees the start's other components, which Algorithm 2 cannot change
            rest = (srf.T - spectral @ (spectral.T @ srf.T)) / peak
            msi -= lifted(rest, mix(start.guide, start.slopes @ rest, start.mean @ rest))
        else:
            trust = 0.0
    else:
        initial, trust = np.zeros((*blur.shape, spectral.shape[1]), hsi.dtype), 1.0
    hsi_miss = (mix(hsi, spectral) - blur.forward(initial)) * start.covered[..., None]
    coding = _Coding(spectral, srf @ spectral, settings, callback)
    core = factors = None
    if len(pieces := _patches(blur, settings)) == 1:
        core, spatial_part, added = coding.run(blur, hsi, msi, initial, hsi_miss, trust)
        core, factors = core.transpose(1, 2, 0) * peak, (spatial_part[0], spatial_part[1], spectral)
    else:
        added = np.zeros_like(initial)
        for patch in pieces:
            images = hsi[patch.coarse], msi[patch.fine], initial[patch.fine], hsi_miss[patch.coarse]
            patch.add(coding.run(_local_blur(blur, patch), *images, trust)[2], added)
            if coding.stopped:
                break
    del initial, msi
    spectra = spectral.T * peak
    cube = lifted(onto=start.cube(added, spectra)) if settings.linear_start else mix(added, spectra)
    return Result(cube, calibration, core, factors, tuple(coding.history))


def _scaled(start: Start, calibration: Calibration) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The HSI, the MSI in the HSI's units and an SRF of unit rows, with the images divided by their peak."""
    sums = abs(calibration.srf).sum(1)
    gain = np.where(calibration.gain == 0, 1, calibration.gain * sums)
    msi = mix(start.msi, np.diag(1 / gain), -calibration.dark / gain)
    hsi_peak = float(max(start.hsi.max(), -start.hsi.min()))
    # An MSI that has little to do with the HSI has a gain near zero, and must not set the scale.
    peak = float(np.clip(max(msi.max(), -msi.min()), hsi_peak, 100 * hsi_peak)) or 1.0
    msi /= peak
    return start.hsi / peak, msi, calibration.srf / sums[:, None], peak


def _patches(blur: Blur, settings: BgsSettings) -> list[Patch]:
    divisible = settings.linear_start and settings.spatial_ranks is None and isinstance(blur, Degradation)
    if divisible and max(blur.shape) > settings.patch:
        # Half the limit: smaller patches cost less per pixel until their overlap takes over.
        return patches(blur, (settings.patch // 2 // blur.ratio[0], settings.patch // 2 // blur.ratio[1]))
    if max(blur.shape) > MAX_SIDE:
        raise InputError(
            f"These settings code the image whole, which is limited to {MAX_SIDE} pixels a side. "
            'Use method="bgs" with a PSF, or crop the images.'
        )
    return patches(blur, blur.coarse_shape)


def _local_blur(blur: Blur, patch: Patch) -> Degradation:
    """Its border rule is arbitrary, since the constraints are stated through the same blur."""
    assert isinstance(blur, Degradation)
    offset = [blur.offset[n] + blur.ratio[n] * patch.coarse[n].start - patch.fine[n].start for n in (0, 1)]
    fine, coarse = ((rows.stop - rows.start, cols.stop - cols.start) for rows, cols in (patch.fine, patch.coarse))
    return Degradation(blur.psf, fine, blur.ratio, (offset[0], offset[1]), "reflect", coarse)
