"""Spectral response functions: matrices (MSI bands, HSI bands) whose rows have unit sum.

Wavelengths may come in any order and any unit, if all arguments share it.
"""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import finite_matrix

__all__ = ["from_curves", "from_edges", "from_gaussians", "landsat"]

_LANDSAT_EDGES = ((450, 520), (520, 600), (630, 690), (760, 900), (1550, 1750), (2080, 2350))
_SIGMAS_PER_FWHM = 2.3548200450309493


def from_edges(wavelengths: Any, edges: Any) -> np.ndarray:
    """Each MSI band is the mean of the HSI bands between its (lower, upper) edges.

    Examples
    --------
    >>> from_edges([450, 500, 550, 600], [(440, 510), (590, 610)])
    array([[0.5, 0.5, 0. , 0. ],
           [0. , 0. , 0. , 1. ]])
    """
    centres, edges = _vector(wavelengths, "wavelengths"), finite_matrix(edges, "list of band edges")
    if edges.shape[1] != 2:
        raise InputError(f"The band edges have shape {edges.shape}. Give (lower, upper) for each MSI band.")
    lower, upper = edges.min(1, keepdims=True), edges.max(1, keepdims=True)
    inside = (centres >= lower) & (centres <= upper)
    # A band narrower than the HSI's sampling can fall between two centres: it gets the nearer one.
    distance = np.maximum(lower - centres, centres - upper)
    spacing = np.median(np.diff(np.sort(centres))) if len(centres) > 1 else 0
    nearest = (distance == distance.min(1, keepdims=True)) & (distance <= spacing / 2)
    return _unit_rows((inside | nearest).astype(float), centres)


def from_gaussians(wavelengths: Any, centres: Any, fwhm: Any) -> np.ndarray:
    """Gaussian responses with these centres and full widths at half maximum."""
    bands, peaks, widths = (
        _vector(wavelengths, "wavelengths"),
        _vector(centres, "centres"),
        _vector(fwhm, "FWHM"),
    )
    if len(widths) not in (1, len(peaks)) or widths.min() <= 0:
        raise InputError("The widths do not fit the centres. Give one positive FWHM, or one for each centre.")
    responses = np.exp(-(((bands - peaks[:, None]) * _SIGMAS_PER_FWHM / widths[:, None]) ** 2) / 2)
    return _unit_rows(responses, bands)


def from_curves(wavelengths: Any, sampled_at: Any, curves: Any, fwhm: Any = None) -> np.ndarray:
    """Measured curves (MSI bands, samples), read at the HSI's wavelengths.

    With `fwhm`, the HSI's band widths, each curve is averaged over each HSI band.
    """
    bands, samples = _vector(wavelengths, "wavelengths"), _vector(sampled_at, "curves' wavelengths")
    curves = finite_matrix(curves, "table of curves")
    if curves.shape[1] != len(samples):
        raise InputError(f"The curves have shape {curves.shape}. Give (MSI bands, {len(samples)} samples).")
    order, steps = np.argsort(samples), np.linspace(-2.5, 2.5, 21)
    sigmas = np.zeros(1) if fwhm is None else _vector(fwhm, "FWHM") / _SIGMAS_PER_FWHM
    at, weights = bands[:, None] + sigmas[:, None] * steps, np.exp(-(steps**2) / 2)
    peaks = np.maximum(curves.max(1, keepdims=True), 1e-300)
    responses = [np.interp(at, samples[order], curve[order], 0, 0) @ weights for curve in curves / peaks]
    return _unit_rows(np.maximum(responses, 0) / weights.sum(), bands)


def landsat(wavelengths: Any) -> np.ndarray:
    """The paper's six Landsat 7 bands, for HSI wavelengths in nm."""
    return from_edges(wavelengths, _LANDSAT_EDGES)


def checked(srf: Any, msi_bands: int, hsi_bands: int) -> np.ndarray:
    """Any matrix as an SRF for these images."""
    matrix = finite_matrix(srf, "SRF")
    if matrix.shape != (msi_bands, hsi_bands):
        remedy = "Transpose it." if matrix.shape == (hsi_bands, msi_bands) else "Give one row per MSI band."
        raise InputError(
            f"The SRF has shape {matrix.shape}, and these images need (MSI bands, HSI bands) = "
            f"{(msi_bands, hsi_bands)}. {remedy}"
        )
    if not matrix.any(1).all():
        raise InputError(
            f"Row {np.argmin(matrix.any(1)) + 1} of the SRF is all zero. Give each MSI band a response, "
            "or leave out the SRF to have it estimated."
        )
    return matrix


def _vector(values: Any, name: str) -> np.ndarray:
    return finite_matrix(values, f"list of {name}").ravel()


def _unit_rows(responses: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    missed = np.flatnonzero(responses.max(1) < 0.02) + 1  # of a peak of 1: only a far tail is left
    if len(missed):
        raise InputError(
            f"The SRF misses the HSI's wavelengths ({wavelengths.min():g} to {wavelengths.max():g}) in MSI band "
            f"{', '.join(map(str, missed))}. Check the units and the sensor, or leave out the SRF."
        )
    return responses / responses.sum(1, keepdims=True)
