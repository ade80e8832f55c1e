"""`guided`: a Gaussian process from MSI values to spectra, trained on the coarse grid through the blur."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.calibrate.calibration import Calibration
from gtfhsr.kernels.guided_detail import guided_detail
from gtfhsr.methods.patches import Patch, patches
from gtfhsr.methods.process import Process
from gtfhsr.methods.result import Result
from gtfhsr.methods.settings import GuidedSettings
from gtfhsr.methods.start import Start
from gtfhsr.methods.subspaces import spectral_factor
from gtfhsr.model.degradation import Blur
from gtfhsr.model.stencil import for_kernels
from gtfhsr.model.tucker import mix

PATCH = 32  # HSI pixels a side; the solve is cubic in their number
HINGES, HINGES_AT_A_TIME = 128, 32
SOFT = 0.35
NOISE = 1.0
HALF = 0.25


@dataclass(frozen=True)
class _Features:
    fine: np.ndarray
    coarse: np.ndarray
    hinges: np.ndarray
    hinged: np.ndarray
    hinge_means: np.ndarray
    constant: float


def _features(start: Start, blur: Blur) -> _Features:
    guide, rng = start.guide, np.random.default_rng(0)
    sample = guide.reshape(-1, guide.shape[2])[rng.integers(guide[..., 0].size, size=8192)].astype(float)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    real = variances > 1e-9 * variances[-1] + 1e-12
    variances, axes = variances[real], axes[:, real] * np.sign(axes[0, real] + 1e-9)
    whitener = np.column_stack([axes / np.sqrt(variances), np.zeros(len(axes))])
    bias = np.r_[(-sample.mean(0) @ whitener)[:-1], 1]
    fine = mix(guide, whitener, bias)
    coarse = blur.forward(fine)
    scale = 1 / np.sqrt(np.mean(np.sum(coarse.astype(float) ** 2, 2)))
    fine *= scale
    coarse *= scale
    directions = rng.standard_normal((len(variances), HINGES)) * variances[:, None] ** (0.5 - SOFT)
    knots = (sample[:HINGES] @ whitener + bias)[:, :-1]
    hinges = np.vstack([directions, -np.sum(knots.T * directions, 0)])
    parts = []
    for first in range(0, HINGES, HINGES_AT_A_TIME):
        part = mix(fine, hinges[:, first : first + HINGES_AT_A_TIME])
        parts.append(blur.forward(np.abs(part, out=part)))
    hinged = np.concatenate(parts, axis=2)
    means = hinged.sum((0, 1), dtype=float) / coarse[..., -1].sum(dtype=float)
    hinged -= coarse[..., -1:] * means.astype(hinged.dtype)
    norm = float(np.sqrt(np.mean(np.sum(hinged**2, 2), dtype=float))) or 1.0
    return _Features(fine, coarse, hinges / norm, hinged / norm, means / norm, scale)


def _predict(
    features: _Features, blur: Blur, patch: Patch, weights: np.ndarray, maps: np.ndarray
) -> np.ndarray:
    fine = for_kernels(features.fine[patch.fine], maps.dtype)
    maps[:, -1] -= features.hinge_means @ weights
    positions = []
    for axis in (0, 1):
        centres = blur.centres(axis)[patch.coarse[axis]]
        positions.append(
            np.interp(
                np.arange(patch.fine[axis].start, patch.fine[axis].stop), centres, np.arange(len(centres))
            )
        )
    out = np.empty((*fine.shape[:2], weights.shape[1]), maps.dtype)
    maps = maps.reshape(*features.coarse[patch.coarse].shape, -1)
    guided_detail(
        fine,
        for_kernels(features.hinges, maps.dtype),
        for_kernels(weights, maps.dtype),
        maps,
        *positions,
        out,
    )
    return out


def fuse_guided(start: Start, blur: Blur, calibration: Calibration, settings: GuidedSettings) -> Result:
    features = _features(start, blur)
    basis = spectral_factor(start.residual * start.covered[..., None], settings.components)
    targets = mix(start.residual, basis)
    noise = np.where(start.trusted, NOISE * start.misfit**2, np.where(start.covered, 1.0, 1e6))
    detail = np.zeros((*blur.shape, basis.shape[1]), targets.dtype)
    for patch in patches(blur, (PATCH, PATCH)):
        process = Process(features.coarse[patch.coarse], features.hinged[patch.coarse], noise[patch.coarse])
        weights, maps, alpha = process.posterior(targets[patch.coarse].reshape(-1, basis.shape[1]))
        if SM:
            maps[:, -1] += process.smooth_part(alpha) / features.constant
        patch.add(_predict(features, blur, patch, weights, maps), detail)
    spectra = basis.T / (1 + (start.misfit / HALF) ** 4)
    remainder = start.residual - mix(blur.forward(detail), spectra)
    remainder *= start.covered[..., None]
    return Result(blur.lift(remainder, start.damping)(onto=start.cube(detail, spectra)), calibration)


SM = 1
