"""The public operators against literal forms, in both precisions and any layout."""

import functools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import lsqr

import gtfhsr
from gtfhsr import InputError, ops

import naive

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "first axis last": lambda a: np.moveaxis(np.moveaxis(a, 0, -1).copy(), -1, 0),
    "strided": lambda a: np.repeat(a, 2, -1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "unaligned": lambda a: np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
}
layouts, precisions = st.sampled_from(list(LAYOUTS)), pytest.mark.parametrize("dtype", [np.float32, np.float64])
sides = st.sampled_from([1, 2, 5, 7, 16, 19, 33])
shapes = st.lists(sides, min_size=1, max_size=3).map(tuple)


def random(shape, dtype=float, layout="C", seed=0):
    return LAYOUTS[layout](np.random.default_rng(seed).standard_normal(shape).astype(dtype))


def assert_close(found, expected, dtype):
    assert found.dtype == dtype and found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=300 * np.finfo(dtype).eps * max(abs(expected).max(), 1))


@precisions
@given(st.lists(sides, min_size=1, max_size=4), sides, st.integers(-4, 3), layouts, layouts)
def test_mode_product_is_a_product_of_the_unfolding(dtype, shape, rows, mode, layout, other):
    mode = mode % len(shape) - len(shape) * (mode < 0)
    tensor, matrix = random(shape, dtype, layout), random((rows, shape[mode]), layout=other, seed=1)
    expected = np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)
    assert_close(ops.mode_product(tensor, matrix, mode), expected, dtype)


@precisions
@given(st.lists(st.tuples(sides, sides), min_size=1, max_size=3), layouts)
def test_tucker_product_and_its_adjoint(dtype, sizes, layout):
    core, factors = random([n for _, n in sizes], dtype, layout), [random(size, seed=1) for size in sizes]
    product, other = ops.tucker_product(core, factors), random([n for n, _ in sizes], seed=2)
    assert_close(product, naive.tucker(core, *factors), dtype)
    back = ops.tucker_product(other, [factor.T for factor in factors])
    assert np.sum(product * other) == pytest.approx(np.sum(core * back), abs=1e-4 * float(np.linalg.norm(product)))


def test_none_leaves_an_axis_alone_and_the_result_is_new():
    core, matrix = random((3, 4, 5)), random((2, 4))
    assert_close(ops.tucker_product(core, [None, sparse.csr_array(matrix), None]), matrix @ core, float)
    for result in ops.tucker_product(core, [None] * 3), ops.kronecker_solve([None] * 3, core, 0):
        assert np.array_equal(result, core) and not np.shares_memory(result, core)


def test_products_agree_with_tensorly():
    tensorly = pytest.importorskip("tensorly")
    core, factors = random((4, 5, 6)), [random((7, n)) for n in (4, 5, 6)]
    assert_close(ops.tucker_product(core, factors), tensorly.tucker_to_tensor((core, factors)), float)
    assert_close(ops.mode_product(core, factors[1], 1), tensorly.tenalg.mode_dot(core, factors[1], 1), float)


def test_integers_become_float32_and_nan_spreads_only_along_the_mode():
    assert_close(ops.mode_product([[1, 2], [3, 4]], [[1, 1]], 0), np.array([[4, 6]]), np.float32)
    tensor = random((20, 9, 5))
    tensor[3, 4, 2] = np.nan
    assert np.argwhere(np.isnan(ops.mode_product(tensor, np.ones((3, 5)), 2))).tolist() == [[3, 4, n] for n in range(3)]


@precisions
@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 9), st.sampled_from([0.5, 30]), layouts)
def test_kronecker_solve_is_the_dense_solve(dtype, shape, rank, ridge, layout):
    grams = [q.T @ q / rank for q in (random((rank, n), seed=n) for n in shape)]
    right_side = random(shape, dtype, layout)
    dense = functools.reduce(np.kron, grams) + ridge * np.eye(right_side.size)
    expected = np.linalg.solve(dense, right_side.ravel()).reshape(shape)
    assert_close(ops.kronecker_solve(grams, right_side, ridge), expected, dtype)


def test_kronecker_solve_without_a_ridge_and_with_an_indefinite_matrix():
    grams, solution = [np.diag([2.0, -3.0]), None, np.array([[2, 1], [1, 2]])], random((2, 3, 2))
    assert_close(ops.kronecker_solve(grams, ops.tucker_product(solution, grams), 0), solution, float)


@precisions
@given(shapes, st.tuples(*[st.integers(1, 9)] * 3), st.floats(-3, 2), st.floats(-1, 1), layouts)
def test_group_prox_is_lamberts_closed_form(dtype, shape, block, log_weight, log_gamma, layout):
    core, arguments = random(shape, dtype, layout), (block[: len(shape)], 10**log_weight, 10**log_gamma)
    before = core.copy()
    assert_close(ops.group_prox(core, *arguments), naive.group_prox(core.astype(float), *arguments), dtype)
    assert np.array_equal(core, before)


