"""The two images with their gaps closed, and the flags that remember where the gaps were."""

from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.calibration.flags.flags import NO_VALUE, Flag, Flags, bits
from gtfhsr.calibration.flags.saturation import imputed, saturated_values
from gtfhsr.calibration.flags.spectra import completed, without_spikes
from gtfhsr.errors import InputError
from gtfhsr.ops.images.masks import nearest_filled
from gtfhsr.ops.images.statistics import Extremes, in_all_bands, in_any_band, over_pixels
from gtfhsr.ops.stencil import for_kernels, working_type

HOLE_RADIUS = 8  # HSI pixels. A gap that holds a wider disc is the edge of the swath, and is not filled
_MOST_GUESSED = 0.15  # the share of its bands that a spectrum may lack and still be learnt from
_LEAST_OF_A_BAND = 0.1  # of the pixels that the fullest MSI band has
_LEAST_COMPLETE = 0.1  # of the MSI pixels with data, for their bands to say what the others lack
_SPARSE = 8  # pixels between those that show most bands to have values
_FAR = 1e3  # MSI pixels: the distance to a valid pixel where there is none


@dataclass(frozen=True)
class Pair:
    """Finite images in the working precision. They may be the caller's own arrays: never write to them."""

    hsi: np.ndarray  # absent bands are zero
    msi: np.ndarray  # a hole holds its nearest valid pixel
    flags: Flags
    distance_to_valid: np.ndarray | None = None  # of each MSI pixel; None if there is no hole
    spikes: np.ndarray | None = None  # what was taken off the HSI, and goes back into the cube

    @classmethod
    def of(cls, hsi: np.ndarray, msi: np.ndarray, beyond: np.ndarray | None = None) -> "Pair":
        """Flag the NaNs. A tile is told which HSI pixels lie `beyond` the swath, since it sees too little to tell."""
        dtype = working_type(hsi)
        with np.errstate(over="ignore"):
            hsi, msi = for_kernels(hsi, dtype), for_kernels(msi, dtype)
        extremes = Extremes.of(hsi)
        absent = np.isnan(hsi[::_SPARSE, ::_SPARSE]).all((0, 1))
        absent[absent] = np.isnan(hsi.take(np.flatnonzero(absent), 2)).all((0, 1))
        flags = Flags(np.zeros(hsi.shape[:2], np.uint8), np.zeros(msi.shape[:2], np.uint8), absent)

        if absent.all() or not np.isfinite(np.array(extremes)[:, ~absent]).all():
            hsi, flags = _hsi_completed(hsi, _gaps(hsi, "HSI"), flags)
            extremes = Extremes.of(hsi)
        elif absent.any():  # most products lack some whole bands, and nothing else
            hsi, extremes = hsi.copy(), Extremes(*np.nan_to_num(extremes))
            hsi[..., absent] = 0
        msi_gaps = None if np.isfinite([msi.min(), msi.max()]).all() else _gaps(msi, "MSI")

        hsi, spikes = without_spikes(hsi, extremes)
        blank = hsi[..., np.argmax(extremes.high)] == 0
        blank[blank] = ~hsi[blank].any(1)
        beyond = beyond_swath(flags.measured) if beyond is None else beyond
        flags = replace(flags, hsi=flags.hsi | bits(beyond, Flag.NO_DATA) | bits(blank, Flag.BLANK))
        return cls(hsi, msi, flags, None, spikes)._with_msi_completed(msi_gaps)

    def with_holes(self, holes: np.ndarray, cause: Flag) -> "Pair":
        """With these MSI pixels left out too."""
        flags = replace(self.flags, msi=self.flags.msi | bits(holes, cause))
        holes = flags.in_msi(NO_VALUE)
        if holes.all():
            msi, distance = np.zeros_like(self.msi), np.full(holes.shape, _FAR, np.float32)
            return replace(self, msi=msi, flags=flags, distance_to_valid=distance)
        msi, distance_to_valid = nearest_filled(self.msi, holes)
        return replace(self, msi=msi, flags=flags, distance_to_valid=distance_to_valid)

    def _with_msi_completed(self, gaps: np.ndarray | None) -> "Pair":
        """Values that are missing or wild come from the pixel's other bands. A pixel that has none is a hole."""
        outliers, clipped = saturated_values(self.msi)
        layer, msi, guessed = self.flags.msi, self.msi, clipped
        for mask in outliers, clipped:
            layer = layer if mask is None else layer | bits(in_any_band(mask), Flag.SATURATED)
        lacking = outliers if gaps is None else gaps if outliers is None else gaps | outliers
        if lacking is None:
            return replace(self, flags=replace(self.flags, msi=layer, msi_guessed=guessed))

        # Too little of a band would be learnt from its own guesses.
        holes, counts = in_all_bands(lacking), (~lacking).sum(0, np.int32).sum(0)
        absent = counts < _LEAST_OF_A_BAND * counts.max()
        if absent.any():
            msi, holes = np.where(absent, msi.dtype.type(0), msi), in_all_bands(lacking | absent)
        lacking = lacking & ~absent
        incomplete = in_any_band(lacking)
        if np.sum(~incomplete) < _LEAST_COMPLETE * np.sum(~holes):
            holes = incomplete
        if (partial := lacking & ~holes[..., None]).any():
            msi, guessed = imputed(msi, lacking, holes), partial if clipped is None else partial | clipped
            layer = layer | bits(in_any_band(partial), Flag.BANDS_MISSING)
        pair = replace(self, msi=msi, flags=replace(self.flags, msi=layer, msi_guessed=guessed))
        return pair.with_holes(holes, Flag.NO_MSI_DETAIL) if holes.any() else pair


