"""BGS-GTF-HSR: Algorithm 1, then Algorithm 2, from zero as published, or from the hypersharpening estimate."""

import math
import operator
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
from gtfhsr.methods.hypersharpen.linear import Detail, Hypersharpening
from gtfhsr.methods.hypersharpen.varying import varying_detail
from gtfhsr.methods.result import Callback, Iteration, Solution
from gtfhsr.methods.uncertainty import uncertainty_of
from gtfhsr.ops.degradation import Blur, Degradation, KroneckerBlur, window_blur
from gtfhsr.ops.displaced import Displaced
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.sensors.ratio import corner_offset
from gtfhsr.ops.tucker import matmul, mode3_product, planes_of, spatial_products, stacked_mode3_product
from gtfhsr.runtime.deferred import Deferred
from gtfhsr.runtime.threads import thread_budget

MAX_SIDE = 4096  # of an image that is coded whole, where time grows with the cube of the side
_PATCH_SIDE = 96  # MSI pixels. The cost per pixel grows with it
_PATCH_OVERLAP = 6  # MSI pixels. The coding changes the estimate so little that this hides the joins
_ALWAYS_CODED = 2 * _PATCH_SIDE  # up to this side, the whole image costs little more than a patch
_PROBES = 2  # patches that show whether the others are worth coding
_NEGLIGIBLE = 0.02  # of the estimate's unexplained detail: about a twentieth of its error, and 0.02 dB
_SHARE_OF_PROX = 0.25  # of the first prox weight. On eight real scenes all iterations together took 0.04 to 0.22
_OF_THE_PRIOR = "spatial_ranks", "spectral_rank", "block", "growth", "gamma", "tau", "balanced"
_WEAK_TERM = 0.05  # of the PSF's first singular value
_MOST_MSI_PEAK = 100  # times the HSI's
_LONG_SPECTRA = 512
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
        """Run Algorithm 2. The arguments are those of `AdmmSolver`."""
        solver = AdmmSolver(hsi, msi, core, blur, factors, self.response, self.settings)
        for iteration in solver.iterate(self.strength):
            self.history.append(iteration)
            if self.callback is not None and self.callback(iteration):
                self.stopped = True
                break
        return solver.core

    def from_estimate(
        self, blur: KroneckerBlur, hsi: np.ndarray, guide: np.ndarray, initial: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Return the core, the spatial factors, and what the coding adds to `initial`, which is (rows, cols, C).

        ADMM is constrained by images simulated from the initial estimate, not by the measured ones, which no cube
        explains exactly.
        """
        factors = spatial_factors(hsi, guide, blur, self.settings)
        planes = planes_of(initial)
        core = spatial_products(planes, factors[0].T, factors[1].T)
        msi = np.tensordot(self.response.astype(core.dtype), core, 1)
        core = self.core(blur, planes_of(blur.forward(initial)), msi, core, factors)
        added = spatial_products(core, *factors)
        added -= planes
        return core, factors, added.transpose(1, 2, 0)

    def most_change(self) -> float:
        """Predict from above the root mean square by which the coding changes a pixel's spectrum.

        The estimate meets the constraints, so only the prox moves it, which takes at most its weight off a block's
        norm. The share of that which lasts was measured at the default settings, and is unknown at others.
        """
        settings, default = self.settings, BgsSettings()
        if settings.sparsity is None or any(
            getattr(settings, name) != getattr(default, name) for name in _OF_THE_PRIOR
        ):
            return math.inf
        return _SHARE_OF_PROX * settings.sparsity * self.strength / math.sqrt(settings.block[0] * settings.block[1])

    def in_patches(
        self, blur: Degradation, hsi: np.ndarray, guide: np.ndarray, initial: Factored, least: float, probes: int
    ) -> list[tuple[Patch, np.ndarray]]:
        """Return what the coding adds to each patch, busiest first. Stop if `probes` change by less than `least`."""
        pieces = sorted(_patches(blur, self.settings), key=lambda at: -np.square(np.diff(hsi[at.coarse], axis=0)).sum())
        coded, largest = [], 0.0
        for patch in pieces:
            images = hsi[patch.coarse], guide[patch.fine], initial.window(*patch.fine).dense()
            # Its border rule is arbitrary, since the constraints are stated through the same blur.
            change = self.from_estimate(window_blur(blur, patch.fine, patch.coarse), *images)[2]
            coded.append((patch, change))
            largest = max(largest, float(np.linalg.norm(change) / np.sqrt(change[..., 0].size)))
            if self.stopped or (len(coded) == probes and largest < least):
                break
        return coded


def fuse_from_zero(
    estimate: Hypersharpening,
    msi: np.ndarray,
    calibration: Calibration,
    settings: BgsSettings,
    callback: Callback | None,
) -> Solution:
    """Run the paper's method on the images as they are. The estimate only fills the HSI's gaps."""
    blur, hsi = _regular(estimate.blur), estimate.hsi.scores
    _check_side(blur)
    if not estimate.guide.covered.all():
        hsi = hsi - estimate.residual + krige_gaps(estimate.residual, estimate.guide.covered)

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


def fuse_from_estimate(
    estimate: Hypersharpening,
    calibration: Calibration,
    settings: BgsSettings,
    callback: Callback | None,
    is_tile: bool = False,
) -> Solution:
    """Code the hypersharpening estimate in the HSI's C leading components. What lies outside those stays."""
    blur, hsi = _without_weak_terms(_regular(estimate.blur)), estimate.hsi
    whole = not (is_patched(blur.shape, settings) and isinstance(blur, Degradation))
    if whole:
        _check_side(blur)
    detail = varying_detail(estimate, settings.spectral_rank)
    uncertainty = uncertainty_of(estimate, detail, calibration.hsi_noise) if settings.uncertainty else None

    spectral = leading_axes(hsi.scores, settings.spectral_rank)[1]
    in_bands = spectral if hsi.basis is None else hsi.basis.T @ spectral
    sample = mode3_product(hsi.scores[::2, ::2], spectral)
    peak = _peak(sample.reshape(-1, sample.shape[2]), in_bands)
    into, scores = spectral / peak, hsi.scores / peak

    # The prior may change the estimate only about as much as the noise has.
    strength = float(np.clip(np.sqrt(np.mean(calibration.hsi_noise**2)) / peak / _NOISY, _LEAST_STRENGTH, 1))
    coding = _Coding(_unit_response(calibration)[0] @ in_bands, settings, callback, strength)
    small = whole and max(blur.shape) <= _ALWAYS_CODED
    least = 0.0 if small else _NEGLIGIBLE * _unexplained_detail(estimate) / peak
    matters = coding.most_change() >= least
    if isinstance(blur, Degradation) and not (whole and matters):
        cube, share = estimate.cube(detail), 0.0
        initial = Factored(cube.scores, into)
        # Where it cannot matter, a user still gets the history of the busiest patch.
        if settings.iterations and (matters or not is_tile):
            probes, least = (_PROBES, least) if matters else (1, math.inf)
            changes = coding.in_patches(blur, scores, estimate.guide.fine, initial, least, probes)
            share = _add_changes(changes, peak * spectral.T, cube.scores)
        solution = Solution(cube, history=tuple(coding.history), uncertainty=uncertainty, coded_share=share)
        if not whole or is_tile:
            return solution
        leading = mode3_product(cube.scores, spectral)
        tucker = Deferred(_tucker_form, leading, scores, estimate.guide.fine, blur, settings, in_bands)
        parts = [Deferred(operator.getitem, tucker, n) for n in (0, 1)]
        return solution._replace(core=parts[0], factors=parts[1])

    # Coding a whole image takes as much memory as its cube, which is therefore formed afterwards.
    upsampled = estimate.blur.upsample(estimate.remainder(detail))
    spectra = np.vstack([estimate.gains, detail.spectra]) @ into
    leading = stacked_mode3_product([estimate.guide.fine, detail.planes], spectra, estimate.mean @ into)
    core, (down, across), added = coding.from_estimate(blur, scores, estimate.guide.fine, upsampled(into, onto=leading))
    del leading
    detail = Detail(np.dstack([detail.planes, added]), np.vstack([detail.spectra, peak * spectral.T]))
    cube, core = estimate.cube(detail, upsampled), peak * core.transpose(1, 2, 0)
    return Solution(
        cube, core, (down, across, in_bands), tuple(coding.history), uncertainty, float(settings.iterations > 0)
    )


def is_patched(shape: tuple[int, int], settings: BgsSettings) -> bool:
    return settings.linear_start and settings.spatial_ranks is None and max(shape) > settings.patch


def for_tiles(settings: BgsSettings) -> BgsSettings:
    """Code even a small tile in patches, which is faster, since nobody sees its core."""
    return replace(settings, patch=min(settings.patch, _ALWAYS_CODED))


def _peak(scores: np.ndarray, axes: np.ndarray) -> float:
    """Find the largest magnitude of scores · axesᵀ among the longest spectra, which is near enough for a scale."""
    lengths = np.einsum("ij,ij->i", scores, scores)
    longest = np.argpartition(-lengths, min(_LONG_SPECTRA, len(lengths) - 1))[:_LONG_SPECTRA]
    return float(abs(scores[longest] @ axes.T).max()) or 1.0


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


def _unexplained_detail(estimate: Hypersharpening) -> float:
    """Measure the estimate's error by the Laplacian of what the MSI does not explain, and of the operator's error."""

    def power(scores: np.ndarray) -> float:
        detail = laplacian(scores, estimate.guide.trusted)[::2, ::2]
        return float(np.einsum("ijk,ijk", detail, detail, dtype=float)) / detail[..., 0].size

    share = estimate.error_share
    return math.sqrt(power(estimate.residual) + (share * power(estimate.hsi.scores) if share else 0))


def _patches(blur: Degradation, settings: BgsSettings) -> list[Patch]:
    sides = [min(settings.patch // 2, _PATCH_SIDE) // ratio for ratio in blur.ratio]
    return patches(blur, sides, [min(-(-_PATCH_OVERLAP // ratio), OVERLAP) for ratio in blur.ratio])


def _add_changes(changes: list[tuple[Patch, np.ndarray]], spectra: np.ndarray, scores: np.ndarray) -> float:
    """Blend the patches' changes into the scores, and return the share of the pixels that they cover."""
    covered = np.zeros(scores.shape[:2], bool)
    for patch, change in changes:
        matmul(patch.weighted(change), spectra, onto=scores[patch.fine])
        covered[patch.fine] = True
    return float(covered.mean())


def _tucker_form(
    leading: np.ndarray,
    hsi: np.ndarray,
    guide: np.ndarray,
    blur: Degradation,
    settings: BgsSettings,
    spectral: np.ndarray,
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return the core and the factors of the cube's leading components (rows, cols, C)."""
    with thread_budget():
        down, across = spatial_factors(hsi, guide, blur, settings)
        core = spatial_products(planes_of(leading), down.T, across.T).transpose(1, 2, 0)
    return core, (down, across, spectral)


def _check_side(blur: Blur) -> None:
    if max(blur.shape) > MAX_SIDE:
        raise InputError(
            f"These settings code the image whole, which is limited to {MAX_SIDE} pixels a side. "
            'Use method="bgs" with a PSF, or crop the images.'
        )


def _without_weak_terms(blur: KroneckerBlur) -> KroneckerBlur:
    """Drop the weak Kronecker terms, since each costs as much as the first. The estimate has used them all."""
    if not isinstance(blur, Degradation):
        return blur
    return blur.like(psfs.truncated(blur.psf, psfs.numerical_rank(blur.psf, _WEAK_TERM)), blur.offset)
