"""Cubes as colour pictures, with NumPy alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

Wavelengths = Sequence[float] | np.ndarray | None

MISSING_GREY = 0.8
_RED_GREEN_BLUE = np.array([640.0, 550.0, 470.0])
_NEAR_ENOUGH, _HALF_WIDTH = 60, 30  # nm
_GAMMA = 0.75  # lifts vegetation out of the black


@dataclass(frozen=True)
class Composite:
    """The bands that are averaged into each colour, and their contrast. It makes pictures comparable."""

    bands: list[np.ndarray]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, wavelengths: Wavelengths = None, among: np.ndarray | None = None) -> Self:
        """True colour where the wavelengths allow it, from each colour's 2nd to its 98th percentile.

        `among` are the bands to choose from, if not all.
        """
        present = np.flatnonzero(~np.isnan(image).all((0, 1)))
        bands = _shown_bands(present if among is None else np.intersect1d(present, among), wavelengths)
        low, high = np.transpose([value_range(image[..., group].mean(2), 2, 98) for group in bands])
        return cls(bands, low, high)

    def picture(self, image: np.ndarray) -> np.ndarray:
        """(rows, cols, 3) from 0 to 1, grey where data are missing."""
        means = np.stack([image[..., group].mean(2) for group in self.bands], 2)
        colours = np.clip((means - self.low) / (self.high - self.low), 0, 1) ** _GAMMA
        colours[np.isnan(colours).any(2)] = MISSING_GREY
        return colours


def value_range(values: np.ndarray, *percentiles: float) -> tuple[float, float]:
    """Two percentiles of the finite values, of which the second is always the larger."""
    known = values[np.isfinite(values)]
    low, high = map(float, np.percentile(known, percentiles)) if known.size else (0.0, 1.0)
    return low, high if high > low else low + (abs(low) or 1)


def _shown_bands(present: np.ndarray, wavelengths: Wavelengths) -> list[np.ndarray]:
    if not len(present):
        return [np.zeros(1, int)] * 3
    if wavelengths is not None:
        centres = np.asarray(wavelengths, float)[present]
        distances = abs(centres - _RED_GREEN_BLUE[:, None])
        if distances.min(1).max() <= _NEAR_ENOUGH:
            return [present[row <= max(row.min(), _HALF_WIDTH)] for row in distances]
        present = present[np.argsort(centres)]
    elif len(present) == 3:  # most likely stored as red, green and blue
        return list(present[:, None])
    return [present[[int(share * len(present))]] for share in (0.75, 0.45, 0.15)]
