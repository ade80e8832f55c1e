"""Scores of a real pair at its own scale, where there is no true cube."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gtfhsr import metrics
from gtfhsr.evaluate.baselines import cubic
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.evaluate.self_check import detail_error
from gtfhsr.ops.degradation import Degradation

_BLOCK = 32  # MSI pixels a side, of the squares in which Ds takes Q
_MOST_HELD_OUT = 3  # MSI bands; each costs one more fusion


@dataclass(frozen=True, eq=False)
class RealScale:
    """A window of a real pair, and what our calibration of that pair says of it."""

    problem: Problem
    msi: np.ndarray  # the problem's MSI in the HSI's light and units
    coarse_msi: np.ndarray  # that, on the HSI's pixels
    srf: np.ndarray
    sharp_bands: np.ndarray  # those of the MSI that have its full resolution
    degrade: Callable[[np.ndarray], np.ndarray]  # from the cube to the HSI's pixels

    @property
    def held_out_bands(self) -> list[int]:
        """A few of the MSI's bands, evenly spread. None if the MSI has no other to fuse with."""
        groups = np.array_split(self.sharp_bands, _MOST_HELD_OUT) if self.msi.shape[2] > 1 else []
        return [int(group[len(group) // 2]) for group in groups if len(group)]

    def scores(self, cube: np.ndarray, fuse: Callable[[Problem], np.ndarray]) -> dict[str, float]:
        """Return Dλ, Ds, HQNR, and the mean gain on the bands that `fuse` is run again without."""
        hsi = self.problem.hsi
        spectral = 1 - metrics.q2n(hsi, self.degrade(cube))
        spatial = spatial_distortion(cube, self.msi, hsi, self.coarse_msi, self.problem.blur.ratio)
        gains = [
            held_out_gain(fuse(self.problem.without_msi_band(n)), hsi, self.msi[..., n], self.srf[n], self.problem.blur)
            for n in self.held_out_bands
        ]
        held_out = float(np.mean(gains or np.nan))
        return {"d_lambda": spectral, "d_s": spatial, "hqnr": (1 - spectral) * (1 - spatial), "held_out": held_out}


def spatial_distortion(
    cube: np.ndarray, msi: np.ndarray, hsi: np.ndarray, coarse_msi: np.ndarray, ratio: tuple[int, int]
) -> float:
    """Compute Ds (Alparone and others, 2008): the mean over bands of |Q(cube, pan) − Q(HSI, degraded pan)|.

    Each band's pan is the MSI band that it correlates with best. Q is taken in the same squares at both scales.
    """
    spectra, guides = (image.reshape(-1, image.shape[2]) - image.mean((0, 1)) for image in (hsi, coarse_msi))
    best = (spectra.T @ guides / np.maximum(np.linalg.norm(guides, axis=0), 1e-30)).argmax(1)
    coarse_block = np.minimum(np.maximum(np.round(np.divide(_BLOCK, ratio)), 2).astype(int), hsi.shape[:2])
    changes = [
        _blockwise_quality(cube[..., band], msi[..., pan], coarse_block * ratio)
        - _blockwise_quality(hsi[..., band], coarse_msi[..., pan], coarse_block)
        for band, pan in enumerate(best)
    ]
    return float(np.mean(np.abs(changes)))


def held_out_gain(
    cube: np.ndarray, hsi: np.ndarray, band: np.ndarray, response: np.ndarray, blur: Degradation
) -> float:
    """Return the dB by which the cube's detail is nearer to an MSI band than cubic interpolation's is."""
    inner = tuple(slice(ratio, -ratio) for ratio in blur.ratio)
    estimates = cubic((hsi @ response)[..., None], blur)[..., 0], cube @ response
    plain, fused = (detail_error(image, band, blur)[inner].std() for image in estimates)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(20 * np.log10(plain / fused))


def _blockwise_quality(a: np.ndarray, b: np.ndarray, block: np.ndarray) -> float:
    (down, across), a, b = np.array(a.shape) // block, a.astype(float), b.astype(float)
    means = (
        image[: down * block[0], : across * block[1]].reshape(down, block[0], across, block[1]).mean((1, 3))
        for image in (a, b, a * b, a * a + b * b)
    )
    return float(metrics.quality_index(*means).mean())
