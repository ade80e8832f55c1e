"""The matrix product at the edges of its tiles, panels and blocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gtfhsr.kernels import tucker

GUARD = 7.0
rows, depths = st.sampled_from([1, 5, 6, 7, 12, 13, 250]), st.sampled_from([0, 1, 3, 64, 513, 1100])
columns = st.sampled_from([1, 3, 8, 15, 16, 17, 33, 64, 65, 200])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("margin", [0, 3], ids=["whole rows", "a window"])
@given(rows, depths, columns, st.booleans(), st.booleans(), st.booleans())
def test_the_product_fills_its_output_and_nothing_else(dtype, margin, rows, depth, cols, add, biased, turned):
    rng = np.random.default_rng(0)
    left, right, bias = (rng.standard_normal(shape).astype(dtype) for shape in ((2, rows, depth), (depth, cols), cols))
    if turned:
        left, right = np.asfortranarray(left), np.asfortranarray(right)
    memory = np.full((2, rows + 9, cols + margin), GUARD, dtype)
    expected = memory.astype(float)
    expected[:, 1 : 1 + rows, :cols] = left.astype(float) @ right + biased * bias + add * GUARD

    tucker.multiply_stacks(left, right, memory[:, 1 : 1 + rows, :cols], bias if biased else None, add)
    np.testing.assert_allclose(memory, expected, rtol=0, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("add", [False, True])
def test_nan_stays_in_its_row(add):
    left, out = np.ones((40, 4)), np.zeros((40, 3))
    left[17] = np.nan
    assert np.isnan(tucker.multiply_stacks(left, np.ones((4, 3)), out, add=add)).any(1).nonzero()[0].tolist() == [17]


@pytest.mark.parametrize("shape", [(12, 288, 256), (108, 32, 32), (1, 65536, 162), (1, 256, 3072), (1, 512, 512)])
def test_there_is_a_block_for_each_of_64_threads(shape):
    high, wide = tucker._block_shape(*shape, 64)
    assert shape[0] * -(-shape[1] // high) * -(-shape[2] // wide) >= 48
