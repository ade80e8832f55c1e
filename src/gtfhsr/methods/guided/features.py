"""The features of `guided`: the whitened MSI and random hinges of it, on both grids."""

import numpy as np

from gtfhsr.kernels.guided_detail import guided_detail
from gtfhsr.methods.patches import Patch
from gtfhsr.model.degradation import Blur
from gtfhsr.model.stencil import for_kernels
from gtfhsr.model.tucker import mix

_HINGES, _HINGES_AT_A_TIME = 128, 32
_HINGE_WHITENING = 0.35  # 0.5 would give the MSI's weakest, noisiest components as much say as its strongest


class Features:
    """`coarse` and `hinged` are the features as the HSI would see them, each of mean square norm 1."""

    def __init__(self, guide: np.ndarray, blur: Blur) -> None:
        self._blur, rng = blur, np.random.default_rng(0)
        sample = guide.reshape(-1, guide.shape[2])[rng.integers(guide[..., 0].size, size=8192)].astype(float)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
        real = variances > 1e-9 * variances[-1] + 1e-12  # repeated and constant bands drop out
        variances, axes = variances[real], axes[:, real] * np.sign(axes[0, real] + 1e-9)
        whitener = axes / np.sqrt(variances)
        centre = sample.mean(0) @ whitener
        self._fine = mix(guide, np.column_stack([whitener, np.zeros(len(axes))]), np.r_[-centre, 1])
        self.coarse = blur.forward(self._fine)
        for image in self._fine, self.coarse:
            image /= _root_mean_square(self.coarse)
        directions = rng.standard_normal((len(variances), _HINGES)) * variances[:, None] ** (0.5 - _HINGE_WHITENING)
        knots = sample[:_HINGES] @ whitener - centre
        hinges = np.vstack([directions, -np.sum(knots.T * directions, 0)])
        hinged = np.concatenate([self._degraded(part) for part in np.hsplit(hinges, _HINGES // _HINGES_AT_A_TIME)], 2)
        constant = self.coarse[..., -1:]
        means = hinged.sum((0, 1), dtype=float) / constant.sum(dtype=float)
        hinged -= constant * means.astype(hinged.dtype)
        norm = max(_root_mean_square(hinged), 1e-3)
        self.hinged, self._hinges, self._hinge_means = hinged / norm, hinges / norm, means / norm

    def evaluate(self, patch: Patch, weights: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """The patch at full resolution, for the hinges' weights and the features' maps that a `Process` found."""
        maps = maps.reshape(*self.coarse[patch.coarse].shape, -1).copy()
        maps[:, :, -1] -= self._hinge_means @ weights
        positions = []
        for axis, fine in enumerate(patch.fine):
            centres = self._blur.centres(axis)[patch.coarse[axis]]
            positions.append(np.interp(np.arange(fine.start, fine.stop), centres, np.arange(len(centres))))
        arrays = [for_kernels(array, maps.dtype) for array in (self._fine[patch.fine], self._hinges, weights, maps)]
        out = np.empty((*arrays[0].shape[:2], weights.shape[1]), maps.dtype)
        guided_detail(*arrays, *positions, out)
        return out

    def _degraded(self, hinges: np.ndarray) -> np.ndarray:
        values = mix(self._fine, hinges)
        return self._blur.forward(np.abs(values, out=values))


def _root_mean_square(image: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(image**2, 2), dtype=float)))
