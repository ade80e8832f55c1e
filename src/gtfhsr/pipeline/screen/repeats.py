"""An HSI that was exported to a finer grid by nearest neighbour, so that its rows and columns are repeated."""

from typing import NamedTuple

import numpy as np

from gtfhsr.ops.sensors.ratio import MAX_RATIO
from gtfhsr.pipeline.screen.sample import Sample

_REPEATED = 0.15  # the share of the lines that must equal the one before
_LEAST_PIXELS = 4  # that two lines must share, for their comparison to count
_LEAST_STEPS = 3  # from one true pixel to the next, that must be seen
_BANDS = 8  # that are compared


class Lattice(NamedTuple):
    """The true pixels along one axis."""

    lines: np.ndarray  # for each, one stored row or column that holds it
    ratio: int  # MSI pixels in each
    start: int  # MSI pixels from the first stored line's edge to the first true pixel's: zero or less


def compare_lines(sample: Sample, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """List the rows or columns that could be compared with the one before, and whether each equals it."""
    lines, equal = [], []
    for place, window in zip(sample.places, sample.hsi):
        window = np.moveaxis(window[..., :: 1 + window.shape[2] // _BANDS], axis, 0)
        # Only a line with texture of its own says anything by being repeated.
        before, after = window[:-1], window[1:]
        textured = ((abs(np.diff(after, axis=1)) > 0) & ~np.isnan(before[:, 1:])).any(2).sum(1) >= _LEAST_PIXELS
        lines.append(np.array(place[axis][1:])[textured])
        equal.append(~(abs(after - before) > 0)[textured].any((1, 2)))
    return np.concatenate(lines), np.concatenate(equal)


def has_repeats(equal: np.ndarray) -> bool:
    return bool(np.count_nonzero(~equal) >= _LEAST_STEPS and equal.mean() >= _REPEATED)


def fit_lattice(lines: np.ndarray, equal: np.ndarray, size: int, ratio: int) -> Lattice | None:
    """Find pixels of a whole number of MSI pixels that explain every comparison. None if there are none."""
    if not has_repeats(equal):
        return Lattice(np.arange(size), ratio, 0)
    centres = ratio * (np.arange(size) + 0.5)
    for true_ratio in range(ratio + 1, MAX_RATIO + 1):
        # Several phases give the same repeats. The one that shares most edges with the stored grid is likeliest.
        starts = np.arange(0, -true_ratio, -1)
        after, before = ((centres[at] - starts[:, None]) // true_ratio for at in (lines, lines - 1))
        if len(fitting := starts[((after == before) == equal).all(1)]):
            start = int(min(fitting, key=lambda start: (start % ratio != 0, abs(start - fitting.mean()))))
            numbers, firsts = np.unique((centres - start) // true_ratio, return_index=True)
            return Lattice(firsts, true_ratio, start + true_ratio * int(numbers[0]))
    return None
