"""Bands in words. Numbers count from 1, in the input's order."""

from collections.abc import Sequence

import numpy as np

from gtfhsr.io.raster import Bands

_MOST_NAMED = 6  # bands that are listed one by one
_MOST_RUNS = 12


def band_name(bands: Bands, index: int) -> str:
    """As in "B04 (665 nm)" or "band 12"."""
    name = (bands.names[index] if bands.names else "") or f"band {index + 1}"
    if bands.wavelengths is None or name.endswith(("nm", "nm)", "Nanometers")):
        return name
    return f"{name} ({bands.wavelengths[index]:.0f} nm)"


def band_list(bands: Bands, indices: Sequence[int] | np.ndarray, most_named: int = _MOST_NAMED) -> str:
    """A few bands by name, and many as runs of numbers with their wavelengths."""
    indices = np.sort(indices)
    if len(indices) <= most_named:
        return ", ".join(band_name(bands, index) for index in indices)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    further = sum(map(len, runs[_MOST_RUNS:]))
    return ", ".join(_run(bands, run) for run in runs[:_MOST_RUNS]) + (f", and {further} more" if further else "")


def _run(bands: Bands, run: np.ndarray) -> str:
    if len(run) == 1:
        return band_name(bands, run[0])
    numbers = f"bands {run[0] + 1}–{run[-1] + 1}"
    if bands.wavelengths is None:
        return numbers
    centres = np.take(bands.wavelengths, run)
    return f"{numbers} ({centres.min():.0f}–{centres.max():.0f} nm)"
