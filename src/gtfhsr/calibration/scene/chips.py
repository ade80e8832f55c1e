"""Chips from all over a large scene, stacked into one small pair from which the sensors are calibrated."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gtfhsr.calibration.geometry.search import REACH, patterns, whole_shift
from gtfhsr.calibration.scene.images import Images, as_slice, widened
from gtfhsr.errors import InputError
from gtfhsr.runtime.threads import side_by_side

CHIP = 22  # HSI pixels a side
MARGIN = 4  # HSI pixels of the MSI around a chip, for the blur and what the search leaves of a displacement
_MOST_CHIPS, _LEAST_CHIPS, _SAMPLE_BYTES = 9, 3, 32 << 20
_ENOUGH = 0.9  # the share of the chips' pixels that must be of use, for the search to end
_ENOUGH_BANDS = 48  # of the HSI, to show its patterns
_STRIP = 8  # HSI rows of the MSI that are held at a time in a wide search


class Chip(NamedTuple):
    worth: float  # the share of its pixels that show something in both images
    rows: range
    cols: range
    hsi: np.ndarray
    msi: np.ndarray  # with the margin


class Mosaic(NamedTuple):
    """The chips one below the other, with the HSI's margins NaN."""

    hsi: np.ndarray
    msi: np.ndarray
    shift: np.ndarray  # the chips' usual one, in whole HSI pixels, by which the MSI is moved
    is_uneven: bool  # whether chips needed shifts of their own


def chip_count(images: Images) -> int:
    return int(
        np.clip(_SAMPLE_BYTES // images.bytes_of(CHIP + 2 * MARGIN, CHIP + 2 * MARGIN), _LEAST_CHIPS, _MOST_CHIPS)
    )


def mosaic_of(images: Images, chips: list[Chip], search: bool, shift: np.ndarray) -> Mosaic:
    """`shift` is what to assume where no chip shows another."""
    found = side_by_side(lambda chip: _shift_of(images, chip) if search else None, chips)
    clear = [own for own in found if own is not None]
    usual = np.round(np.median(clear, 0)).astype(int) if len(clear) > len(chips) / 4 else shift
    is_uneven = len(clear) > len(chips) / 4 and any(abs(own - usual).max() > 1 for own in clear)

    def moved_msi(chip: Chip, by: np.ndarray) -> np.ndarray:
        if np.any(by) or images.band_grids is not None:
            return images.msi_under(widened(chip.rows, MARGIN), widened(chip.cols, MARGIN), by)
        return chip.msi

    kept = [(chip, own if is_uneven else usual) for chip, own in zip(chips, found) if own is not None or not is_uneven]
    hsi = [np.pad(chip.hsi, ((MARGIN, MARGIN), (MARGIN, MARGIN), (0, 0)), constant_values=np.nan) for chip, _ in kept]
    msi = side_by_side(lambda pair: moved_msi(*pair), kept)
    return Mosaic(np.concatenate(hsi), np.concatenate(msi), usual, is_uneven)


def best_chips(images: Images) -> list[Chip]:
    chips: list[Chip] = []
    wanted, total = chip_count(images), 0.0
    for rows, cols in _scattered(images.hsi_shape):
        hsi = images.read_hsi(as_slice(rows), as_slice(cols)).astype(np.float32, copy=False)
        if np.isnan(hsi).all():
            continue
        msi = images.msi_under(widened(rows, MARGIN), widened(cols, MARGIN))
        sparse = msi[:: images.ratio[0], :: images.ratio[1]][MARGIN:-MARGIN, MARGIN:-MARGIN]
        useful, brightness = ~np.isnan(hsi).all(2) & ~np.isnan(sparse).all(2), np.nansum(hsi, 2)
        varied = (brightness != np.roll(brightness, 1, 1)) & sparse.any(2)
        # Uniform fill says nothing, but is better than no data.
        if worth := float(np.mean(useful * (varied + 1e-6))):
            chips = sorted([*chips, Chip(worth, rows, cols, hsi, msi)], key=lambda chip: -chip.worth)[:wanted]
            total += worth
        if len(chips) == wanted and total >= _ENOUGH * wanted:
            break
    if not chips:
        raise InputError(
            "too few places have data in both. Check their nodata values, or crop them to where both have data."
        )
    return chips


def _shift_of(images: Images, chip: Chip) -> np.ndarray | None:
    """Within the chip's margin if a match stands out there, else as far as the search reaches."""
    ours = _patterns(chip.hsi[..., :: max(chip.hsi.shape[2] // _ENOUGH_BANDS, 1)])
    near = whole_shift(ours, _patterns(_block_means(chip.msi, images.ratio)))
    if near is not None and abs(near).max() <= 1:
        return near
    rows, cols = widened(chip.rows, REACH), widened(chip.cols, REACH)
    plain = dataclasses.replace(images, band_grids=None)
    strips = (plain.msi_under(rows[first : first + _STRIP], cols) for first in range(0, len(rows), _STRIP))
    return whole_shift(ours, _patterns(np.concatenate([_block_means(strip, images.ratio) for strip in strips])))


def _patterns(image: np.ndarray) -> np.ndarray:
    gaps = np.isnan(image)
    return patterns(np.where(gaps, np.float32(0), image), ~(gaps & ~gaps.all((0, 1))).any(2) & ~gaps.all(2))


def _block_means(msi: np.ndarray, ratio: tuple[int, int]) -> np.ndarray:
    rows = msi.reshape(-1, ratio[0], *msi.shape[1:]).mean(1)
    return rows.reshape(len(rows), -1, ratio[1], msi.shape[2]).mean(2)


def _scattered(shape: tuple[int, ...]) -> Iterator[tuple[range, range]]:
    """Chips that tile the scene, in an order whose every beginning is spread evenly over it."""
    spans = []
    for size in shape[:2]:
        side = min(CHIP, size)
        spans.append([range(n, n + side) for n in np.linspace(0, size - side, -(-size // side)).astype(int).tolist()])
    counts = np.array([len(spans[0]), len(spans[1])])
    # Roberts' low-discrepancy sequence first, then whatever it missed.
    points = (0.5 + np.arange(4 * counts.prod())[:, None] * [0.7548776662, 0.5698402910]) % 1
    order = np.ravel_multi_index(tuple((points * counts).astype(int).T), tuple(counts))
    for index in dict.fromkeys([*order.tolist(), *range(counts.prod())]):
        yield spans[0][index // counts[1]], spans[1][index % counts[1]]
