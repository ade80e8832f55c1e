import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from gtfhsr.ops.images.statistics import in_all_bands, in_any_band, non_negative_solution


@given(st.integers(1, 40), st.integers(0, 99))
def test_the_non_negative_solution_is_lawson_and_hansons(size, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.standard_normal((size + 2, size)).cumsum(1), rng.standard_normal(size + 2)
    np.testing.assert_allclose(
        non_negative_solution(matrix.T @ matrix, matrix.T @ target), nnls(matrix, target)[0], atol=1e-7
    )


@given(st.sampled_from([1, 3, 255, 256, 257, 512]), st.sampled_from([0, 0.003, 0.5, 0.997, 1]))
def test_masks_are_reduced_over_any_number_of_bands(bands, share):
    mask = (np.random.default_rng(0).random((5, 8, bands)) < share)[:, ::2]
    np.testing.assert_array_equal(in_any_band(mask), mask.any(2))
    np.testing.assert_array_equal(in_all_bands(mask), mask.all(2))
