"""Overlapping patches, whose weights sum to 1 at every MSI pixel."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gtfhsr.model.degradation import Blur

_OVERLAP = 4  # HSI pixels


class Patch(NamedTuple):
    coarse: tuple[slice, slice]
    fine: tuple[slice, slice]
    row_weights: np.ndarray
    col_weights: np.ndarray

    def add(self, image: np.ndarray, onto: np.ndarray) -> None:
        """Blend (rows, cols, bands) of this patch into the whole image."""
        onto[self.fine] += image * np.outer(self.row_weights, self.col_weights).astype(image.dtype)[..., None]


def patches(blur: Blur, side: tuple[int, int]) -> list[Patch]:
    """As few equal patches as cover the image with at most `side` HSI pixels each way."""
    spans = itertools.product(*(_spans(blur, axis, max(side[axis], 4 * _OVERLAP)) for axis in (0, 1)))
    return [Patch((rows[0], cols[0]), (rows[1], cols[1]), rows[2], cols[2]) for rows, cols in spans]


def _spans(blur: Blur, axis: int, side: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
    coarse, fine, ratio = blur.coarse_shape[axis], blur.shape[axis], blur.ratio[axis]
    count = max(1, -(-(coarse - _OVERLAP) // (side - _OVERLAP)))
    length = -(-(coarse + _OVERLAP * (count - 1)) // count)
    firsts = np.linspace(0, coarse - length, count).round().astype(int)
    origin = int(np.clip(round(blur.centres(axis)[0] - (ratio - 1) / 2), -2 * _OVERLAP * ratio, 2 * _OVERLAP * ratio))
    starts, stops = (np.clip(origin + ratio * edges, 0, fine) for edges in (firsts, firsts + length))
    starts[0], stops[-1] = 0, fine
    ramps = [np.minimum(np.arange(1, b - a + 1), np.arange(b - a, 0, -1)) ** 2.0 for a, b in zip(starts, stops)]
    total = np.zeros(fine)
    for a, b, ramp in zip(starts, stops, ramps):
        total[a:b] += ramp
    for first, a, b, ramp in zip(firsts, starts, stops, ramps):
        yield slice(first, first + length), slice(a, b), ramp / total[a:b]
