"""The two images with their gaps closed, and the masks that remember where the gaps were."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.model.degradation import Blur
from gtfhsr.model.stencil import for_kernels, working_type

HOLE_RADIUS = 8  # HSI pixels. A gap that holds a wider disc is the edge of the swath, and is not filled


@dataclass(frozen=True)
class Pair:
    """Finite images in the working precision. They may be the caller's own arrays: never write to them."""

    hsi: np.ndarray
    msi: np.ndarray
    measured: np.ndarray  # HSI pixels that have a spectrum
    hole_depth: np.ndarray | None  # each MSI pixel's distance to a measured one; None if there is no hole
    beyond: np.ndarray  # HSI pixels outside the swath
    absent_bands: np.ndarray  # HSI bands that were all NaN. They are zero here

    @classmethod
    def of(cls, hsi: np.ndarray, msi: np.ndarray) -> "Pair":
        dtype = working_type(hsi)
        with np.errstate(over="ignore"):
            hsi, msi = for_kernels(hsi, dtype), for_kernels(msi, dtype)
        hsi_gaps, msi_gaps = _gaps(hsi, "HSI"), _gaps(msi, "MSI")
        measured, absent, depth = np.ones(hsi.shape[:2], bool), np.zeros(hsi.shape[2], bool), None
        if hsi_gaps is not None:
            absent, known = np.asarray(hsi_gaps.all((0, 1))), np.where(hsi_gaps, dtype(0), hsi)
            measured = measured_pixels(hsi, hsi_gaps)
            known[measured] = _completed(known[measured], hsi_gaps[measured] & known.any((0, 1)))
            hsi = nearest_filled(known, ~measured)[0]
        if msi_gaps is not None:
            absent_in_msi = msi_gaps.all((0, 1))
            msi, holes = np.where(absent_in_msi, dtype(0), msi), (msi_gaps & ~absent_in_msi).any(2)
            if holes.all():
                raise InputError("No MSI pixel has a value in every band. Leave out the bands that are mostly NaN.")
            msi, depth = nearest_filled(msi, holes)
        return cls(hsi, msi, measured, depth, beyond_swath(measured), absent)

    def covered(self, blur: Blur) -> np.ndarray:
        """Measured HSI pixels that lie on the MSI."""
        if blur.inside().min() > 0.999:
            return self.measured
        rows, cols = (abs(blur.centres(axis) - (n - 1) / 2) <= (n + 1) / 2 for axis, n in enumerate(blur.shape))
        covered = self.measured & rows[:, None] & cols
        return covered if covered.any() else self.measured

    def trusted(self, blur: Blur) -> np.ndarray:
        """The HSI pixels to learn from: those that saw only measured MSI pixels, if there are enough."""
        chosen = self.covered(blur)
        wishes = []
        if self.hole_depth is not None:
            in_holes = blur.forward((self.hole_depth > 0)[..., None].astype(self.msi.dtype))[..., 0]
            wishes += [in_holes < 0.5, in_holes < 0.01]
        blank = ~np.asarray(self.hsi.any(2))  # undeclared fill, which ignores the sensors' gains and dark offsets
        if blank.any():
            wishes.append(~_grown(blank))
        wishes.append(blur.inside() > 0.99)
        for wish in wishes:
            if (chosen & wish).sum() >= min(40, chosen.sum()):
                chosen = chosen & wish
        return chosen

    def unknown(self, blur: Blur) -> np.ndarray | None:
        """The MSI pixels whose spectrum stays NaN: gaps that both images share, and those beyond the swath."""
        if self.measured.all():
            return None
        positions = ((np.arange(n) - blur.centres(axis)[0]) / blur.ratio[axis] for axis, n in enumerate(blur.shape))
        nearest = np.ix_(*(at.round().clip(0, m - 1).astype(int) for at, m in zip(positions, blur.coarse_shape)))
        unknown = self.beyond[nearest]
        if self.hole_depth is not None:
            # Where both images end, the HSI's edge is a staircase a pixel or three off the MSI's, which is the truer.
            holes, near_hole = self.hole_depth > 0, np.zeros_like(self.measured)
            near_hole[tuple(np.broadcast_to(index, holes.shape)[holes] for index in nearest)] = True
            unknown &= ~(_grown(near_hole, 3) & _grown(self.measured, 3))[nearest]
            unknown |= _grown(~self.measured, 2)[nearest] & holes
        return unknown


def measured_pixels(hsi: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Pixels with a value in any band, except bands that hold only zeros: those are no evidence."""
    telling = ((hsi != 0) & ~gaps).any((0, 1))
    return ~np.asarray((gaps | ~telling if telling.any() else gaps).all(2))


def beyond_swath(measured: np.ndarray) -> np.ndarray:
    if measured.all():
        return ~measured
    from scipy.ndimage import distance_transform_edt

    far = distance_transform_edt(~measured) > HOLE_RADIUS
    return ~measured & (distance_transform_edt(~far) <= HOLE_RADIUS + 2) if far.any() else far


def nearest_filled(image: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The image with each gap given its nearest other pixel, and the distance to that pixel."""
    if not gaps.any():
        return image, None
    from scipy.ndimage import distance_transform_edt

    distance, (rows, cols) = distance_transform_edt(gaps, return_indices=True)
    return image[rows, cols], distance.astype(np.float32)


def _gaps(image: np.ndarray, name: str) -> np.ndarray | None:
    if np.isfinite(image).all():
        return None
    if np.isinf(image).any():
        raise InputError(f"The {name} holds infinite values. Replace them with NaN, which marks missing data.")
    gaps = np.isnan(image)
    if gaps.all():
        raise InputError(f"The {name} is all NaN. Check its nodata value, and that it covers the other image.")
    return gaps


def _completed(spectra: np.ndarray, missing: np.ndarray, rank: int = 6) -> np.ndarray:
    """Fill single missing values from the spectra's leading components (iterated PCA)."""
    partial = np.flatnonzero(missing.any(1))
    if not len(partial):
        return spectra
    mean = spectra.sum(0, dtype=float) / np.maximum((~missing).sum(0), 1)
    centred, rank = np.where(missing, 0, spectra - mean), min(rank, max(1, spectra.shape[1] // 4))
    for _ in range(3):
        sample = centred[:: 1 + len(centred) // 4096]
        axes = np.linalg.eigh(sample.T @ sample)[1][:, -rank:]
        for _ in range(4):
            centred[partial] = np.where(missing[partial], centred[partial] @ axes @ axes.T, centred[partial])
    return np.where(missing, centred + mean, spectra)


def _grown(mask: np.ndarray, pixels: int = 1) -> np.ndarray:
    for _ in range(pixels):
        padded = np.pad(mask, 1)
        rows = padded[:-2] | padded[1:-1] | padded[2:]
        mask = rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
    return mask
