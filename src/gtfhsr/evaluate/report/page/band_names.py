"""Bands in words: by name and wavelength. A position is an ordinal, since "band 4" would be read as B4."""

from collections.abc import Sequence

import numpy as np

from gtfhsr.io.raster import Bands

_MOST_NAMED = 6  # bands that are listed one by one
_MOST_RUNS = 12


def band_name(bands: Bands, index: int) -> str:
    """Name a band, as in "B04 (665 nm)", "665 nm" or "12th band"."""
    name = bands.names[index] if bands.names else ""
    if bands.wavelengths is None or np.isnan(centre := bands.wavelengths[index]):
        return name or f"{ordinal(index)} band"
    if name.endswith(("nm", "nm)", "Nanometers")):
        return name
    return f"{name} ({centre:.0f} nm)" if name else f"{centre:.0f} nm"


def band_list(bands: Bands, indices: Sequence[int] | np.ndarray, most_named: int = _MOST_NAMED) -> str:
    """Name a few bands one by one, and many as runs."""
    indices = np.sort(indices)
    if len(indices) <= most_named:
        return ", ".join(band_name(bands, index) for index in indices)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    further = sum(map(len, runs[_MOST_RUNS:]))
    return ", ".join(_run(bands, run) for run in runs[:_MOST_RUNS]) + (f", and {further} more" if further else "")


def ordinal(index: int) -> str:
    """Word a position that is counted from 0: "1st", "2nd" and so on."""
    number = index + 1
    ending = "th" if number % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{ending}"


def _run(bands: Bands, run: np.ndarray) -> str:
    if len(run) == 1:
        return band_name(bands, run[0])
    if bands.wavelengths is None or np.isnan(centres := np.take(bands.wavelengths, run)).any():
        return f"{ordinal(run[0])} to {ordinal(run[-1])} band"
    return f"{centres.min():.0f}–{centres.max():.0f} nm ({len(run)} bands)"
