"""Filters on one grid, and resampling from one grid to another. Images are (rows, cols, bands)."""

import numpy as np

from gtfhsr.kernels.resampling import resample
from gtfhsr.ops.stencil import BOUNDARIES, convolution, for_kernels, gather, working_type

_NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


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
    detail = filtered(image, np.diag([0, 4, 0]) - _NEIGHBOURS)
    if valid.all():
        return detail
    shifts = np.s_[:-2, 1:-1], np.s_[2:, 1:-1], np.s_[1:-1, :-2], np.s_[1:-1, 2:]
    within, lacking = np.pad(valid, 1), np.pad(~valid, 1)
    if sum(np.count_nonzero(valid & within[shift]) for shift in shifts) < np.count_nonzero(valid):
        # Scattered pixels have no neighbours: their differences from the mean must do.
        return (image - image[valid].mean(0)) * valid[..., None].astype(working_type(image))

    # Only the pixels beside a gap need a sum of their own.
    rows, cols = np.nonzero(valid & np.any([lacking[shift] for shift in shifts], 0))
    own, sums = image[rows, cols].astype(detail.dtype, copy=False), np.zeros((len(rows), image.shape[2]), detail.dtype)
    for down, across in (-1, 0), (1, 0), (0, -1), (0, 1):
        has = within[rows + down + 1, cols + across + 1]
        sums += own - image[rows + down * has, cols + across * has]
    detail[rows, cols], detail[~valid] = sums, 0
    return detail


def laplacian_within(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """`laplacian` at the valid pixels alone, from their values alone. It is the faster where those are few."""
    numbers = np.full(np.add(valid.shape, 2), -1)
    numbers[1:-1, 1:-1][valid] = own = np.arange(len(values))
    steps = np.array([[-1], [1], [-numbers.shape[1]], [numbers.shape[1]]])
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
