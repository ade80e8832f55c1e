"""Tables that tell the stencil kernel which pixels each output pixel reads."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.kernels.circulant import stencil
from gtfhsr.runtime.threads import threads_for

BOUNDARIES = ("reflect", "periodic", "zero")
_WORK_PER_THREAD = 1 << 19  # multiplications, below which waking a thread costs more than it saves
_TAPS_PER_TERM = 2.5  # rows of a stencil that cost as much as one separable term


class Table(NamedTuple):
    """One axis of a stencil: output i reads the (source, weight) index pairs taps[start[i]:start[i + 1]]."""

    start: np.ndarray
    taps: np.ndarray
    runs: np.ndarray  # how many outputs from i on have its taps, each one source further

    @classmethod
    def of(cls, outputs: np.ndarray, sources: np.ndarray, weights: np.ndarray, size: int) -> "Table":
        order = np.argsort(outputs, kind="stable")
        start = np.searchsorted(outputs[order], np.arange(size + 1))
        taps = np.column_stack([sources, weights])[order]
        # Unsigned indices spare the kernel its checks for negative ones.
        return cls(start.astype(np.int64), taps.astype(np.uint32), _runs(outputs[order], taps, np.diff(start)))

    def transposed(self, source_size: int) -> "Table":
        outputs = np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))
        return Table.of(self.taps[:, 0], outputs, self.taps[:, 1], source_size)


def _runs(outputs: np.ndarray, taps: np.ndarray, counts: np.ndarray) -> np.ndarray:
    following = taps.take(np.arange(len(taps)) + counts[outputs], 0, mode="clip").astype(np.int64)
    ends = (counts != np.append(counts[1:], -1)) | (counts == 0)
    ends[outputs[(following - taps.astype(np.int64) != (1, 0)).any(1)]] = True
    places, lasts = np.arange(len(counts)), np.flatnonzero(ends)
    return (lasts[np.searchsorted(lasts, places)] - places + 1).astype(np.int64)


SINGLE = Table(np.array([0, 1], np.int64), np.zeros((1, 2), np.uint32), np.ones(1, np.int64))


def fold(indices: np.ndarray, size: int, boundary: str) -> np.ndarray:
    """Where indices beyond 0 … size − 1 read. "reflect" repeats the edge pixel; "zero" reads as it does."""
    if boundary == "periodic":
        return indices % size
    indices = indices % (2 * size)
    return np.minimum(indices, 2 * size - 1 - indices)


@functools.lru_cache(maxsize=64)
def convolution(fine: int, coarse: int, first: int, ratio: int, width: int, boundary: str) -> Table:
    """Output i reads fine pixel first + ratio · i − a with weight a."""
    outputs, weights = np.divmod(np.arange(coarse * width), width)
    sources = first + ratio * outputs - weights
    kept = (sources >= 0) & (sources < fine) if boundary == "zero" else slice(None)
    return Table.of(outputs[kept], fold(sources[kept], fine, boundary), weights[kept], coarse)


def for_kernels(array: np.ndarray, dtype: Any) -> np.ndarray:
    """The array in the one form that the kernels are compiled for; a copy only if need be."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.behaved else array.copy()


def working_type(array: np.ndarray) -> Any:
    """float64 for arrays of that precision or more, else float32."""
    return np.float64 if array.dtype.kind == "f" and array.dtype.itemsize >= 8 else np.float32


def gather(
    image: np.ndarray, weights: np.ndarray, rows: Table, cols: Table, onto: np.ndarray | None = None
) -> np.ndarray:
    """Apply a stencil to (rows, cols, bands), adding to `onto` if that is given.

    Weights of low rank are applied one axis after the other.
    """
    dtype = working_type(image) if onto is None else onto.dtype
    image, shape = for_kernels(image, dtype), (len(rows.start) - 1, len(cols.start) - 1, image.shape[2])
    out, add = np.empty(shape, dtype) if onto is None else onto, onto is not None
    terms = _separable_terms(weights, len(rows.taps) / shape[0], dtype) if cols is not SINGLE else None
    if terms is None:
        _apply(image, for_kernels(weights, dtype), rows, cols, out, add)
        return out

    # The pass along the rows costs more, so it runs on the grid that has fewer of them.
    between = np.empty((shape[0], *image.shape[1:]) if shape[0] <= len(image) else (len(image), *shape[1:]), dtype)
    for down, across in terms:
        if shape[0] <= len(image):
            _apply(_as_lines(image), down, rows, SINGLE, _as_lines(between), False)
            _apply(between, across, _identity(len(between)), cols, out, add)
        else:
            _apply(image, across, _identity(len(between)), cols, between, False)
            _apply(_as_lines(between), down, rows, SINGLE, _as_lines(out), add)
        add = True
    return out


def _apply(image: np.ndarray, weights: np.ndarray, rows: Table, cols: Table, out: np.ndarray, add: bool) -> None:
    work = len(rows.taps) * len(cols.taps) * image.shape[2]
    threads = threads_for(work, _WORK_PER_THREAD)
    stencil(image, weights, rows.start, rows.taps, *cols, out, add, threads=threads)


def _separable_terms(weights: np.ndarray, taps: float, dtype: Any) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """The weights as a sum of columns times rows, unless they are too many to save on `taps` rows an output."""
    if taps < _TAPS_PER_TERM or not weights.any():
        return None
    terms = _terms_of(weights.astype(float).tobytes(), len(weights), dtype)
    return terms if len(terms) * _TAPS_PER_TERM <= taps else None


@functools.lru_cache(maxsize=32)
def _terms_of(weights: bytes, rows: int, dtype: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    left, values, right = np.linalg.svd(np.frombuffer(weights).reshape(rows, -1), full_matrices=False)
    rank = int(np.sum(values > 4 * np.finfo(dtype).eps * values[0]))
    return [(for_kernels(left[:, [n]] * values[n], dtype), for_kernels(right[[n]], dtype)) for n in range(rank)]


def _as_lines(image: np.ndarray) -> np.ndarray:
    """Each row as one pixel with very many bands."""
    return image.reshape(len(image), 1, -1)


@functools.lru_cache(maxsize=16)
def _identity(size: int) -> Table:
    return convolution(size, size, 0, 1, 1, "reflect")
