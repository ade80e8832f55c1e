"""Tables that tell the stencil kernel which pixels each output pixel reads."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.kernels.circulant import stencil

BOUNDARIES = ("reflect", "periodic", "zero")


class Table(NamedTuple):
    """One axis of a stencil: output i reads the (source, weight) index pairs taps[start[i]:start[i + 1]]."""

    start: np.ndarray
    taps: np.ndarray

    @classmethod
    def of(cls, outputs: np.ndarray, sources: np.ndarray, weights: np.ndarray, size: int) -> "Table":
        order = np.argsort(outputs, kind="stable")
        start = np.searchsorted(outputs[order], np.arange(size + 1))
        # Unsigned indices spare the kernel its checks for negative ones.
        return cls(start.astype(np.int64), np.column_stack([sources, weights])[order].astype(np.uint32))

    def transposed(self, source_size: int) -> "Table":
        outputs = np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))
        return Table.of(self.taps[:, 0], outputs, self.taps[:, 1], source_size)


SINGLE = Table(np.array([0, 1], np.int64), np.zeros((1, 2), np.uint32))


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
    """Apply a stencil to (rows, cols, bands), adding to `onto` if that is given."""
    dtype = working_type(image) if onto is None else onto.dtype
    shape = len(rows.start) - 1, len(cols.start) - 1, image.shape[2]
    out = np.empty(shape, dtype) if onto is None else onto
    stencil(for_kernels(image, dtype), for_kernels(weights, dtype), *rows, *cols, out, onto is not None)
    return out
