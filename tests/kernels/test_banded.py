"""The banded Cholesky factor against the dense one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gtfhsr.kernels.banded import BandedCholesky


def dense_matrix(entries, lags):
    lower = np.zeros((len(entries) + max(lags.max(), 0), len(entries)))
    for col, n in np.ndindex(entries.shape):
        if (lag := lags[col % len(lags), n]) >= 0:
            lower[col + lag, col] += entries[col, n]
    return lower[: len(entries)] + np.tril(lower[: len(entries)], -1).T


@given(
    st.sampled_from([1, 5, 6, 7, 12, 50, 131]),
    st.sampled_from([0, 1, 4, 5, 6, 8, 9, 17, 40]),
    st.integers(1, 3),
    st.sampled_from([1, 2, 8, 9, 17]),
)
def test_both_substitutions_are_those_of_the_dense_factor(size, reach, period, sides):
    rng = np.random.default_rng(0)
    lags, entries = rng.integers(-2, reach + 1, (period, 9)), rng.uniform(-1, 1, (size, 9))
    lags[:, 0], lags[:, 1], entries[:, 0] = 0, reach, 30
    entries[np.arange(size)[:, None] + np.resize(lags, (size, 9)) >= size] = 0
    lower, moments = np.linalg.cholesky(dense_matrix(entries, lags)), rng.standard_normal((size, sides))

    factor = BandedCholesky(entries, lags)
    np.testing.assert_allclose(factor.substitute(moments), np.linalg.solve(lower, moments), atol=1e-9)
    np.testing.assert_allclose(factor.substitute(moments, True), np.linalg.solve(lower.T, moments), atol=1e-9)


@pytest.mark.parametrize("last", [1, 0.5, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(last):
    with pytest.raises(np.linalg.LinAlgError):
        BandedCholesky(np.array([[1, 2], [last, 0]]), np.array([[0, 1]]))
