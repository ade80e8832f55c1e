"""The algebra that the rivals share. G is the blur with its subsampling."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from gtfhsr.methods.rivals.common.observations import quotient
from gtfhsr.ops.degradation import Degradation

Operator = Callable[[np.ndarray], np.ndarray]

_BORDER_STEPS, _BORDER_TOLERANCE = 300, 1e-7  # of the conjugate gradients that account for a border


def unfold(tensor: np.ndarray, mode: int) -> np.ndarray:
    """Return the matrix whose rows are the tensor's slices along this axis."""
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def soft_threshold(values: np.ndarray, threshold: Any) -> np.ndarray:
    """Apply the prox of the 1-norm."""
    return values - values.clip(-threshold, threshold)


def conjugate_gradients(
    apply: Operator,
    right_side: np.ndarray,
    start: np.ndarray,
    steps: int,
    precondition: Operator = np.copy,
    tolerance: float = 1e-14,
    axes: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Solve apply(x) = right_side. Inner products run over `axes`, so that the other axes hold separate systems."""

    def dot(a: np.ndarray, b: np.ndarray) -> Any:
        return np.vdot(a, b) if axes is None else np.sum(a * b, axes, keepdims=True)

    x, residual = start.copy(), right_side - apply(start)
    direction = precondition(residual)
    energy, enough = dot(residual, direction), tolerance**2 * dot(right_side, right_side)
    for _ in range(steps):
        if np.all(dot(residual, residual) <= enough):
            break
        image = apply(direction)
        length = quotient(energy, dot(direction, image)).astype(x.dtype)
        x += length * direction
        residual -= length * image

        steepest, previous = precondition(residual), energy
        energy = dot(residual, steepest)
        direction = steepest + quotient(energy, previous).astype(x.dtype) * direction
    return x


class CoarseGram:
    """G Gᵀ, a convolution on the HSI's grid but for the border."""

    def __init__(self, blur: Degradation) -> None:
        self._blur = blur
        whole = np.multiply(blur.coarse_shape, blur.ratio)
        self._is_circulant = blur.boundary == "periodic" and tuple(whole) == blur.shape

        periodic = Degradation(blur.psf, (whole[0], whole[1]), blur.ratio, blur.offset, "periodic")
        impulse = np.zeros(blur.coarse_shape)
        impulse[0, 0] = 1
        self._response = np.maximum(fft.rfft2(periodic.forward(periodic.adjoint(impulse))).real, 0)[..., None]

    def solve(self, coarse: np.ndarray, ridge: Any) -> np.ndarray:
        """Return (G Gᵀ + ridge)⁻¹ of (HSI rows, HSI cols, bands), with one positive ridge or one for each band."""

        def deconvolve(image: np.ndarray) -> np.ndarray:
            spectrum = fft.rfft2(image, axes=(0, 1)) / (self._response + ridge)
            return fft.irfft2(spectrum, image.shape[:2], axes=(0, 1))

        def convolve(image: np.ndarray) -> np.ndarray:
            return self._blur.forward(self._blur.adjoint(image)) + ridge * image

        if self._is_circulant:
            return deconvolve(coarse)
        coarse = coarse.astype(float)
        zero = np.zeros_like(coarse)
        return conjugate_gradients(convolve, coarse, zero, _BORDER_STEPS, deconvolve, _BORDER_TOLERANCE, (0, 1))


class SubspaceSylvester:
    """The closed form of Wei, Dobigeon and Tourneret (2015) for A C + Gᵀ G A = Q + Gᵀ Y.

    A and Q are (rows, cols, p), Y is (HSI rows, HSI cols, p), and C (p, p) is symmetric positive definite.
    """

    def __init__(self, blur: Degradation, spectral: np.ndarray, coarse: np.ndarray) -> None:
        self._blur, self._gram = blur, CoarseGram(blur)
        values, self._vectors = np.linalg.eigh(spectral)
        self._values = np.maximum(values, np.finfo(float).eps * values[-1])
        self._coarse = coarse @ self._vectors

    def solve(self, fine: np.ndarray) -> np.ndarray:
        """Return A for this Q. In C's eigenvectors it is Q / λ, plus a correction towards Y."""
        free = fine @ (self._vectors / self._values)
        correction = self._blur.adjoint(self._gram.solve(self._coarse - self._blur.forward(free), self._values))
        return (free + correction) @ self._vectors.T
