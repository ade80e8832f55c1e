import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from gtfhsr.ops.images.statistics import non_negative_solution


@given(st.integers(1, 40), st.integers(0, 99))
def test_the_non_negative_solution_is_lawson_and_hansons(size, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.standard_normal((size + 2, size)).cumsum(1), rng.standard_normal(size + 2)
    np.testing.assert_allclose(
        non_negative_solution(matrix.T @ matrix, matrix.T @ target), nnls(matrix, target)[0], atol=1e-7
    )
