"""BGS-GTF-HSR: Algorithm 1, then Algorithm 2, from zero or from the linear start."""

from dataclasses import dataclass, field

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import InputError
from gtfhsr.methods.bgs.coding import Coder
from gtfhsr.methods.bgs.subspaces import spatial_factors
from gtfhsr.methods.patches import OVERLAP, Patch, patches
from gtfhsr.methods.result import Callback, Iteration, Result
from gtfhsr.methods.settings import BgsSettings
from gtfhsr.methods.spectral_basis import spectral_factor
from gtfhsr.methods.start.linear import Start
from gtfhsr.model import psf as psfs
from gtfhsr.model.degradation import Blur, Degradation
from gtfhsr.model.tucker import mix, planes_of, spatial

MAX_SIDE = 4096  # of an image that is coded whole, where time grows with the cube of the side
_PATCH_OVERLAP = 16  # MSI pixels. The coding changes the start so little that this hides the joins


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
        self, blur: Blur, hsi: np.ndarray, msi: np.ndarray, initial: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The core, the spatial factors, and what the coding adds to the planes `initial`."""
        factors = spatial_factors(hsi, msi, blur, self.settings)
        core = self._core(blur, msi, initial, target, factors)
        added = spatial(core, *factors)
        added -= initial
        return core, factors, added

    def _core(
        self, blur: Blur, msi: np.ndarray, initial: np.ndarray, target: np.ndarray, factors: list[np.ndarray]
    ) -> np.ndarray:
        if self.settings.linear_start:
            # No MSI is exactly R·Z. The start's own is, and it is the real one as far as that is trusted.
            core = spatial(initial, factors[0].T, factors[1].T)
            msi_target = np.tensordot(self.response.astype(core.dtype), core, 1)
        else:
            msi_target = spatial(planes_of(msi), factors[0].T, factors[1].T)
            core = np.zeros((len(initial), *msi_target.shape[1:]), msi_target.dtype)
        coder = Coder(target.transpose(2, 0, 1), msi_target, core, blur, factors, self.response, self.settings)
        for iteration in coder.iterate():
            self.history.append(iteration)
            if self.callback is not None and self.callback(iteration):
                self.stopped = True
                break
        np.copyto(core, coder.core)
        return core


def fuse_bgs(
    start: Start, blur: Blur, calibration: Calibration, settings: BgsSettings, callback: Callback | None
) -> Result:
    """The cube. What the start has outside the rank-C subspace stays as it is."""
    pieces = _patches(blur, settings)
    hsi, msi, srf, peak = _scaled(start, calibration)
    spectral = spectral_factor(hsi, settings.spectral_rank)
    if settings.linear_start:
        lifted, into = blur.lift(start.residual, start.damping), spectral / peak
        initial = lifted(into, mix(start.guide, start.slopes @ into, start.mean @ into))
        seen, trust = blur.forward(initial), start.trust
    else:
        initial, seen, trust = np.zeros((*blur.shape, spectral.shape[1]), hsi.dtype), np.zeros(1, hsi.dtype), 1.0
    # The HSI's constraint asks for what the start gives, moved toward the data as far as those are trusted.
    step = trust * (mix(hsi, spectral) - seen) * (start.covered[..., None] | (not settings.linear_start))
    coding, core, factors = _Coding(spectral, srf @ spectral, settings, callback), None, None
    if len(pieces) == 1:
        simple = _without_weak_terms(blur, start.misfit) if settings.linear_start else blur
        target = step + (seen if simple is blur else simple.forward(initial))
        initial = planes_of(initial)
        core, (down, across), added = coding.run(simple, hsi, msi, initial, target)
        core *= peak
        core, factors, added = core.transpose(1, 2, 0), (down, across, spectral), added.transpose(1, 2, 0)
    else:
        added, simple = np.zeros_like(initial), _without_weak_terms(blur, start.misfit)
        for patch in pieces:
            local, part = _local_blur(simple, patch), initial[patch.fine]
            images = hsi[patch.coarse], msi[patch.fine], planes_of(part), local.forward(part) + step[patch.coarse]
            patch.add(coding.run(local, *images)[2].transpose(1, 2, 0), added)
            if coding.stopped:
                break
    del initial, msi
    spectra = spectral.T * peak
    cube = lifted(onto=start.cube(added, spectra)) if settings.linear_start else mix(added, spectra)
    return Result(cube, calibration, core, factors, tuple(coding.history))


def _scaled(start: Start, calibration: Calibration) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The HSI, the MSI in the HSI's units and an SRF of unit rows, with the images divided by their peak."""
    sums = abs(calibration.srf).sum(1)
    live = (calibration.tolerance > 0) | (not calibration.tolerance.any())  # a dead band says nothing of the cube
    scale = live / np.where(calibration.gain == 0, 1, calibration.gain * sums)
    msi = mix(start.msi, np.diag(scale), -calibration.dark * scale)
    hsi_peak = float(max(start.hsi.max(), -start.hsi.min()))
    # An MSI that has little to do with the HSI has a gain near zero, and must not set the scale.
    peak = float(np.clip(max(msi.max(), -msi.min()), hsi_peak, 100 * hsi_peak)) or 1.0
    msi /= peak
    return start.hsi / peak, msi, calibration.srf * (live / sums)[:, None], peak


def is_patched(shape: tuple[int, int], settings: BgsSettings) -> bool:
    return settings.linear_start and settings.spatial_ranks is None and max(shape) > settings.patch


def _patches(blur: Blur, settings: BgsSettings) -> list[Patch]:
    if is_patched(blur.shape, settings) and isinstance(blur, Degradation):
        # Half the limit: smaller patches cost less per pixel until their overlap takes over.
        sides = [max(settings.patch // 2 // ratio, 8) for ratio in blur.ratio]
        return patches(blur, sides, [min(-(-_PATCH_OVERLAP // ratio), OVERLAP) for ratio in blur.ratio])
    if max(blur.shape) > MAX_SIDE:
        raise InputError(
            f"These settings code the image whole, which is limited to {MAX_SIDE} pixels a side. "
            'Use method="bgs" with a PSF, or crop the images.'
        )
    return patches(blur, blur.coarse_shape)


def _without_weak_terms(blur: Blur, misfit: float) -> Blur:
    """Each Kronecker term costs as much as the first. An estimated PSF has many that hold only noise.

    The start has used them all. The coding sees only its own small change through the blur, so it can do without.
    """
    if not isinstance(blur, Degradation):
        return blur
    rank = psfs.numerical_rank(blur.psf, float(np.clip(2 * misfit, 1e-3, 0.2)))
    return (
        blur if rank == psfs.numerical_rank(blur.psf, 1e-7) else blur.like(psfs.truncated(blur.psf, rank), blur.offset)
    )


def _local_blur(blur: Blur, patch: Patch) -> Degradation:
    """Its border rule is arbitrary, since the constraints are stated through the same blur."""
    assert isinstance(blur, Degradation)
    offset = [blur.offset[n] + blur.ratio[n] * patch.coarse[n].start - patch.fine[n].start for n in (0, 1)]
    fine, coarse = ((rows.stop - rows.start, cols.stop - cols.start) for rows, cols in (patch.fine, patch.coarse))
    return Degradation(blur.psf, fine, blur.ratio, (offset[0], offset[1]), "reflect", coarse)
