"""Ridge regressions from the MSI's detail to the HSI's, with penalties that held-out HSI pixels choose.

The maps will supply detail only, so they are fitted to the finest detail that the coarse grid has, its
Laplacian. That is hypersharpening (Selva and others, 2015).
"""

from collections.abc import Sequence

import numpy as np

from gtfhsr.methods.hypersharpen.guide import Guide
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.statistics import spectra_at

_FOLDS = 5
_BLOCKS = 6  # along each side. Neighbours share their detail, so whole blocks are held out
_RIDGES = np.r_[1e-9, np.geomspace(1e-5, 1e3, 25)]  # relative to the strongest component
_CHANCE = 0.025  # of the HSI's detail
_MOST_STEPS = 2048


class Folds:
    """The normal equations of targets ≈ features · weights, fold by fold. Images are (rows, cols, ...)."""

    def __init__(
        self, features: np.ndarray, targets: np.ndarray, trusted: np.ndarray, roots: np.ndarray | None = None
    ) -> None:
        """`roots` (rows, cols, 1) are those of the pixels' weights."""
        folds = _fold_of_each_pixel(trusted)
        grams, moments = [], []
        for fold in range(_FOLDS):
            held_out = folds == fold
            x, y = (spectra_at(image, held_out) for image in (features, targets))
            if roots is not None:
                root = spectra_at(roots, held_out)
                x, y = x * root, y * root
            grams.append(np.dot(x.T, x))  # `@` would hold the GIL
            moments.append(np.dot(x.T, y))
        self.grams, self.moments = np.array(grams, float), np.array(moments, float)
        self.gram, self.moment = self.grams.sum(0), self.moments.sum(0)

    def explained(self, ridges: Sequence[float] | np.ndarray) -> np.ndarray:
        """How much of the held-out targets' sum of squares each ridge explains: (folds, ridges)."""
        powers, axes = np.linalg.eigh(self.gram - self.grams)
        fitted, held = (axes.swapaxes(1, 2) @ moments for moments in (self.moment - self.moments, self.moments))
        inverses = 1 / (np.maximum(powers, 0)[:, None] + np.reshape(ridges, (-1, 1)))
        overlaps = (axes.swapaxes(1, 2) @ self.grams @ axes) * (fitted @ fitted.swapaxes(1, 2))
        return np.sum(inverses * (2 * np.sum(fitted * held, 2)[:, None] - inverses @ overlaps), 2)

    def weights(self, ridge: float) -> np.ndarray:
        return np.linalg.solve(self.gram + ridge * np.eye(len(self.gram)), self.moment)


def injection_gains(hsi_detail: np.ndarray, msi_detail: np.ndarray, guide: Guide) -> tuple[np.ndarray, float]:
    """Fit the matrix (MSI bands, HSI bands) that turns the MSI's detail into the cube's. Also return its shrinkage.

    Its ridge penalises the detail that it would add at full resolution.
    """
    whitener, trusted = _step_whitener(guide.fine), guide.trusted
    folds = Folds(np.tensordot(msi_detail.astype(float), whitener, 1), hsi_detail, trusted)
    if not folds.gram.any():
        return np.zeros((len(guide.scale), hsi_detail.shape[2])), 0.0
    ridges = _RIDGES * np.linalg.eigvalsh(folds.gram)[-1]
    gains = folds.explained(ridges).sum(0)

    # The best of many ridges explains a little by chance. James and Stein's factor takes that off.
    explained = gains.max() / (np.einsum("ijk,ijk->", hsi_detail, hsi_detail, dtype=float) or 1)
    shrinkage = 1 - (_CHANCE / explained) ** 2 if explained > _CHANCE else 0.0
    return shrinkage * whitener @ folds.weights(ridges[np.argmax(gains)]), shrinkage


def _fold_of_each_pixel(trusted: np.ndarray) -> np.ndarray:
    """Blocks with equal shares of the trusted rows and columns, dealt out by knight's moves. −1 if not trusted."""
    shares = (np.cumsum(counts) - counts / 2 for counts in (trusted.sum(1), trusted.sum(0)))
    rows, cols = ((_BLOCKS * share / max(trusted.sum(), 1)).astype(int) for share in shares)
    return np.where(trusted, (rows[:, None] + 2 * cols) % _FOLDS, -1).ravel()


def _step_whitener(guide: np.ndarray) -> np.ndarray:
    """Mixes of the bands whose pixel-to-pixel steps are uncorrelated and equally large. Repeated bands drop out."""
    every = 1 + int(np.sqrt(guide[..., 0].size / _MOST_STEPS))
    corner = guide[:-1:every, :-1:every]
    steps = np.concatenate([guide[1::every, :-1:every] - corner, guide[:-1:every, 1::every] - corner])
    steps = steps.reshape(-1, guide.shape[2]).astype(float)
    # The bands have unit variance, so the floor stands for detail that the sample missed, or for rounding.
    variances, axes = leading_axes(steps, guide.shape[2])
    return axes / np.sqrt(np.maximum(variances, 1e-6 * variances[0] + 1e-9))
