"""Filters on one grid, and resampling from one grid to another. Images are (rows, cols, bands)."""

import functools
from typing import NamedTuple

import numpy as np

from gtfhsr.kernels.resampling import resample
from gtfhsr.ops.stencil import BOUNDARIES, convolution, for_kernels, gather, working_type

_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])


def filtered(image: np.ndarray, window: np.ndarray, step: int = 1, boundary: str = "reflect") -> np.ndarray:
    """The convolution at every `step`-th pixel. A window of even sides reaches further down and to the right."""
    sizes = zip(image.shape, window.shape)
    rows, cols = (convolution(size, -(-size // step), width // 2, step, width, boundary) for size, width in sizes)
    return gather(image, window, rows, cols)


def gaussian_window(sigma: float) -> np.ndarray:
    half = int(np.ceil(2.5 * sigma))
    line = np.exp(-((np.arange(-half, half + 1) / sigma) ** 2) / 2)
    return np.outer(line, line) / line.sum() ** 2


def laplacian(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each valid pixel's summed differences from its valid neighbours. Other pixels get zero."""
    detail = filtered(image, _LAPLACIAN)
    if valid.all():
        return detail
    if (rim := _rim(np.packbits(valid).tobytes(), valid.shape)) is None:
        # Scattered pixels have no neighbours: their differences from the mean must do.
        return (image - image[valid].mean(0)) * valid[..., None].astype(working_type(image))

    # Only the pixels beside a gap need a sum of their own.
    pixels, spectra = detail.reshape(valid.size, -1), for_kernels(image, detail.dtype).reshape(valid.size, -1)
    pixels[rim.own] = (spectra.take(rim.own, 0) - spectra.take(rim.beside, 0)).sum(0)
    pixels[rim.gaps] = 0
    return detail


class _Rim(NamedTuple):
    """Flat indices of a mask's pixels."""

    own: np.ndarray  # the valid ones beside a gap
    beside: np.ndarray  # (4, own): their neighbours, or they themselves in place of a gap
    gaps: np.ndarray


@functools.lru_cache(maxsize=8)
def _rim(bits: bytes, shape: tuple[int, int]) -> _Rim | None:
    """Many images are taken under one mask. None if its pixels have less than one neighbour each."""
    valid = np.unpackbits(np.frombuffer(bits, np.uint8), count=shape[0] * shape[1]).view(bool).reshape(shape)
    shifts = np.s_[:-2, 1:-1], np.s_[2:, 1:-1], np.s_[1:-1, :-2], np.s_[1:-1, 2:]
    within, lacking = np.pad(valid, 1), np.pad(~valid, 1)
    if sum(np.count_nonzero(valid & within[shift]) for shift in shifts) < np.count_nonzero(valid):
        return None
    is_rim = valid & np.any([lacking[shift] for shift in shifts], 0)
    own, steps = np.flatnonzero(is_rim), np.array([[-shape[1]], [shape[1]], [-1], [1]])
    return _Rim(own, own + steps * [within[shift][is_rim] for shift in shifts], np.flatnonzero(~valid))


def laplacian_within(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """`laplacian` at the valid pixels alone, from their values alone. It is the faster where those are few."""
    numbers = np.full(np.add(valid.shape, 2), -1)
    numbers[1:-1, 1:-1][valid] = own = np.arange(len(values))
    steps = np.array([[-1], [1], [-valid.shape[1] - 2], [valid.shape[1] + 2]])
    beside = numbers.take(np.flatnonzero(numbers >= 0) + steps)
    return 4 * values - values.take(np.where(beside < 0, own, beside), 0).sum(0)


def resampled(
    image: np.ndarray, positions: np.ndarray, boundary: str = "reflect", onto: np.ndarray | None = None
) -> np.ndarray:
    """The image at (rows, cols, 2) positions by cubic convolution, added to `onto` if that is given."""
    dtype = working_type(image) if onto is None else onto.dtype
    out = np.empty((*positions.shape[:2], image.shape[2]), dtype) if onto is None else onto
    arrays = for_kernels(image, dtype), for_kernels(positions, np.float32)
    resample(*arrays, BOUNDARIES.index(boundary), out, onto is not None)
    return out


def interpolated(field: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """A smooth field at these rows and columns, bilinearly. Beyond its edge it goes on in a straight line."""
    for axis, places in ((1, cols), (0, rows)):
        size = field.shape[axis]
        before = np.clip(np.floor(places), 0, max(size - 2, 0)).astype(int)
        steps = np.diff(field, axis=axis) if size > 1 else np.zeros_like(field)
        beyond = steps.take(before, axis)
        beyond *= np.expand_dims(places - before, (1 - axis, 2)).astype(field.dtype)
        field = np.add(beyond, field.take(before, axis), out=beyond)
    return field
