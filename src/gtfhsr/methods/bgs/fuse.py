"""BGS-GTF-HSR: Algorithm 1, then Algorithm 2, from zero as published, or from the start."""

from dataclasses import dataclass, field, replace

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import InputError
from gtfhsr.methods.bgs.coding import AdmmSolver
from gtfhsr.methods.bgs.patches import OVERLAP, Patch, patches
from gtfhsr.methods.bgs.settings import BgsSettings
from gtfhsr.methods.bgs.subspaces import spatial_factors
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.hypersharpen.kriging import krige_gaps
from gtfhsr.methods.hypersharpen.linear import Detail, Start
from gtfhsr.methods.hypersharpen.varying import varying_detail
from gtfhsr.methods.result import Callback, Iteration, Solution
from gtfhsr.methods.uncertainty import uncertainty_of
from gtfhsr.ops.degradation import Blur, Degradation, KroneckerBlur
from gtfhsr.ops.displaced import Displaced
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors.ratio import corner_offset
from gtfhsr.ops.tucker import mode3_product, planes_of, spatial_products, stacked_mode3_product

MAX_SIDE = 4096  # of an image that is coded whole, where time grows with the cube of the side
_PATCH_SIDE = 96  # MSI pixels. The cost per pixel grows with it
_PATCH_OVERLAP = 6  # MSI pixels. The coding changes the start so little that this hides the joins
_PROBES = 2  # patches that show whether the others are worth coding
_NEGLIGIBLE = 0.02  # of the Laplacian of what the start leaves: about a twentieth of its error, and 0.02 dB
_WEAK_TERM = 0.05  # of the PSF's first singular value
_MOST_MSI_PEAK = 100  # times the HSI's
_NOISY = 0.01  # the noise, as a share of the peak, from which the prox has its full weight
_LEAST_STRENGTH = 0.05


