"""Panels on the blur and on Algorithm 2, for the report and the experiments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gtfhsr.methods.result import Iteration

_SMALLEST = 1e-16  # what a logarithmic axis shows for zero
_RESIDUALS = {
    "hsi_residual": "HSI constraint",
    "msi_residual": "MSI constraint",
    "split_residual": "split constraint",
    "change": "change of the core",
}


def plot_singular_values(axes: Any, psf: np.ndarray, **style: Any) -> None:
    values = np.linalg.svd(psf, compute_uv=False)
    axes.semilogy(np.arange(1, len(values) + 1), np.maximum(values / values[0], _SMALLEST), "o-", **style)
    axes.set(xlabel="Kronecker term", ylabel="singular value / the largest")
    _whole_ticks(axes)


def plot_residuals(axes: Any, history: Sequence[Iteration]) -> None:
    for field, label in _RESIDUALS.items():
        numbers, values = _median_over_patches(history, field)
        axes.plot(numbers, np.where(values > 0, values, np.nan), label=label)
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
    axes.set(xlabel="iteration", ylabel="relative norm")
    axes.legend(fontsize=8)
    _whole_ticks(axes)


def plot_density(axes: Any, history: Sequence[Iteration]) -> None:
    numbers, values = _median_over_patches(history, "density")
    axes.plot(numbers, 100 * values, color="black")
    axes.set(xlabel="iteration", ylabel="nonzero blocks (%)", ylim=(0, 102))
    _whole_ticks(axes)


def _median_over_patches(history: Sequence[Iteration], field: str) -> tuple[np.ndarray, np.ndarray]:
    numbers, values = np.transpose([(step.number, getattr(step, field)) for step in history])
    distinct = np.unique(numbers)
    return distinct, np.array([np.median(values[numbers == number]) for number in distinct])


def _whole_ticks(axes: Any) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True)
