from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gtfhsr
from gtfhsr import Degradation, InputError
from gtfhsr.ops import upsampling as upsample
from gtfhsr.ops.degradation import window_blur
from gtfhsr.ops.matrix_degradation import MatrixDegradation

import naive

boundaries = st.sampled_from(["reflect", "periodic", "zero"])


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


def some_psf(shape):
    psf = np.random.default_rng(1).random(shape)
    return psf / psf.sum()


@given(pairs(1, 12), pairs(1, 8), pairs(1, 4), pairs(-5, 5), boundaries)
def test_forward_is_the_models_formula_and_the_sum_of_its_terms(shape, size, ratio, offset, boundary):
    cube, psf = np.random.default_rng(0).random((*shape, 3)), some_psf(size)
    blur, expected = Degradation(psf, shape, ratio, offset, boundary), naive.degrade(cube, psf, ratio, offset, boundary)
    np.testing.assert_allclose(blur.forward(cube), expected, atol=1e-13)
    np.testing.assert_allclose(sum(naive.tucker(cube, *pair) for pair in blur.kronecker_terms()), expected, atol=1e-12)


@given(pairs(1, 6), pairs(1, 4), st.floats(-2, 2), pairs(8, 10), pairs(1, 3))
def test_a_window_of_a_blur_degrades_its_footprint_alike(size, ratio, offset, corner, shape):
    cube, blur = np.random.default_rng(0).random((60, 60, 2)), Degradation(some_psf(size), (60, 60), ratio, offset)
    coarse = [range(first, first + length) for first, length in zip(corner, shape)]
    fine = [blur.footprint(axis, span) for axis, span in enumerate(coarse)]
    found = window_blur(blur, fine, coarse).forward(cube[np.ix_(*fine)])
    np.testing.assert_allclose(found, blur.forward(cube)[np.ix_(*coarse)], atol=1e-8)


@given(pairs(1, 12), pairs(1, 8), pairs(1, 4), st.floats(-5, 5), boundaries)
def test_adjoints_pass_the_dot_test(shape, size, ratio, offset, boundary):
    assert_adjoint(Degradation(some_psf(size), shape, ratio, offset, boundary))


def assert_adjoint(blur):
    rng = np.random.default_rng(0)
    fine, coarse = rng.random((*blur.shape, 2)), rng.random((*blur.coarse_shape, 2))
    assert np.vdot(blur.forward(fine), coarse) == pytest.approx(np.vdot(fine, blur.adjoint(coarse)))
    for axis in 0, 1:
        matrix = rng.random((blur.shape[axis], 3))
        products = blur.factor_products(axis, matrix)
        stack = rng.random(products.shape)
        assert np.vdot(products, stack) == pytest.approx(np.vdot(matrix, blur.factor_adjoint(axis, stack)))


def test_a_users_matrix_acts_as_its_psf():
    psf, cube = some_psf((3, 4)), np.random.default_rng(0).random((8, 12, 2))
    blur = MatrixDegradation(naive.matrix_d(psf, (8, 12), (2, 3)), (8, 12), (4, 4), None)
    np.testing.assert_allclose(blur.forward(cube), naive.degrade(cube, psf, (2, 3)))
    assert_adjoint(blur)


@pytest.mark.parametrize("offset", [(0.25, 1.5), (-0.7, 0.1)])
def test_a_fractional_offset_reads_a_parabola_exactly(offset):
    i, j = np.indices((20, 20))
    seen = Degradation([[1]], (20, 20), 2, offset).forward(i**2.0 + 3 * j)
    assert seen[4, 5] == pytest.approx((8 + offset[0]) ** 2 + 3 * (10 + offset[1]))


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_kronecker_rank_of_d_is_the_rank_of_the_psf(boundary, rank):
    rng = np.random.default_rng(rank)
    matrix = naive.matrix_d(rng.random((4, rank)) @ rng.random((rank, 5)), (8, 12), (2, 3), boundary=boundary)
    assert gtfhsr.kronecker_rank(matrix, (12, 4)) == rank
    terms = gtfhsr.kronecker_decomposition(sparse.coo_matrix(matrix), (12, 4))
    np.testing.assert_allclose(sum(np.kron(a, b) for a, b in terms), matrix, atol=1e-12)


def test_truncation_keeps_the_strongest_terms():
    matrix = np.random.default_rng(0).random((6, 12))
    [(a, b)] = gtfhsr.kronecker_decomposition(matrix, (2, 3), rank=1)
    values = np.linalg.svd(matrix.reshape(2, 3, 3, 4).swapaxes(1, 2).reshape(6, 12), compute_uv=False)
    assert np.linalg.norm(matrix - np.kron(a, b)) == pytest.approx(np.linalg.norm(values[1:]))
    assert len(Degradation(gtfhsr.psf.agk(4), (16, 16), 2).kronecker_terms(rank=3)) == 3
    assert gtfhsr.kronecker_rank(np.zeros((4, 4)), (2, 2)) == 0


@given(pairs(2, 5), pairs(2, 6), pairs(-3, 3))
def test_the_lift_degrades_to_what_it_was_given(ratio, size, offset):
    blur = Degradation(some_psf(size), (6 * ratio[0], 5 * ratio[1]), ratio, offset, "periodic")
    coarse = np.random.default_rng(0).random((6, 5, 2))
    with mock.patch.object(upsample, "_damping", return_value=0):
        np.testing.assert_allclose(blur.forward(blur.upsample(coarse)()), coarse, atol=1e-8)


@given(pairs(2, 5), pairs(1, 6), st.floats(-9, 9))
def test_the_lift_of_a_constant_has_no_pattern(ratio, size, offset):
    blur = Degradation(some_psf(size), (17, 11), ratio, offset)
    np.testing.assert_allclose(blur.upsample(np.ones((*blur.coarse_shape, 1)))(), 1, atol=1e-10)


@given(st.lists(pairs(1, 3), min_size=1, max_size=4))
def test_b_unfolding_makes_each_block_a_column(sizes):
    block, shape = [t for t, _ in sizes], [t * s for t, s in sizes]
    tensor = np.arange(np.prod(shape)).reshape(shape)
    matrix = gtfhsr.b_unfold(tensor, block)
    for column, reversed_index in zip(matrix.T, np.ndindex(*[s for _, s in sizes][::-1]), strict=True):
        where = tuple(slice(n * t, n * t + t) for n, t in zip(reversed_index[::-1], block))
        np.testing.assert_array_equal(column, tensor[where].ravel("F"))
    np.testing.assert_array_equal(gtfhsr.b_fold(matrix, block, shape), tensor)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gtfhsr.b_unfold(np.ones((4, 5)), (2, 2)), "divisor"),
        (lambda: gtfhsr.b_fold(np.ones((2, 2)), (2, 2), (4, 4)), "B-unfolding"),
        (lambda: gtfhsr.kronecker_rank(np.ones((4, 5)), (2, 2)), "does not divide"),
        (lambda: Degradation([[1]], (4, 4), 1.5), "whole number"),
        (lambda: Degradation([[1]], (4, 4), 2).forward(np.ones((3, 4, 4))), "bands last"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call()
