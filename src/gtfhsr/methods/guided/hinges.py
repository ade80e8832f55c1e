"""Random hinges of the MSI's values: features in which the map to spectra can bend (Rahimi and Recht, 2008)."""

from collections.abc import Iterator

import numpy as np

from gtfhsr.kernels.hinges import hinge
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.displaced import Displaced
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.stencil import for_kernels

_HINGES, _HINGES_AT_A_TIME = 128, 32
_WHITENING = 0.35  # 0.5 would give the MSI's weakest, noisiest components as much weight as its strongest
_SAMPLES = 8192


class Hinges:
    """|pixel · direction − knot|, in random directions, with each knot at a pixel of the image."""

    def __init__(self, guide: np.ndarray) -> None:
        self._guide, rng = guide, np.random.default_rng(0)
        sample = guide.reshape(-1, guide.shape[2])[rng.integers(guide[..., 0].size, size=_SAMPLES)].astype(float)
        variances, axes = (part[..., ::-1] for part in leading_axes(sample - sample.mean(0), sample.shape[1]))
        real = variances > 1e-9 * variances[-1] + 1e-12  # repeated and constant bands drop out
        variances, axes = variances[real], axes[:, real] * np.sign(axes[0, real] + 1e-9)
        self._directions = (axes / variances**_WHITENING) @ rng.standard_normal((len(variances), _HINGES))
        self._knots = np.sum(sample[:_HINGES].T * self._directions, 0)

    def degraded(self, blur: Blur, rows: slice = slice(None)) -> Iterator[np.ndarray]:
        """Yield (HSI rows, HSI cols, some of the hinges), as the HSI would see them in these MSI rows."""
        # Rectifying the MSI's few bands costs less than rectifying the hinges.
        guide = self._guide[rows]
        guide, blur = (blur.rectified(guide), blur.regular) if isinstance(blur, Displaced) else (guide, blur)
        values = np.empty((*guide.shape[:2], _HINGES_AT_A_TIME), guide.dtype)
        for first in range(0, _HINGES, _HINGES_AT_A_TIME):
            self._evaluate(guide, slice(first, first + _HINGES_AT_A_TIME), np.empty((0, 0)), values)
            yield blur.forward(values)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """(MSI rows, MSI cols, K), for weights (hinges, K)."""
        planes = np.empty((*self._guide.shape[:2], weights.shape[1]), self._guide.dtype)
        self._evaluate(self._guide, slice(None), weights, planes)
        return planes

    def _evaluate(self, guide: np.ndarray, which: slice, weights: np.ndarray, out: np.ndarray) -> None:
        arrays = guide.reshape(-1, guide.shape[2]), self._directions[:, which], self._knots[which], weights
        pixels, directions, knots, weights = (for_kernels(array, out.dtype) for array in arrays)
        hinge(pixels, directions, knots, weights, out.reshape(-1, out.shape[2]))