def measured_pixels(hsi: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Pixels with a value in any band, except bands that hold only zeros: those are no evidence."""
    is_blank = ~over_pixels(np.logical_or, abs(hsi[::_SPARSE, ::_SPARSE]) > 0)
    if is_blank.any():
        is_blank[is_blank] = ~over_pixels(np.logical_or, abs(hsi.compress(is_blank, 2)) > 0)
    return ~in_all_bands(gaps | is_blank if is_blank.any() and not is_blank.all() else gaps)


def beyond_swath(measured: np.ndarray) -> np.ndarray:
    """The gaps that hold a disc of `HOLE_RADIUS`, out to their rim: a morphological opening."""
    if measured.all():
        return ~measured
    from scipy.ndimage import distance_transform_edt

    far = distance_transform_edt(~measured) > HOLE_RADIUS
    return ~measured & (distance_transform_edt(~far) <= HOLE_RADIUS + 2) if far.any() else far


def _hsi_completed(hsi: np.ndarray, gaps: np.ndarray, flags: Flags) -> tuple[np.ndarray, Flags]:
    """Missing bands come from a pixel's other bands, and missing pixels from their nearest neighbour."""
    measured, known = measured_pixels(hsi, gaps), np.where(gaps, hsi.dtype.type(0), hsi)
    flags = replace(flags, hsi=bits(~measured, Flag.HSI_GAP))

    lacking = gaps & measured[..., None] & known.any((0, 1))
    if lacking.any():
        known[measured] = completed(known[measured], lacking[measured])
        flags = replace(
            flags, hsi=flags.hsi | bits(lacking.mean(2) >= _MOST_GUESSED, Flag.BANDS_MISSING), guessed=lacking
        )
    return nearest_filled(known, ~measured)[0], flags


def _gaps(image: np.ndarray, name: str) -> np.ndarray:
    if np.isinf(image).any():
        raise InputError(f"The {name} holds infinite values. Replace them with NaN, which marks missing data.")
    gaps = np.isnan(image)
    if gaps.all():
        raise InputError(f"The {name} is all NaN. Check its nodata value, and that it covers the other image.")
    return gaps