@dataclass
class _Coding:
    """Algorithm 2 on one image or patch after another. Images are scaled to a maximum of 1."""

    response: np.ndarray  # R U3
    settings: BgsSettings
    callback: Callback | None
    strength: float = 1.0  # scales the prox weight
    history: list[Iteration] = field(default_factory=list)
    stopped: bool = False

    def core(
        self, blur: KroneckerBlur, hsi: np.ndarray, msi: np.ndarray, core: np.ndarray, factors: list[np.ndarray]
    ) -> np.ndarray:
        """The arguments are those of `AdmmSolver`."""
        solver = AdmmSolver(hsi, msi, core, blur, factors, self.response, self.settings)
        for iteration in solver.iterate(self.strength):
            self.history.append(iteration)
            if self.callback is not None and self.callback(iteration):
                self.stopped = True
                break
        return solver.core

    def from_start(
        self, blur: KroneckerBlur, hsi: np.ndarray, guide: np.ndarray, initial: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The core, the spatial factors, and what the coding adds to `initial`, which is (rows, cols, C).

        No real pair meets the paper's two constraints. The start's own two images do, and stand in for it.
        """
        factors = spatial_factors(hsi, guide, blur, self.settings)
        planes = planes_of(initial)
        core = spatial_products(planes, factors[0].T, factors[1].T)
        msi = np.tensordot(self.response.astype(core.dtype), core, 1)
        core = self.core(blur, planes_of(blur.forward(initial)), msi, core, factors)
        added = spatial_products(core, *factors)
        added -= planes
        return core, factors, added.transpose(1, 2, 0)

    def in_patches(
        self,
        blur: KroneckerBlur,
        pieces: list[Patch],
        hsi: np.ndarray,
        guide: np.ndarray,
        initial: Factored,
        least: float,
    ) -> np.ndarray | None:
        """What the coding adds to `initial`. None if it changes the busiest patches' pixels by less than `least`."""
        pieces = sorted(pieces, key=lambda patch: -np.square(np.diff(hsi[patch.coarse], axis=0)).sum())
        added, changes = np.zeros(initial.shape, hsi.dtype), []
        for patch in pieces:
            images = hsi[patch.coarse], guide[patch.fine], initial.window(*patch.fine).dense()
            change = self.from_start(_local_blur(blur, patch), *images)[2]
            patch.add(change, added)
            changes.append(np.linalg.norm(change) / np.sqrt(change[..., 0].size))
            if self.stopped:
                break
            if len(changes) == _PROBES < len(pieces) and max(changes) < least:
                return None
        return added


def fuse_from_zero(
    start: Start, msi: np.ndarray, calibration: Calibration, settings: BgsSettings, callback: Callback | None
) -> Solution:
    """The paper's method, on the images as they are. The start only fills the HSI's gaps."""
    blur, hsi = _regular(start.blur), start.hsi.scores
    _check_side(blur)
    if not start.guide.covered.all():
        hsi = hsi - start.residual + krige_gaps(start.residual, start.guide.covered)

    # Both images in the HSI's units, divided by their peak.
    srf, scale = _unit_response(calibration)
    msi = mode3_product(msi, np.diag(scale), -calibration.dark * scale)
    # An MSI that has little to do with the HSI has a gain near zero, and must not set the scale.
    peak = float(np.clip(abs(msi).max(), abs(hsi).max(), _MOST_MSI_PEAK * abs(hsi).max())) or 1.0
    hsi, msi = hsi / peak, msi / peak

    spectral = leading_axes(hsi.astype(float), settings.spectral_rank)[1]
    down, across = spatial_factors(hsi, msi, blur, settings)
    coding = _Coding(srf @ spectral, settings, callback)
    msi = spatial_products(planes_of(msi), down.T, across.T)
    zero = np.zeros((spectral.shape[1], *msi.shape[1:]), msi.dtype)
    core = peak * coding.core(blur, planes_of(mode3_product(hsi, spectral)), msi, zero, [down, across])
    cube = Factored(np.ascontiguousarray(spatial_products(core, down, across).transpose(1, 2, 0)), spectral.T)
    return Solution(cube, core.transpose(1, 2, 0), (down, across, spectral), tuple(coding.history), None, 1.0)


def fuse_from_start(
    start: Start, calibration: Calibration, settings: BgsSettings, callback: Callback | None
) -> Solution:
    """The start with varying slopes, coded in the HSI's C leading components. What lies outside those stays."""
    blur, hsi = _without_weak_terms(_regular(start.blur)), start.hsi
    pieces = _patches(blur, settings)
    detail = varying_detail(start, settings.spectral_rank)
    uncertainty = uncertainty_of(start, detail, calibration.hsi_noise) if settings.uncertainty else None

    spectral = leading_axes(hsi.scores, settings.spectral_rank)[1]
    in_bands = spectral if hsi.basis is None else hsi.basis.T @ spectral
    peak = float(abs(mode3_product(hsi.scores[::2, ::2], spectral @ in_bands.T)).max()) or 1.0
    into, scores = spectral / peak, hsi.scores / peak

    # The prior may change the start only about as much as the noise has.
    strength = float(np.clip(np.sqrt(np.mean(calibration.hsi_noise**2)) / peak / _NOISY, _LEAST_STRENGTH, 1))
    coding = _Coding(_unit_response(calibration)[0] @ in_bands, settings, callback, strength)
    if len(pieces) > 1:
        cube = start.cube(detail)
        unknown = np.sqrt(np.mean(np.square(laplacian(start.residual, start.guide.trusted)[::2, ::2]).sum(2))) / peak
        initial = Factored(cube.scores, into)
        added = coding.in_patches(blur, pieces, scores, start.guide.fine, initial, _NEGLIGIBLE * unknown)
        if added is not None:
            for top in range(0, len(added), _PATCH_SIDE):
                cube.scores[top : top + _PATCH_SIDE] += mode3_product(added[top : top + _PATCH_SIDE], peak * spectral.T)
        coded = float(added is not None and settings.iterations > 0)
        return Solution(cube, history=tuple(coding.history), uncertainty=uncertainty, coded_share=coded)

    # Coding a whole image takes as much memory as its cube, which is therefore formed afterwards.
    lifted = start.blur.upsample(start.remainder(detail))
    leading = stacked_mode3_product(
        start.guide.fine, detail.planes, np.vstack([start.slopes, detail.spectra, start.mean]) @ into
    )
    core, (down, across), added = coding.from_start(blur, scores, start.guide.fine, lifted(into, onto=leading))
    del leading
    detail = Detail(np.dstack([detail.planes, added]), np.vstack([detail.spectra, peak * spectral.T]))
    cube, core = start.cube(detail, lifted), peak * core.transpose(1, 2, 0)
    return Solution(
        cube, core, (down, across, in_bands), tuple(coding.history), uncertainty, float(settings.iterations > 0)
    )


def is_patched(shape: tuple[int, int], settings: BgsSettings) -> bool:
    return settings.linear_start and settings.spatial_ranks is None and max(shape) > settings.patch


def for_tiles(settings: BgsSettings) -> BgsSettings:
    """Nobody sees a tile's core, so even a small tile is coded in patches, which is faster."""
    return replace(settings, patch=min(settings.patch, 2 * _PATCH_SIDE))


def _unit_response(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The SRF with rows of unit sum, and the factor that takes each MSI band to it. Dead bands get zeros."""
    sums = abs(calibration.srf).sum(1)
    live = (calibration.tolerance > 0) | (not calibration.tolerance.any())
    scale = live / np.where(calibration.gain * sums == 0, 1, calibration.gain * sums)
    return calibration.srf * (live / np.where(sums == 0, 1, sums))[:, None], scale


def _regular(blur: Blur) -> KroneckerBlur:
    """The coding sees only its own small change through the blur, so a regular grid will do for a displaced one."""
    if not isinstance(blur, Displaced):
        return blur  # type: ignore[return-value]
    offset = corner_offset(blur.ratio) + psfs.centroid(blur.nominal.psf)
    return Degradation(blur.nominal.psf, blur.shape, blur.ratio, tuple(offset.round()))


def _patches(blur: KroneckerBlur, settings: BgsSettings) -> list[Patch]:
    if is_patched(blur.shape, settings) and isinstance(blur, Degradation):
        sides = [min(settings.patch // 2, _PATCH_SIDE) // ratio for ratio in blur.ratio]
        return patches(blur, sides, [min(-(-_PATCH_OVERLAP // ratio), OVERLAP) for ratio in blur.ratio])
    _check_side(blur)
    return patches(blur, blur.coarse_shape)


def _check_side(blur: Blur) -> None:
    if max(blur.shape) > MAX_SIDE:
        raise InputError(
            f"These settings code the image whole, which is limited to {MAX_SIDE} pixels a side. "
            'Use method="bgs" with a PSF, or crop the images.'
        )


def _without_weak_terms(blur: KroneckerBlur) -> KroneckerBlur:
    """Each Kronecker term costs as much as the first. The start has used them all."""
    if not isinstance(blur, Degradation):
        return blur
    return blur.like(psfs.truncated(blur.psf, psfs.numerical_rank(blur.psf, _WEAK_TERM)), blur.offset)


def _local_blur(blur: KroneckerBlur, patch: Patch) -> Degradation:
    """Its border rule is arbitrary, since the constraints are stated through the same blur."""
    assert isinstance(blur, Degradation)
    offset = [blur.offset[n] + blur.ratio[n] * patch.coarse[n].start - patch.fine[n].start for n in (0, 1)]
    fine, coarse = ((rows.stop - rows.start, cols.stop - cols.start) for rows, cols in (patch.fine, patch.coarse))
    return Degradation(blur.psf, fine, blur.ratio, (offset[0], offset[1]), "reflect", coarse)
