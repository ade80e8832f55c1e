"""The fused cube as a few images times a few spectra. In that form a tile is small until it is written."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from gtfhsr.kernels.planes.render import floor_bands, render_planes
from gtfhsr.ops.stencil import for_kernels
from gtfhsr.ops.tucker import mode3_product


@dataclass(frozen=True)
class Factored:
    """An image as scores · basis, on either grid."""

    scores: np.ndarray  # (rows, cols, components); the bands themselves if there is no basis
    basis: np.ndarray | None = None  # (components, bands)
    knees: np.ndarray | None = None  # (bands,): below these, values are bent to stay positive. NaN: not in this band

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, cols, components = self.scores.shape
        return rows, cols, components if self.basis is None else self.basis.shape[1]

    def window(self, rows: slice, cols: slice) -> "Factored":
        return replace(self, scores=self.scores[rows, cols])

    def of_bands(self, bands: np.ndarray) -> "Factored":
        knees = None if self.knees is None else self.knees[bands]
        if self.basis is None:
            return Factored(self.scores.take(bands, 2), None, knees)
        return Factored(self.scores, self.basis[:, bands], knees)

    def plus(self, planes: np.ndarray, bands: np.ndarray) -> "Factored":
        """With (rows, cols, n) added to these n bands. The image itself may be changed."""
        if self.basis is None:
            self.scores[..., bands] += planes
            return self
        basis = np.vstack([self.basis, np.eye(self.shape[2])[bands]])
        return Factored(np.dstack([self.scores, planes]), basis, self.knees)

    def dense(self) -> np.ndarray:
        """(rows, cols, bands). Without a basis or knees that is `scores` itself."""
        if self.knees is None:
            return self.scores if self.basis is None else mode3_product(self.scores, self.basis)
        return floored(self.scores.copy() if self.basis is None else mode3_product(self.scores, self.basis), self.knees)

    def render(self, out: np.ndarray, int16_scale: float | None = None) -> int:
        """Fill (bands, rows, cols) of float32, or of int16 steps. Returns how many values int16 could not hold."""
        assert self.basis is not None
        scale, planes = int16_scale or 1.0, out.reshape(len(out), -1)
        knees = np.full(len(out), np.nan) if self.knees is None else self.knees
        scores = for_kernels(self.scores, np.float32).reshape(planes.shape[1], -1)
        loadings, knees = (for_kernels(array / scale, np.float32) for array in (self.basis.T, knees))
        return render_planes(scores, loadings, knees, planes)


def floored(cube: np.ndarray, knees: np.ndarray) -> np.ndarray:
    """The same contiguous array, with what lay below each band's knee bent to stay positive."""
    floor_bands(cube.reshape(-1, len(knees)), for_kernels(knees, cube.dtype))
    return cube


def side_by_side(parts: Sequence[Factored], bands: Sequence[np.ndarray]) -> Factored:
    """One image from several that each hold some of its bands."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(bands))
    if any(part.basis is None for part in parts):
        return Factored(np.concatenate([part.dense() for part in parts], 2).take(order, 2))
    knees = np.concatenate([np.full(part.shape[2], np.nan) if part.knees is None else part.knees for part in parts])
    basis = block_diag(*(part.basis for part in parts))
    return Factored(np.concatenate([part.scores for part in parts], 2), basis[:, order], knees[order])
