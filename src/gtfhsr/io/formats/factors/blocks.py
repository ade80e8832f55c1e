"""A block of the cube on a basis of its own, as it waits on the disk for the scene's basis."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from gtfhsr.io.formats.factors.basis import Cell, Moments, choose_spectra, tolerances_of
from gtfhsr.io.formats.factors.vrt import floored
from gtfhsr.io.storage.disk import bytes_of
from gtfhsr.io.storage.layout import INT16_MAX
from gtfhsr.io.storage.sinks import TILE
from gtfhsr.ops.images.statistics import Extremes, in_all_bands, in_any_band
from gtfhsr.ops.tucker import mode3_product

_SAMPLE_EVERY, _LEAST_SAMPLE = 128, 1024  # pixels, for the moments
_EXACT_EVERY = 3  # of those, the pixels whose spectra are kept to measure the error
_UNFELT = 0.25  # of a band's tolerance: the rounding error that a waiting block may have
_TYPES_BY_SIZE: dict[float, type] = {2: np.int16, 4: np.float32}
_FIRST_SHARE = 0.5  # of the tolerances, for the first of a dense block's two approximations


class Summary(NamedTuple):
    """All of a block but its scores. On the disk these arrays come first, and then the scores, cell by cell."""

    shape: np.ndarray  # rows, cols
    basis: np.ndarray  # (components, bands)
    knees: np.ndarray  # (bands,): as in `Factored`, and infinite where a band has no value
    root: np.ndarray  # these three are its `Moments`
    differences: np.ndarray
    pixels: np.ndarray
    gap_of_band: np.ndarray  # (bands,): which mask of `gaps` applies, from 1. 0 for none
    gaps: np.ndarray  # (1 + masks, rows, cols / 8) of bits: where no band has data, and then where some lack it
    sample: np.ndarray  # (n, components): the scores of some pixels
    exact: np.ndarray  # (n, bands): their values in the dense cube


@dataclass(frozen=True)
class Block:
    """A stored block. Its large arrays are read when they are needed."""

    path: Path
    corner: tuple[int, int]
    shape: tuple[int, int]
    basis: np.ndarray
    moments: Moments
    knees: np.ndarray
    gap_of_band: np.ndarray
    dtype: type  # of the scores: int16 if that is fine enough
    starts: dict[str, int]  # of the arrays of its `Summary`, in the file

    @classmethod
    def open(cls, corner: tuple[int, int], path: Path) -> "Block":
        with path.open("rb") as file:
            starts, arrays = zip(*((file.tell(), np.load(file)) for _ in Summary._fields))
            own = Summary(*arrays)
            itemsize = (path.stat().st_size - file.tell()) / (own.shape.prod() * len(own.basis))
            if (dtype := _TYPES_BY_SIZE.get(itemsize)) is None:
                raise OSError(f"{path} is damaged. Remove {path.parent.parent}, and run again.")
        moments = Moments(own.root, own.differences, own.pixels)
        shape, named = tuple(own.shape.tolist()), dict(zip(Summary._fields, starts))
        return cls(path, corner, shape, own.basis, moments, own.knees, own.gap_of_band, dtype, named)

    def load(self, name: str) -> np.ndarray:
        """Read one array of the `Summary`."""
        with self.path.open("rb") as file:
            file.seek(self.starts[name])
            return np.load(file)

    def cells(self) -> list[Cell]:
        return [Cell(partial(self.cell, *window), self.basis) for window in _windows(*self.shape)]

    def cell(self, rows: slice, cols: slice) -> np.ndarray:
        cell: np.ndarray = np.empty((rows.stop - rows.start, cols.stop - cols.start, len(self.basis)), self.dtype)
        pixels_to_the_end = (self.shape[0] - rows.start) * self.shape[1] - len(cell) * cols.start
        with self.path.open("rb") as file:
            file.seek(-cell[0, 0].nbytes * pixels_to_the_end, os.SEEK_END)
            file.readinto(cell.data)
        return cell.astype(np.float32, copy=False)


def write_block(file: BinaryIO, scores: np.ndarray, basis: np.ndarray | None, knees: np.ndarray | None) -> None:
    """Store scores (rows, cols, components) · basis (components, bands). Without a basis, the scores are the bands."""
    is_dense = basis is None
    basis = np.eye(scores.shape[2]) if basis is None else basis.astype(float)
    absent = np.isnan(basis.sum(0))
    scores = scores.astype(np.float32, copy=False)
    empty: np.ndarray = np.zeros(scores.shape[:2], bool)
    lacking = None
    if not np.isfinite(extremes := Extremes.of(scores)).all():
        empty, lacking, scores = _split_gaps(scores, is_dense)
        extremes = Extremes.of(scores)
    basis = np.where(absent, 0, basis)
    gap_of_band, masks = _distinct_masks(lacking, absent, empty.shape)
    has_values = ~np.array([empty.all(), *((mask | empty).all() for mask in masks)])[gap_of_band]

    sample, moments = _sample(scores, basis, empty, lacking)
    knees = np.full(len(absent), np.nan) if knees is None else knees
    exact = floored(sample @ basis, knees)
    if is_dense:  # a band without negative values gets none from the approximation
        knees = np.where(np.isnan(knees) & (extremes.low >= 0), extremes.low, knees)
        cells = [Cell(partial(scores.__getitem__, window), basis) for window in _windows(*empty.shape)]
        spectra = choose_spectra([moments], cells, _FIRST_SHARE)
        projection, basis = spectra.projection(basis).astype(np.float32), spectra.basis
        scores, sample = mode3_product(scores, projection), sample @ projection
        extremes = Extremes.of(scores)
        moments = moments._replace(root=np.linalg.qr(moments.root @ projection, "r") @ basis)

    shape, knees = np.array(empty.shape), np.where(has_values, knees, np.inf)
    gaps = np.packbits([empty, *masks], axis=2)
    if (steps := _int16_steps(extremes, basis, tolerances_of([moments]))) is not None:
        basis, sample = basis * steps[:, None], np.rint(sample / steps)
    for array in Summary(shape, basis, knees, *moments, gap_of_band, gaps, sample, exact.astype(np.float32)):
        np.save(file, array)
    for window in _windows(*empty.shape):
        file.write(bytes_of(scores[window] if steps is None else _in_steps(scores[window], steps)))


def _int16_steps(extremes: Extremes, basis: np.ndarray, tolerances: np.ndarray) -> np.ndarray | None:
    """Find the finest steps in which int16 holds each component. None if some band would feel the rounding."""
    peaks = np.abs(extremes).max(0).astype(float)
    steps = np.maximum(peaks / (INT16_MAX - 1), np.finfo(np.float32).tiny)
    is_unfelt = (steps**2 @ basis**2 / 12 <= (_UNFELT * tolerances) ** 2).all()
    return np.where(peaks > 0, steps, 1) if is_unfelt else None


def _in_steps(cell: np.ndarray, steps: np.ndarray) -> np.ndarray:
    lines = cell.reshape(len(cell), -1) * np.tile(1 / steps, cell.shape[1]).astype(np.float32)
    return np.rint(lines, out=np.empty(lines.shape, np.int16), casting="unsafe")


def _split_gaps(scores: np.ndarray, is_dense: bool) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The pixels without data, the other missing values if there are any, and scores without gaps."""
    missing = ~np.isfinite(scores)
    empty, scores = (in_all_bands if is_dense else in_any_band)(missing), scores.copy()
    scores[empty], missing[empty] = 0, False
    if not (is_dense and missing.any()):
        return empty, None, scores
    scores[missing] = 0
    counts = np.maximum((~missing[~empty]).sum(0), 1)
    np.copyto(scores, scores.sum((0, 1), float) / counts, where=missing)
    return empty, missing, scores