@given(st.floats(0, 6), st.floats(0, 8), st.floats(0.1, 4))
def test_group_prox_minimises_its_objective(norm, weight, gamma):
    x = np.append(np.linspace(0, 6, 2001), ops.group_prox(np.array([norm]), [1], weight, gamma))
    objective = (x - norm) ** 2 / 2 + weight * (1 - np.exp(-x / gamma))
    assert objective[-1] <= objective.min() + 1e-9


def test_a_gap_spoils_only_its_block():
    shrunk = ops.group_prox(np.array([np.nan, 1, 50, 50, 0, 0]), [2], 1, 1)
    np.testing.assert_allclose(shrunk, [np.nan, np.nan, 50, 50, 0, 0])


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
def test_the_linear_operator_is_the_models_matrix(boundary):
    psf = abs(random((3, 4)))
    operator = gtfhsr.Degradation(psf, (6, 9), (2, 3), boundary=boundary).as_linear_operator()
    dense = naive.degrade(np.eye(54).reshape(6, 9, 54), psf / psf.sum(), (2, 3), boundary=boundary).reshape(9, 54)
    band, coarse = random(54), random(9)
    assert_close(operator @ np.eye(54), dense, float)
    assert_close(operator.T @ np.eye(9), dense.T, float)
    assert_close(operator @ np.arange(54), dense @ np.arange(54), float)
    np.testing.assert_allclose(operator @ (1j * band), dense @ (1j * band), atol=1e-12)
    np.testing.assert_allclose(
        lsqr(operator, coarse, atol=1e-12, btol=1e-12)[0], np.linalg.pinv(dense) @ coarse, atol=1e-8
    )


def test_the_linear_operator_keeps_float32_and_passes_the_dot_test_of_pylops():
    blur = gtfhsr.Degradation(gtfhsr.psf.agk(4), (20, 24), 4, offset=1.5)
    assert (blur.as_linear_operator("float32") @ np.ones(480, "f4")).dtype == np.float32
    pylops = pytest.importorskip("pylops")
    assert pylops.utils.dottest(pylops.aslinearoperator(blur.as_linear_operator()), rtol=1e-10)


CUBE = np.ones((2, 3, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.mode_product(CUBE, np.eye(3), 3), "from 0 to 2"),
        (lambda: ops.mode_product(CUBE, np.eye(3), 1.0), "The mode is 1.0"),
        (lambda: ops.mode_product(CUBE, np.ones((3, 5)), 1), "3 columns"),
        (lambda: ops.mode_product(CUBE * 1j, np.eye(3), 1), "real numbers"),
        (lambda: ops.mode_product(CUBE[:0], np.eye(3), 1), "empty"),
        (lambda: ops.mode_product(2.0, np.eye(1), 0), "single number"),
        (lambda: ops.mode_product(np.ones((10**6, 1)), np.ones((10**7, 1)), 1), "of memory"),
        (lambda: ops.tucker_product(CUBE, [np.eye(2)]), "Give 3 matrices"),
        (lambda: ops.tucker_product(CUBE, [None, None, np.eye(3)]), r"factors\[2\]"),
        (lambda: ops.kronecker_solve([np.tri(2), None, None], CUBE, 1), r"grams\[0\] is not"),
        (lambda: ops.kronecker_solve([np.full((2, 2), np.nan), None, None], CUBE, 1), "finite"),
        (lambda: ops.kronecker_solve([np.ones((2, 2)), None, None], CUBE, 0), "singular"),
        (lambda: ops.kronecker_solve([-np.eye(2), None, None], CUBE, 1), "singular"),
        (lambda: ops.kronecker_solve([None] * 3, CUBE, -1), "ridge"),
        (lambda: ops.group_prox(CUBE, (2, 2), 1, 1), "3 positive whole"),
        (lambda: ops.group_prox(CUBE, (2, 0, 2), 1, 1), "3 positive whole"),
        (lambda: ops.group_prox(CUBE[None], (1, 2, 2, 2), 1, 1), "three axes"),
        (lambda: ops.group_prox(CUBE, (2, 2, 2), np.nan, 1), "weight"),
        (lambda: ops.group_prox(CUBE, (2, 2, 2), 1, 0), "above 0"),
        (lambda: gtfhsr.Degradation([[1]], (2, 2), 2).as_linear_operator("int16"), "float32 or float64"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_importing_them_does_not_wait_for_numba():
    code = "import sys, gtfhsr.ops; assert 'numba' not in sys.modules and 'mode_product' in dir(gtfhsr.ops)"
    subprocess.run([sys.executable, "-c", code], check=True)
