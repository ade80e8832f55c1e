"""A degradation given as the paper's matrix D, which need not be a convolution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.degradation import RegularGrid
from gtfhsr.ops.kronecker import kronecker_decomposition, sparse_matrix
from gtfhsr.ops.stencil import working_type
from gtfhsr.ops.tucker import mode3_product
from gtfhsr.ops.upsampling import LEAST_DAMPING, tent

MAX_TERMS = 256


class MatrixDegradation(RegularGrid):
    """The `Blur` of X₍₃₎ = Z₍₃₎ D. Pixels are counted down the columns, as in the paper and MATLAB."""

    def __init__(self, matrix: Any, shape: tuple[int, int], coarse_shape: tuple[int, int], rank: int | None) -> None:
        from scipy import sparse

        self.shape, self.coarse_shape = shape, coarse_shape
        self.ratio = shape[0] // coarse_shape[0], shape[1] // coarse_shape[1]
        given, expected = (
            sparse_matrix(matrix, "matrix D"),
            (shape[0] * shape[1], coarse_shape[0] * coarse_shape[1]),
        )
        if given.shape != expected:
            raise InputError(f"D has shape {given.shape}. Give (MSI pixels, HSI pixels) = {expected}.")
        if not (given.sum(0) > 0).all():
            raise InputError("Some columns of D sum to zero or less. Give each HSI pixel positive weights.")
        terms = kronecker_decomposition(given.T, (coarse_shape[1], shape[1]), rank)
        if len(terms) > MAX_TERMS:
            raise InputError(
                f"D has Kronecker rank {len(terms)}, and the limit is {MAX_TERMS}. Check that its pixels are "
                "counted down the columns, or truncate it with the setting kronecker_rank."
            )
        self._factors = np.stack([p1 for _, p1 in terms]), np.stack([p2 for p2, _ in terms])
        self._matrix = given.T.tocsr()
        if rank is not None:
            self._matrix = sum(sparse.kron(sparse.csr_array(p2), p1, format="csr") for p2, p1 in terms)

    def forward(self, cube: np.ndarray) -> np.ndarray:
        return _times(self._matrix, cube, self.coarse_shape)

    def adjoint(self, hsi: np.ndarray) -> np.ndarray:
        return _times(self._matrix.T, hsi, self.shape)

    @property
    def noise_gain(self) -> float:
        return float(np.sum(self._matrix.data**2) / self._matrix.shape[0])

    def centres(self, axis: int) -> np.ndarray:
        return self.ratio[axis] * (np.arange(self.coarse_shape[axis]) + 0.5) - 0.5

    def inside(self) -> np.ndarray:
        return np.ones(self.coarse_shape)

    def coverage(self) -> np.ndarray:
        return self.forward(np.ones((*self.shape, 1)))

    def factor_products(self, axis: int, matrix: np.ndarray) -> np.ndarray:
        return self._factors[axis] @ matrix

    def factor_adjoint(self, axis: int, stack: np.ndarray) -> np.ndarray:
        return np.tensordot(self._factors[axis], stack, ((0, 1), (0, 1)))

    def upsample(self, coarse: np.ndarray) -> Callable[..., np.ndarray]:
        """Upsample as `ops.upsampling` does, with sparse matrices in place of the stencil and the FFT."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        rows, cols = (
            sparse.diags_array(list(tent(r)), offsets=range(1 - r, r), shape=(n, n))
            for n, r in zip(self.shape, self.ratio)
        )
        spread = sparse.kron(cols, rows, format="csr") @ self._matrix.T
        solver = splu((self._matrix @ spread + LEAST_DAMPING * sparse.eye_array(self._matrix.shape[0])).tocsc())
        weights = solver.solve(_columns(coarse).astype(float)).reshape(*self.coarse_shape[::-1], -1)
        weights = weights.transpose(1, 0, 2).astype(coarse.dtype)

        def upsampled(bands: np.ndarray | None = None, onto: np.ndarray | None = None) -> np.ndarray:
            image = _times(spread, weights if bands is None else mode3_product(weights, bands), self.shape)
            return image if onto is None else np.add(onto, image, out=onto)

        return upsampled


def _columns(image: np.ndarray) -> np.ndarray:
    return image.transpose(1, 0, 2).reshape(-1, image.shape[2])


def _times(matrix: Any, image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    product = (matrix @ _columns(image)).reshape(shape[1], shape[0], -1)
    return product.transpose(1, 0, 2).astype(working_type(image), order="C")
