"""Our deflate, against zlib's inflater, which also checks the code's completeness and the checksum."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gtfhsr.kernels.planes.huffman import deflate


def sizes_after_a_round_trip(planes, dtype=np.uint8):
    framed, sizes = deflate(np.ascontiguousarray(planes, dtype))
    rest = framed.tobytes()
    for plane, size in zip(planes, sizes, strict=True):
        stream, trailer = rest[4 : 4 + size], rest[4 + size : 8 + size]
        inflater = zlib.decompressobj()
        assert inflater.decompress(stream) == plane.astype(dtype).tobytes()
        assert inflater.eof and not inflater.unused_data
        assert int.from_bytes(rest[:4], "little") == size and trailer == stream[-4:]
        rest = rest[8 + size :]
    assert not rest
    return sizes


@given(st.binary(max_size=300))
def test_any_bytes_come_back(data):
    sizes_after_a_round_trip(np.frombuffer(data, np.uint8)[None].repeat(2, 0))


@given(st.lists(st.tuples(st.integers(0, 255), st.integers(1, 700)), min_size=1, max_size=30))
def test_any_runs_come_back(runs):
    sizes_after_a_round_trip(np.repeat(*np.transpose(runs))[None])


def test_a_run_of_every_length_comes_back():
    planes = np.random.default_rng(0).integers(0, 256, (600, 1001))
    planes[np.arange(1001) < np.arange(600)[:, None]] = 255
    sizes_after_a_round_trip(planes)


@given(st.integers(0, 999), st.floats(0.01, 30))
def test_any_histogram_gets_a_code(seed, skew):
    rng = np.random.default_rng(seed)
    shares = rng.random(256) ** (skew**2) + 1e-300
    sizes_after_a_round_trip(rng.choice(256, (1, 30_001), p=shares / shares.sum()))


@given(st.integers(0, 5000), st.sampled_from([0.1, 0.5, 30, 600, 9000]), st.sampled_from([0, 0.001, 0.2]))
def test_int16_comes_back_and_is_as_small_as_its_bytes(count, spread, share_of_outliers):
    rng = np.random.default_rng(count)
    planes = rng.normal(0, spread, (2, count)).round().clip(-32768, 32767).astype(np.int16)
    outliers = rng.random(planes.shape) < share_of_outliers
    planes[outliers] = rng.choice([-32768, -1025, -1024, -257, 255, 256, 1023, 1024, 32767], outliers.sum())
    as_bytes = sizes_after_a_round_trip(planes.view(np.uint8))
    np.testing.assert_array_equal(sizes_after_a_round_trip(planes, np.int16), as_bytes)


def test_bytes_that_the_sample_missed_still_fit():
    words = np.random.default_rng(0).integers(2, 256, (3, 70_000, 8))
    words[:, 2::19] = [0, 1] * 4
    assert sizes_after_a_round_trip(words.reshape(3, -1)).max() <= 1.76 * 8 * 70_000


@pytest.mark.parametrize("spread", [0, 0.2, 3, 500])
def test_images_are_about_as_small_as_with_zlib(spread):
    plane = np.random.default_rng(0).normal(0, spread, 128**2).round().astype("<i2").view(np.uint8)
    assert sizes_after_a_round_trip(plane[None])[0] < 1.15 * len(zlib.compress(plane, 1)) + 200
