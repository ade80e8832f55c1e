"""Overlapping patches, whose weights sum to 1 at every MSI pixel."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gtfhsr.ops.degradation import KroneckerBlur

OVERLAP = 4  # HSI pixels


class Patch(NamedTuple):
    coarse: tuple[slice, slice]
    fine: tuple[slice, slice]
    row_weights: np.ndarray
    col_weights: np.ndarray

    def weighted(self, image: np.ndarray) -> np.ndarray:
        """Return this patch's contribution to the whole image, given its own (rows, cols, bands)."""
        return image * np.outer(self.row_weights, self.col_weights).astype(image.dtype)[..., None]


def patches(blur: KroneckerBlur, side: Sequence[int], overlap: Sequence[int] = (OVERLAP, OVERLAP)) -> list[Patch]:
    """As few equal patches as cover the image with at most `side` HSI pixels each way."""
    spans = itertools.product(
        *(_spans(blur, axis, max(side[axis], 4 * overlap[axis]), overlap[axis]) for axis in (0, 1))
    )
    return [Patch((rows[0], cols[0]), (rows[1], cols[1]), rows[2], cols[2]) for rows, cols in spans]


def _spans(blur: KroneckerBlur, axis: int, side: int, overlap: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
    coarse, fine, ratio = blur.coarse_shape[axis], blur.shape[axis], blur.ratio[axis]
    count = max(1, -(-(coarse - overlap) // (side - overlap)))
    length = -(-(coarse + overlap * (count - 1)) // count)
    firsts = np.linspace(0, coarse - length, count).round().astype(int)
    reach = length // 2 * ratio  # a larger offset would leave a patch without MSI pixels
    origin = int(np.clip(round(blur.centres(axis)[0] - (ratio - 1) / 2), -reach, reach))
    starts, stops = (np.clip(origin + ratio * edges, 0, fine) for edges in (firsts, firsts + length))
    starts[0], stops[-1] = 0, fine
    ramps = [np.minimum(np.arange(1, b - a + 1), np.arange(b - a, 0, -1)) ** 2.0 for a, b in zip(starts, stops)]
    total = np.zeros(fine)
    for a, b, ramp in zip(starts, stops, ramps):
        total[a:b] += ramp
    for first, a, b, ramp in zip(firsts, starts, stops, ramps):
        yield slice(first, first + length), slice(a, b), ramp / total[a:b]
