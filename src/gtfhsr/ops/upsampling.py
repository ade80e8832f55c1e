"""Consistent upsampling: a smooth fine image that degrades to a given coarse one.

It is C Dᵀ (D C Dᵀ)⁻¹ for a covariance C that is a tent one HSI pixel wide each way, plus a little grain.
Those are what is left of a Brownian and of a white prior after differencing on the coarse grid. So it
reproduces constants and ramps, and C's short support makes C Dᵀ a stencil. D C Dᵀ is a convolution
on the coarse grid, which the FFT inverts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from gtfhsr.ops.stencil import Table, fold, gather
from gtfhsr.ops.tucker import mode3_product

LEAST_DAMPING = 1e-4  # the power, relative to a constant's, below which a coarse frequency is given up
_STOP_BAND, _PASS_BAND = 2e-3, 0.1  # powers below which the blur leaves only noise, and above which it leaves signal
_GRAIN = 0.12  # the power of the white part along one axis, relative to a constant's
_MIRRORED = 6  # coarse pixels beyond those the stencil reads, so that the FFT's wrap-around fades


class _Axis(NamedTuple):
    """The coarse axis, continued beyond its ends."""

    table: Table  # the adjoint's
    held: np.ndarray  # the coarse pixel that each position holds


def tent(ratio: int) -> np.ndarray:
    return 1 - abs(np.arange(1 - ratio, ratio)) / ratio


def consistent_upsampling(
    coarse: np.ndarray,
    psf: np.ndarray,
    first: tuple[int, int],
    ratio: tuple[int, int],
    shape: tuple[int, int],
    periodic: bool,
) -> Callable[..., np.ndarray]:
    """Deconvolve now, and return the function that spreads the result, or a mix of its bands.

    Other borders than the periodic one mirror the coarse image, which is exact away from them.
    """
    sensor = psf.astype(float).tobytes(), len(psf), tuple(ratio)
    spread = _spread(*sensor)
    axes = zip(shape, coarse.shape, np.add(first, ratio).tolist(), ratio, spread.shape)
    rows, cols = (_spreading(*axis, periodic) for axis in axes)

    padded = coarse if periodic else coarse.take(rows.held, 0).take(cols.held, 1)
    response, roughness = _responses(*sensor, padded.shape[:2])
    spectrum = fft.rfft2(padded, axes=(0, 1))
    spectrum *= (1 / (response + _damping(spectrum, response, roughness) * roughness))[..., None].astype(coarse.dtype)
    weights = fft.irfft2(spectrum, padded.shape[:2], axes=(0, 1), overwrite_x=True)

    def upsampled(bands: np.ndarray | None = None, onto: np.ndarray | None = None) -> np.ndarray:
        return gather(weights if bands is None else mode3_product(weights, bands), spread, rows.table, cols.table, onto)

    return upsampled


@functools.lru_cache(maxsize=8)
def _spread(weights: bytes, psf_rows: int, ratio: tuple[int, int]) -> np.ndarray:
    """The stencil of C Dᵀ. Like all that depends on the geometry alone, the tiles of a scene share it."""
    return _convolved(np.frombuffer(weights).reshape(psf_rows, -1), _covariance(ratio))


@functools.lru_cache(maxsize=16)
def _responses(weights: bytes, psf_rows: int, ratio: tuple[int, int], size: tuple[int, int]) -> Any:
    """The frequency responses of D C Dᵀ, and of the roughness that is damped."""
    psf, spread = np.frombuffer(weights).reshape(psf_rows, -1), _spread(weights, psf_rows, ratio)
    rows, cols = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
    return _coarse_response(psf, spread, ratio, size), np.sin(np.pi * rows) ** 2 + np.sin(np.pi * cols) ** 2


def _damping(spectrum: np.ndarray, response: np.ndarray, roughness: np.ndarray) -> float:
    """Wiener's ratio of noise to signal, where a PSF is so wide that some coarse frequencies hold only noise."""
    stopped, passed = response < _STOP_BAND, (response > _PASS_BAND) & (roughness > 0)
    if not (stopped.any() and passed.any()):
        return LEAST_DAMPING
    parts = np.ascontiguousarray(spectrum).view(spectrum.real.dtype)
    power = np.einsum("ijk,ijk->ij", parts, parts, dtype=float)
    noise = power[response <= np.median(response[stopped])].mean()
    signal = np.mean((power * roughness / response)[passed])
    return max(LEAST_DAMPING, noise / signal) if signal else LEAST_DAMPING


def _covariance(ratio: tuple[int, int]) -> np.ndarray:
    """It is separable, so that under a separable PSF the upsampling is too."""
    lines = [np.pad(tent(steps), 1) for steps in ratio]
    for line, steps in zip(lines, ratio):
        line[::steps] += _GRAIN * steps * np.array([-0.25, 0.5, -0.25])
    return np.outer(*lines)


def _convolved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    full = tuple(np.add(a.shape, b.shape) - 1)
    return np.fft.irfft2(np.fft.rfft2(a, full) * np.fft.rfft2(b, full), full)


@functools.lru_cache(maxsize=32)
def _spreading(fine: int, coarse: int, first: int, ratio: int, width: int, periodic: bool) -> _Axis:
    lowest, highest = -(first // ratio), (fine + width - 2 - first) // ratio
    sources, weights = np.divmod(np.arange((highest + 1 - lowest) * width), width)
    sources += lowest
    outputs = first + ratio * sources - weights
    inside = (outputs >= 0) & (outputs < fine)
    if periodic:
        return _Axis(Table.of(outputs[inside], sources[inside] % coarse, weights[inside], fine), np.arange(coarse))
    start, length = lowest - _MIRRORED, fft.next_fast_len(highest + 1 - lowest + 2 * _MIRRORED, real=True)
    table = Table.of(outputs[inside], sources[inside] - start, weights[inside], fine)
    return _Axis(table, fold(start + np.arange(length), coarse, "reflect"))


def _coarse_response(psf: np.ndarray, spread: np.ndarray, ratio: tuple[int, int], size: tuple[int, int]) -> np.ndarray:
    """The frequency response of D C Dᵀ."""
    both = _convolved(spread, psf[::-1, ::-1])
    lags = [np.arange(-(n // 2 // r), n // 2 // r + 1) for n, r in zip(both.shape, ratio)]
    sampled = both[np.ix_(*(n // 2 + r * lag for n, r, lag in zip(both.shape, ratio, lags)))]
    wrapped = np.zeros(size)
    np.add.at(wrapped, np.ix_(lags[0] % size[0], lags[1] % size[1]), sampled)
    return np.maximum(np.fft.rfft2(wrapped).real, 1e-12)
