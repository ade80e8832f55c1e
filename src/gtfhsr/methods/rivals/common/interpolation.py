"""The plain enlargements that the published methods use, aligned with the HSI's pixel centres."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.stencil import fold

_SINC_REACH = 22  # MSI pixels each way: the published filter has 45 taps
_LEAST_SINC_REACH = 2.75  # HSI pixels. Above ratio 8, 45 taps would reach too few samples


def bicubic(coarse: np.ndarray, blur: Degradation) -> np.ndarray:
    """Enlarge (HSI rows, HSI cols, bands) by Keys' cubic convolution."""
    return _enlarge(coarse, *(_weights(blur, axis, keys_cubic, 2, blur.boundary) for axis in (0, 1)))


def windowed_sinc(coarse: np.ndarray, blur: Degradation) -> np.ndarray:
    """Enlarge (HSI rows, HSI cols, bands) by zero insertion and a Hamming-windowed sinc."""
    return _enlarge(coarse, *(sinc_weights(blur, axis, blur.boundary) for axis in (0, 1)))


def sinc_weights(blur: Degradation, axis: int, boundary: str | None) -> Any:
    """Return the sparse matrix (MSI pixels, HSI pixels) of `windowed_sinc` along an axis. None pads with zeros."""
    ratio = blur.ratio[axis]
    reach = max(_SINC_REACH / ratio, _LEAST_SINC_REACH)

    def taps(distance: np.ndarray) -> np.ndarray:
        return np.sinc(distance) * (0.54 + 0.46 * np.cos(np.pi * distance / reach)) * (abs(distance) < reach + 1e-6)

    steps = np.arange(-round(reach * ratio) - 1, round(reach * ratio) + 2)
    gain = taps((steps - blur.centres(axis)[0] % 1) / ratio).sum() / ratio
    return _weights(blur, axis, taps, reach, boundary) / gain


def keys_cubic(distance: np.ndarray) -> np.ndarray:
    """Evaluate Keys' kernel, with a = −0.5."""
    t = abs(distance)
    return np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2) * (t < 2)


def coarse_coordinates(blur: Degradation, axis: int) -> np.ndarray:
    """Return where the MSI's rows or columns lie, in HSI pixels."""
    return (np.arange(blur.shape[axis]) - blur.centres(axis)[0]) / blur.ratio[axis]


def _weights(
    blur: Degradation, axis: int, taps: Callable[[np.ndarray], np.ndarray], reach: float, boundary: str | None
) -> Any:
    at, size = coarse_coordinates(blur, axis)[:, None], blur.coarse_shape[axis]
    sources = np.floor(at).astype(int) + np.arange(-int(reach) - 1, int(reach) + 2)
    values = taps(at - sources)
    if boundary is None:
        values = values * ((sources >= 0) & (sources < size))
    outputs = np.broadcast_to(np.arange(len(at))[:, None], sources.shape)
    used = values != 0
    return sparse.csr_array(
        (values[used], (outputs[used], fold(sources[used], size, boundary or "reflect"))), shape=(len(at), size)
    )


def _enlarge(coarse: np.ndarray, down: Any, across: Any) -> np.ndarray:
    rows, cols, bands = coarse.shape
    wide = (across @ coarse.swapaxes(0, 1).reshape(cols, -1)).reshape(-1, rows, bands)
    return (down @ wide.swapaxes(0, 1).reshape(rows, -1)).reshape(down.shape[0], -1, bands)
