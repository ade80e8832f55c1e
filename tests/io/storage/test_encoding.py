"""Large windows are transposed by a kernel, and fills are looked for only where the range allows them."""

import numpy as np
import pytest

import gtfhsr.kernels.planes.transposition  # noqa: F401  (a program without Numba takes another way)
from gtfhsr.io.storage.encoding import Decoder, Encoding


@pytest.mark.parametrize("axes", ["brc", "rbc", "bcr", "rcb"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<u2", "<f4", "u1", "<i4"])
@pytest.mark.parametrize("fill", [None, 0, 7, 250, -1])
def test_any_layout_gives_the_same_values(axes, dtype, fill):
    image = np.random.default_rng(0).integers(0, 251, (70, 90, 13)).astype(dtype)
    stored = np.ascontiguousarray(image.transpose(["rcb".index(axis) for axis in axes]))
    stored.flags.writeable = False
    read = Decoder("image", stored, axes, Encoding((0.5,), nodata=() if fill is None else (fill,)))
    expected = np.where(image.astype(int) == fill, np.nan, image / 2)
    np.testing.assert_array_equal(read(slice(1, 70), slice(2, 89)), expected[1:, 2:89])


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint64])
def test_a_window_that_holds_only_the_largest_integer(dtype):
    fill = np.iinfo(dtype).max
    read = Decoder("image", np.full((2, 3, 4), fill, dtype), "brc", Encoding(nodata=(fill,)))
    assert np.isnan(read(slice(None), slice(None))).all()
