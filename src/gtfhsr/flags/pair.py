"""The two images with their gaps closed, and the masks that remember where the gaps were."""

from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.flags.spectra import completed, without_spikes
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
    guessed: np.ndarray | None  # values of measured pixels that come from their other bands
    spikes: np.ndarray | None  # what was taken off the HSI, and goes back into the cube
    fill: float = np.nan  # how the HSI marks what lies beyond its swath

    @classmethod
    def of(cls, hsi: np.ndarray, msi: np.ndarray) -> "Pair":
        dtype = working_type(hsi)
        with np.errstate(over="ignore"):
            hsi, msi = for_kernels(hsi, dtype), for_kernels(msi, dtype)
        hsi_gaps, msi_gaps = _gaps(hsi, "HSI"), _gaps(msi, "MSI")
        measured, absent, depth = np.ones(hsi.shape[:2], bool), np.zeros(hsi.shape[2], bool), None
        guessed = None
        if hsi_gaps is not None:
            absent, known = np.asarray(hsi_gaps.all((0, 1))), np.where(hsi_gaps, dtype(0), hsi)
            measured = measured_pixels(hsi, hsi_gaps)
            if (lacking := hsi_gaps & measured[..., None] & known.any((0, 1))).any():
                known[measured], guessed = completed(known[measured], lacking[measured]), lacking
            hsi = nearest_filled(known, ~measured)[0]
        if msi_gaps is not None:
            absent_in_msi = msi_gaps.all((0, 1))
            msi, holes = np.where(absent_in_msi, dtype(0), msi), (msi_gaps & ~absent_in_msi).any(2)
            if holes.all():
                raise InputError("No MSI pixel has a value in every band. Leave out the bands that are mostly NaN.")
            msi, depth = nearest_filled(msi, holes)
        hsi, spikes = without_spikes(hsi)
        return cls(hsi, msi, measured, depth, beyond_swath(measured), absent, guessed, spikes)

    @property
    def complete(self) -> np.ndarray:
        """Measured HSI pixels that lack few bands, if any."""
        return self.measured if self.guessed is None else self.measured & (self.guessed.mean(2) < 0.15)

    @property
    def blank(self) -> np.ndarray:
        """HSI pixels that are zero in every band: black ground, or undeclared fill."""
        return ~np.asarray(self.hsi.any(2))

    def with_holes(self, holes: np.ndarray) -> "Pair":
        """With these MSI pixels missing too."""
        holes = holes if self.hole_depth is None else holes | (self.hole_depth > 0)
        if holes.all():
            return replace(self, msi=np.zeros_like(self.msi), hole_depth=np.full(holes.shape, 1e3, np.float32))
        msi, depth = nearest_filled(self.msi, holes)
        return replace(self, msi=msi, hole_depth=depth)

    def covered(self, blur: Blur) -> np.ndarray:
        """Measured HSI pixels that lie on the MSI."""
        if blur.inside().min() > 0.999:
            return self.measured
        rows, cols = (abs(blur.centres(axis) - (n - 1) / 2) <= (n + 1) / 2 for axis, n in enumerate(blur.shape))
        covered = self.measured & rows[:, None] & cols
        return covered if covered.any() else self.measured

    def trusted(self, blur: Blur, with_black: bool = False) -> np.ndarray:
        """The HSI pixels to learn from: those that saw only measured MSI pixels, if there are enough."""
        chosen = self.covered(blur)
        wishes = [self.complete]
        if self.hole_depth is not None:
            in_holes = share_seen(blur, self.hole_depth > 0)
            wishes += [in_holes < 0.5, in_holes < 0.01]
        blank = self.blank  # undeclared fill, which ignores the sensors' gains and dark offsets
        if blank.any() and not with_black:
            wishes.append(~grown(blank))
        wishes.append(blur.inside() > 0.99)
        for wish in wishes:
            if (chosen & wish).sum() >= min(40, chosen.sum()):
                chosen = chosen & wish
        return chosen

    def unknown(self, blur: Blur) -> np.ndarray | None:
        """The MSI pixels whose spectrum stays NaN: gaps that both images share, and those beyond the swath."""
        if self.measured.all():
            return None
        nearest = nearest_coarse(blur)
        unknown = self.beyond[nearest]
        if self.hole_depth is not None:
            # Where both images end, the HSI's edge is a staircase a pixel or three off the MSI's, which is the truer.
            holes, near_hole = self.hole_depth > 0, np.zeros_like(self.measured)
            near_hole[tuple(np.broadcast_to(index, holes.shape)[holes] for index in nearest)] = True
            unknown &= ~(grown(near_hole, 3) & grown(self.measured, 3))[nearest]
            unknown |= grown(~self.measured, 2)[nearest] & holes
        return unknown


def nearest_coarse(blur: Blur) -> tuple[np.ndarray, ...]:
    """The index that gives each MSI pixel the value of its nearest HSI pixel."""
    positions = ((np.arange(n) - blur.centres(axis)[0]) / blur.ratio[axis] for axis, n in enumerate(blur.shape))
    return np.ix_(*(at.round().clip(0, m - 1).astype(int) for at, m in zip(positions, blur.coarse_shape)))


def share_seen(blur: Blur, mask: np.ndarray) -> np.ndarray:
    """How much of each HSI pixel's footprint these MSI pixels are."""
    return blur.forward(mask[..., None].astype(np.float32))[..., 0]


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


def grown(mask: np.ndarray, pixels: int = 1) -> np.ndarray:
    for _ in range(pixels):
        padded = np.pad(mask, 1)
        rows = padded[:-2] | padded[1:-1] | padded[2:]
        mask = rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
    return mask
