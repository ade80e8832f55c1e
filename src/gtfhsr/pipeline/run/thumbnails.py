"""Each tile leaves a thumbnail as it is fused, so that the whole scene can be drawn without being read again."""

from typing import NamedTuple

import numpy as np

from gtfhsr.pipeline.tiles import Inputs, Tiling

_LONGEST_SIDE = 512  # cells of the whole scene


class Thumbnail(NamedTuple):
    corner: tuple[int, int]  # its first cell, in the scene's
    msi: np.ndarray  # each cell's mean
    flags: np.ndarray  # the bits that any pixel of the cell has
    counts: np.ndarray  # (256,): how many pixels have each combination of bits


def cell_side(tiling: Tiling) -> int:
    """In the cube's pixels."""
    return -(-max(tiling.shape[:2]) // _LONGEST_SIDE)


def kept_in_output(tiling: Tiling, index: int) -> tuple[range, range]:
    rows, cols = (range(first, first + len(span.kept)) for first, span in zip(tiling.corner(index), tiling.tile(index)))
    return rows, cols


def thumbnail(tiling: Tiling, index: int, inputs: Inputs | None, planes: np.ndarray) -> Thumbnail:
    """`planes` are the tile's of the quality file. `inputs` is None for a tile without HSI data."""
    spans, step = kept_in_output(tiling, index), cell_side(tiling)
    # A cell that two tiles share starts, in the second, at that tile's edge.
    starts = [np.unique(np.arange(-(span.start % step), len(span), step).clip(0)) for span in spans]
    flags = planes[..., 0].astype(np.uint8)
    counts = np.bincount(flags.ravel(), minlength=256)
    flags = np.bitwise_or.reduceat(np.bitwise_or.reduceat(flags, starts[0], 0), starts[1], 1)

    if inputs is None:
        msi = np.full((*flags.shape, tiling.scene.msi.shape[2]), np.nan, np.float32)
    else:
        sums = np.add.reduceat(np.add.reduceat(inputs.msi[tiling.kept_within_fine(index)], starts[0], 0), starts[1], 1)
        areas = np.outer(*(np.diff(first, append=len(span)) for first, span in zip(starts, spans)))
        msi = (sums / areas[..., None]).astype(np.float32)
    return Thumbnail((spans[0].start // step, spans[1].start // step), msi, flags, counts)