def _distinct_masks(
    lacking: np.ndarray | None, absent: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Number the bands by the pixels that they lack. 0 is for those that lack none."""
    numbers, masks, known = np.zeros(len(absent), int), [], {}  # type: ignore[var-annotated]
    for band in np.flatnonzero(absent if lacking is None else lacking.any((0, 1))):
        mask = np.ones(shape, bool) if lacking is None else np.ascontiguousarray(lacking[..., band])
        if (key := np.packbits(mask).tobytes()) not in known:
            masks.append(mask)
            known[key] = len(masks)
        numbers[band] = known[key]
    return numbers, masks


def _sample(
    scores: np.ndarray, basis: np.ndarray, empty: np.ndarray, lacking: np.ndarray | None
) -> tuple[np.ndarray, Moments]:
    """Take about as large a share of every block's pixels, each with a neighbour below or to its right."""
    places = np.flatnonzero(~empty)
    count = max(len(places) // _SAMPLE_EVERY, min(len(places), _LEAST_SAMPLE))
    chosen = np.sort(np.random.default_rng(0).choice(len(places), count, replace=False))
    (rows, cols), down = np.divmod(places[chosen], empty.shape[1]), np.arange(count) % 2
    beside = np.minimum(rows + down, len(empty) - 1), np.minimum(cols + 1 - down, empty.shape[1] - 1)

    sample, known = scores[rows, cols], ~empty[beside][:, None]
    steps = mode3_product((scores[beside] - sample) * known, basis)
    if lacking is not None:
        steps *= (known := known & ~lacking[beside] & ~lacking[rows, cols])
    differences = np.abs(steps, out=steps).sum(0).astype(float) * count / np.maximum(known.sum(0), 1)
    sample = sample.astype(float)
    root = np.linalg.qr(sample, "r") @ basis if count else np.zeros_like(basis[:1])
    return sample[::_EXACT_EVERY], Moments(root, differences, np.array(count))


def _windows(rows: int, cols: int) -> Iterator[tuple[slice, slice]]:
    for top in range(0, rows, TILE):
        for left in range(0, cols, TILE):
            yield slice(top, min(top + TILE, rows)), slice(left, min(left + TILE, cols))
