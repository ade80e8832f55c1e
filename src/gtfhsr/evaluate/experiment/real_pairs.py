"""References from a user's own pair, for Wald's protocol: the HSI is the truth, and the MSI stays the real one."""

from dataclasses import replace

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.evaluate.experiment.real_scale import RealScale
from gtfhsr.evaluate.experiment.references import LEAST_SIDE, Reference
from gtfhsr.evaluate.wald import CalibratedPair, registered
from gtfhsr.io.raster import Raster
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.sensors import psf as psfs

_LEAST_OF_A_BAND = 0.9  # of the pixels that the fullest band has; a band with fewer would leave no whole rectangle


def pair_references(
    pair: CalibratedPair, sources: tuple[Raster, Raster], preparation: Preparation, ratio: int
) -> list[Reference]:
    """The largest rectangle that has no gap. Each detector is a scene of its own, since it lies elsewhere."""
    bands, name = sources[0].bands, sources[0].name
    kept = preparation.kept_bands(pair.hsi, bands) & _full_bands(pair.hsi)
    parts = [part for part in registered(pair) if kept[part.bands].any()]
    msis = [part.msi[..., _full_bands(part.msi)] for part in parts]

    rows, cols = largest_rectangle(~np.isnan(np.dstack([pair.hsi[..., kept], *msis])).any(2))
    if min(len(rows), len(cols)) < LEAST_SIDE * ratio:
        raise InputError(
            f"The largest rectangle of {name} in which both images have data has {len(rows)} × {len(cols)} pixels, "
            f"and ratio {ratio} needs {LEAST_SIDE * ratio} a side. Give a larger pair or a smaller --ratio."
        )
    window = tuple(slice(span.start, span.start + len(span) // ratio * ratio) for span in (rows, cols))
    if (peak := pair.hsi[window][..., kept].max()) <= 0:
        raise InputError(f"No value of {name} is positive. Check the file.")

    references, files = [], (*sources[0].files, *sources[1].files)
    origin = f"The truth is {name} itself, and the MSI is {sources[1].name}, degraded to its pixels."
    for number, (part, msi) in enumerate(zip(parts, msis), 1):
        chosen = part.bands[kept[part.bands]]
        cube = np.ascontiguousarray(pair.hsi[window][..., chosen] / peak)
        wavelengths = None if bands.wavelengths is None else np.array(bands.wavelengths)[chosen]
        label = name if len(parts) == 1 else f"{name} (detector {number})"
        guide = np.ascontiguousarray(msi[window])
        references.append(Reference(label, cube, wavelengths, None, origin, files, guide, number))
    real_scale = _real_scale(pair, kept, peak, None if bands.wavelengths is None else np.array(bands.wavelengths)[kept])
    return [replace(references[0], real_scale=real_scale), *references[1:]]


def _real_scale(
    pair: CalibratedPair, kept: np.ndarray, peak: float, wavelengths: np.ndarray | None
) -> RealScale | None:
    """Cut the largest rectangle in which neither image has a gap. A swath, which is not on the MSI's grid, has none."""
    calibration, ratio, msi_bands = pair.calibration, np.array(pair.blur.ratio), _full_bands(pair.msi)
    shifts = pair.blur.positions() - np.indices(pair.hsi.shape[:2]).transpose(1, 2, 0) * ratio
    shift = np.median(shifts, (0, 1))
    corner = np.round(shift - (ratio - 1) / 2).astype(int)  # of the square of MSI pixels under HSI pixel (0, 0)
    whole = _whole_squares(~np.isnan(pair.msi[..., msi_bands]).any(2), corner, ratio, pair.hsi.shape[:2])
    spans = largest_rectangle(whole & ~np.isnan(pair.hsi[..., kept]).any(2))
    if min(map(len, spans)) < LEAST_SIDE or (np.median(abs(shifts - shift), (0, 1)) > ratio).any():
        return None
    coarse = tuple(slice(span.start, span.stop) for span in spans)
    fine = tuple(slice(at + step * span.start, at + step * span.stop) for at, step, span in zip(corner, ratio, spans))

    def record(image: np.ndarray, blur: Blur) -> np.ndarray:
        margins = [(part.start, size - part.stop) for part, size in zip(fine, blur.shape)]
        return blur.forward(np.pad(image, [*margins, (0, 0)], "symmetric"))[coarse]

    def degrade(cube: np.ndarray) -> np.ndarray:
        """Apply each detector's own blur, with its displacement."""
        recorded = np.empty_like(hsi)
        for bands, blur in pair.detectors():
            if (own := np.isin(np.flatnonzero(kept), bands)).any():
                recorded[..., own] = record(cube[..., own], blur)
        return recorded

    hsi, msi = map(np.ascontiguousarray, (pair.hsi[coarse][..., kept] / peak, pair.msi[fine][..., msi_bands]))
    psf = np.asarray(calibration.psf)
    regular = Degradation(psf, msi.shape[:2], pair.blur.ratio, tuple(shift - corner + psfs.centroid(psf)))
    problem = Problem(hsi, msi, None, None, regular, wavelengths, is_measured=True)

    gain, srf = np.where(calibration.gain == 0, np.inf, calibration.gain), calibration.srf[:, kept]
    guide = np.nan_to_num((pair.corrected_msi[fine] - calibration.dark) / (gain * peak))[..., msi_bands]
    is_sharp = srf.any(1) & np.isfinite(gain)
    if calibration.band_grids is not None:
        is_sharp &= calibration.band_grids[:, 0] <= 1
    return RealScale(
        problem, guide, record(guide, pair.blur), srf[msi_bands], np.flatnonzero(is_sharp[msi_bands]), degrade
    )


def _whole_squares(known: np.ndarray, corner: np.ndarray, ratio: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the HSI pixels under which every MSI pixel exists and is known."""
    lines = (at + np.arange(size * step) for at, size, step in zip(corner, shape, ratio))
    under = np.pad(known, 1)[np.ix_(*(np.clip(line, -1, size) + 1 for line, size in zip(lines, known.shape)))]
    return np.asarray(under.reshape(shape[0], ratio[0], shape[1], ratio[1]).all((1, 3)))


def largest_rectangle(mask: np.ndarray) -> tuple[range, range]:
    """The rows and columns of the largest rectangle in which the mask is true throughout."""
    best, width = (range(0), range(0)), mask.shape[1]
    columns = np.arange(width)
    height, left, right = np.zeros(width, int), np.zeros(width, int), np.full(width, width)

    # Each pixel's rectangle reaches up as far as its column is true, and sideways as far as all those rows are.
    for row, line in enumerate(mask):
        run_starts = np.maximum.accumulate(np.where(line, 0, columns + 1))
        run_stops = np.minimum.accumulate(np.where(line, width, columns)[::-1])[::-1]
        height = np.where(line, height + 1, 0)
        left, right = (
            np.where(line, np.maximum(left, run_starts), 0),
            np.where(line, np.minimum(right, run_stops), width),
        )
        col = np.argmax(areas := height * (right - left))
        if areas[col] > len(best[0]) * len(best[1]):
            best = range(row + 1 - height[col], row + 1), range(left[col], right[col])
    return best


def _full_bands(image: np.ndarray) -> np.ndarray:
    counts = np.count_nonzero(~np.isnan(image), (0, 1))
    return counts >= _LEAST_OF_A_BAND * counts.max()
