"""The Kronecker decomposition of a matrix (Theorem 1), and of a PSF (Proposition 1)."""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import finite_matrix
from gtfhsr.runtime.limits import check_memory

_NEGLIGIBLE = 1e-7  # singular values below this share of the first are rounding, as in a float32 PSF


def low_rank_factors(matrix: np.ndarray, rank: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Rows `left[r]` and `right[r]` of equal norm whose outer products sum to the matrix."""
    if rank is not None and rank < 1:
        raise InputError(f"The rank is {rank}. Give at least 1, or leave it out to keep every term.")
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    roots = np.sqrt(values[values > _NEGLIGIBLE * values.max(initial=0)][:rank, None])
    return left.T[: len(roots)] * roots, right[: len(roots)] * roots


def kronecker_decomposition(
    matrix: Any, first_shape: tuple[int, int], rank: int | None = None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The fewest pairs with matrix = Σ kron(A, B), strongest first.

    Parameters
    ----------
    matrix
        A dense array or a SciPy sparse matrix.
    first_shape
        The shape of each A.
    rank
        Keep only this many terms, which gives the best such sum in the Frobenius norm.

    Examples
    --------
    >>> [(a, b)] = kronecker_decomposition(np.kron(np.eye(2), np.ones((3, 1))), (2, 2))
    >>> a.shape, b.shape
    ((2, 2), (3, 1))
    """
    entries = sparse_matrix(matrix, "matrix").tocoo()
    if min(first_shape) < 1 or any(size % part for size, part in zip(entries.shape, first_shape)):
        raise InputError(f"A factor of shape {first_shape} does not divide a matrix of shape {entries.shape}.")
    second_shape = entries.shape[0] // first_shape[0], entries.shape[1] // first_shape[1]
    (i, p), (j, q) = np.divmod(entries.row, second_shape[0]), np.divmod(entries.col, second_shape[1])
    # Van Loan's rearrangement turns each term into an outer product. Its empty rows and columns are left out.
    in_first, rows = np.unique(np.ravel_multi_index((i, j), first_shape), return_inverse=True)
    in_second, cols = np.unique(np.ravel_multi_index((p, q), second_shape), return_inverse=True)
    check_memory(40 * len(in_first) * len(in_second), "This Kronecker decomposition", "Give a PSF instead.")
    rearranged = np.zeros((len(in_first), len(in_second)))
    rearranged[rows, cols] = entries.data
    terms = []
    for left, right in zip(*low_rank_factors(rearranged, rank)):
        first, second = np.zeros(first_shape), np.zeros(second_shape)
        first.flat[in_first], second.flat[in_second] = left, right
        terms.append((first, second))
    return terms


def kronecker_rank(matrix: Any, first_shape: tuple[int, int]) -> int:
    """The number of terms in `kronecker_decomposition`."""
    return len(kronecker_decomposition(matrix, first_shape))


def sparse_matrix(matrix: Any, name: str) -> Any:
    """A finite float64 CSR copy of a dense or sparse matrix."""
    from scipy import sparse

    copy = sparse.csr_array(matrix if sparse.issparse(matrix) else finite_matrix(matrix, name), copy=True)
    copy.sum_duplicates()
    if copy.nnz:
        copy.data = finite_matrix(copy.data, name).ravel()
    return copy
