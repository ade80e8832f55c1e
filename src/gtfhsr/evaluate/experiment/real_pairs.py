"""References from a user's own pair, for Wald's protocol: the HSI is the truth, and the MSI stays the real one."""

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.references import LEAST_SIDE, Reference
from gtfhsr.evaluate.wald import CalibratedPair, registered
from gtfhsr.io.raster import Raster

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
        references.append(Reference(label, cube, wavelengths, None, origin, files, np.ascontiguousarray(msi[window])))
    return references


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
