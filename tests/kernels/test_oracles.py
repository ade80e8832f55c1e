"""Each kernel against the literal form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from scipy.ndimage import convolve

from gtfhsr.io.formats.output.deflate import halved
from gtfhsr.kernels import lapack
from gtfhsr.kernels.group_prox import shrink_blocks
from gtfhsr.kernels.hinges import hinge
from gtfhsr.kernels.kronecker_solve import sweep_terms
from gtfhsr.kernels.neighbourhoods import shrink_to_local_mean, summarise_spectra
from gtfhsr.kernels.planes.transposition import transpose
from gtfhsr.kernels.resampling import apply_gains
from gtfhsr.kernels.tucker import merge_terms, split_terms
from gtfhsr.methods.cube import Factored
from gtfhsr.ops.images.cosines import cosine_transform
from gtfhsr.ops.images.filters import filtered, laplacian, laplacian_within, resampled
from gtfhsr.ops.images.statistics import mean_spectrum, over_pixels, spectra_at
from gtfhsr.ops.stencil import BOUNDARIES, SINGLE, convolution, fold, gather
from gtfhsr.ops.tucker import mode3_product, outer_products, planes_of, spatial_products, stacked_mode3_product
from gtfhsr.runtime.threads import thread_budget

import naive

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
sides = st.integers(1, 13)


def random(dtype, *shapes):
    rng = np.random.default_rng(0)
    return [rng.standard_normal(shape).astype(dtype) for shape in shapes]


def assert_close(found, expected):
    tolerance = 2e-5 if found.dtype == np.float32 else 1e-11
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * max(abs(expected).max(), 1))


@both_precisions
@pytest.mark.parametrize("bands", [1, 7, 8, 9, 16, 17, 32, 33, 63, 64, 65, 80, 81, 162])
def test_stencil_at_every_vector_width(dtype, bands):
    cube, psf, onto = random(dtype, (6, 9, bands), (3, 4), (3, 3, bands))
    tables = convolution(6, 3, 1, 2, 3, "reflect"), convolution(9, 3, 2, 3, 4, "reflect")
    expected = naive.degrade(cube, psf, (2, 3), boundary="reflect")
    assert_close(gather(cube, psf, *tables), expected)
    assert_close(gather(cube, psf, *tables, onto.copy()), expected + onto)


@both_precisions
@given(
    sides, st.integers(1, 90), st.sampled_from([1, 3, 10, 70]), st.sampled_from([1, 3, 7]), st.sampled_from(BOUNDARIES)
)
def test_filters_that_sum_runs_of_pixels(dtype, rows, cols, bands, side, boundary):
    image, window = random(dtype, (rows, cols, bands), (side, side))
    mode = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}[boundary]
    padded = np.pad(image, ((side, side), (side, side), (0, 0)), mode)
    for weights in window, np.outer(window[0], window[-1]):
        expected = convolve(padded.astype(float), weights[..., None])[side:-side, side:-side]
        assert_close(filtered(image, weights, boundary=boundary), expected)


def test_stencil_touches_nothing_past_a_pixel():
    buffer = np.full(40, 7, np.float32)
    gather(np.ones((1, 1, 5), np.float32), np.ones((1, 1)), SINGLE, SINGLE, buffer[:5].reshape(1, 1, 5))
    assert buffer.tolist() == [8] * 5 + [7] * 35


@both_precisions
@given(sides, sides, sides, sides, st.integers(1, 4))
def test_the_products_of_each_kronecker_term(dtype, a, b, c, d, kr):
    core, left, right, coarse = random(dtype, (3, a, b), (kr, c, a), (kr, d, b), (3, kr, c, d))
    seen, back = np.empty_like(coarse), np.empty_like(core)
    split_terms(core, left.reshape(-1, a), right.swapaxes(1, 2).copy(), seen)
    merge_terms(coarse, left.reshape(-1, a).T.copy(), right, back)
    assert_close(seen, np.einsum("ria,cab,rjb->crij", left, core, right))
    assert_close(back, np.einsum("ria,crij,rjb->cab", left, coarse, right))
    assert_close(spatial_products(core, left[0], right[0]), naive.tucker(core, np.eye(3), left[0], right[0]))


@both_precisions
@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (37, 41)])
def test_band_mixing(dtype, shape):
    image, other, matrix = random(dtype, (*shape, 4), (*shape, 3), (8, 6))
    assert_close(mode3_product(image, matrix[:4], matrix[7]), image @ matrix[:4] + matrix[7])
    for arranged in other, planes_of(other).transpose(1, 2, 0):
        assert_close(stacked_mode3_product([image, arranged], matrix[:7]), np.dstack([image, other]) @ matrix[:7])
    assert_close(stacked_mode3_product([image], matrix[:4], matrix[7]), image @ matrix[:4] + matrix[7])


@both_precisions
def test_sweep_solves_each_terms_least_squares_problem(dtype):
    q1, q2, anchor, hsi = random(np.float64, (2, 4, 7), (2, 3, 6), (5, 7, 6), (5, 4, 3))
    (s1, e1), (s2, e2) = (np.linalg.eigh(q @ q.swapaxes(1, 2)) for q in (q1, q2))
    t1, t2 = e1.swapaxes(1, 2) @ q1, e2.swapaxes(1, 2) @ q2
    arrays = np.einsum("ria,cab,rjb->crij", t1, anchor, t2), s1[:, :, None] * s2[:, None], e1[0].T @ hsi @ e2[0]
    turns = e1[::-1].swapaxes(1, 2) @ e1, e2.swapaxes(1, 2) @ e2[::-1]
    anchors, gains, misfit, *turns = (np.array(a, dtype, order="C") for a in (*arrays, *turns))
    steps, degraded = np.zeros_like(anchors), np.zeros_like(anchors)
    sweep_terms(anchors, tuple(turns), gains, 0.5, steps, degraded, misfit)
    for r in range(2):
        copy = naive.kronecker_solve(hsi, (np.eye(5), q1[r], q2[r]), anchor, 0.5)
        assert_close((anchor + t1[r].T @ steps[:, r] @ t2[r]).astype(dtype), copy)
        hsi = hsi - q1[r] @ copy @ q2[r].T
    assert_close(misfit, e1[0].T @ hsi @ e2[0])


@both_precisions
@given(st.tuples(sides, sides, sides), st.tuples(*[st.integers(1, 5)] * 3), st.floats(-4, 2), st.floats(-1, 1))
def test_group_prox_with_ragged_blocks(dtype, shape, block, log_weight, log_gamma):
    [core] = random(dtype, shape)
    expected = naive.group_prox(core.astype(float), block, 10**log_weight, 10**log_gamma)
    kept = shrink_blocks(core, block, 10**log_weight, 10**log_gamma, core)
    assert_close(core, expected)
    assert kept == np.count_nonzero(expected[:: block[0], :: block[1], :: block[2]])


@pytest.mark.parametrize("weight", [0, 1e-9, 0.5, 0.999, 1, 1.001, 3, 2e5])
def test_gai_on_both_sides_of_the_threshold(weight):
    norms = np.r_[0, np.geomspace(1e-6, 1e3, 300), np.linspace(0.9, 3, 300)]
    core = norms.reshape(1, 1, -1).copy()
    shrink_blocks(core, (1, 1, 1), float(weight), 1.0, core)
    np.testing.assert_allclose(core.ravel(), [naive.laplace_prox(n, weight, 1) for n in norms], rtol=1e-9, atol=1e-10)


@both_precisions
@given(st.integers(1, 600), st.integers(1, 5), st.sampled_from([1, 5, 6, 13]))
def test_hinge(dtype, count, bands, sums):
    pixels, directions, knots, weights = random(dtype, (count, bands), (bands, 10), 10, (10, sums))
    for matrix, expected in (weights, weights), (weights[:0, :0].copy(), np.eye(10)):
        out = np.empty((count, expected.shape[1]), dtype)
        hinge(pixels, directions, knots, matrix, out)
        assert_close(out, abs(pixels @ directions - knots) @ expected)


@both_precisions
@given(sides, sides, st.integers(1, 9), st.sampled_from([1, 5, 40, 70]))
def test_apply_gains(dtype, rows, cols, bands, components):
    detail, slopes, out = random(dtype, (7, 9, bands), (rows, cols, bands, components), (7, 9, components))
    at = np.random.default_rng(0).uniform(-1, (rows, cols), (7, 9, 2)).astype("f4")
    down, across = (
        np.maximum(1 - abs(at[..., [n]].clip(0, k - 1) - np.arange(k)), 0) for n, k in enumerate((rows, cols))
    )
    expected = out + np.einsum("ija,ijb,abfk,ijf->ijk", down, across, slopes, detail)
    apply_gains(detail, slopes, at, out, True)
    np.testing.assert_allclose(out, expected, atol=1e-4)


@both_precisions
@given(sides, st.integers(1, 19), st.sampled_from([1, 3, 10, 70]), st.sampled_from(BOUNDARIES))
def test_resample(dtype, rows, cols, bands, boundary):
    image, onto = random(dtype, (rows, cols, bands), (2, 131, bands))
    at = np.random.default_rng(0).uniform(-4, 17, (2, 131, 2)).astype("f4")
    taps = np.arange(-8, 22)
    apart = abs(at[..., None].astype(float) - taps)
    keys = np.where(apart < 1, 1.5 * apart**3 - 2.5 * apart**2 + 1, -0.5 * (apart - 1) * (apart - 2) ** 2 * (apart < 2))
    extended = image[np.ix_(fold(taps, rows, boundary), fold(taps, cols, boundary))]
    if boundary == "zero":
        extended = extended * np.outer(np.isin(taps, range(rows)), np.isin(taps, range(cols)))[..., None]
    expected = np.einsum("ija,ijb,abk->ijk", keys[:, :, 0], keys[:, :, 1], extended, optimize=True)
    np.testing.assert_allclose(resampled(image, at, boundary), expected, atol=1e-4)
    np.testing.assert_allclose(resampled(image, at, boundary, onto.copy()), expected + onto, atol=1e-4)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 6))
def test_render_and_floor(rows, cols, components):
    scores, basis = random("f4", (rows, cols, components), (components, 4))
    scores[0, 0], knees = np.nan, np.array([0.5, 0, np.nan, 0.01])
    plain = scores.astype(float) @ basis
    with np.errstate(invalid="ignore"):
        expected = np.where(plain < knees, knees**2 / (2 * knees - plain), plain)
    cube, floats, steps = (
        Factored(scores, basis, knees),
        np.empty((4, rows, cols), "f4"),
        np.empty((4, rows, cols), "i2"),
    )
    np.testing.assert_allclose(cube.dense(), expected, atol=1e-5)
    assert cube.render(floats) == 0
    np.testing.assert_allclose(floats.transpose(1, 2, 0), expected, atol=1e-5)
    assert cube.render(steps, 1e-4) == np.sum(abs(expected) > 3.27675)
    np.testing.assert_allclose(
        steps.transpose(1, 2, 0), np.nan_to_num((expected * 1e4).clip(-32767, 32767), nan=-32768), atol=0.55
    )


@both_precisions
@given(sides, sides, st.sampled_from([1, 3, 10, 70]))
def test_neighbourhood_statistics(dtype, rows, cols, bands):
    [image] = random(dtype, (rows, cols, bands))
    exact, box = image.astype(float), np.ones((3, 3, 1))
    into, shift, back = (part / np.sqrt(bands) for part in random(float, (bands, bands), bands, (bands, bands)))
    scores = exact @ into + shift
    mean, square = (convolve(power, box / 9, mode="nearest") for power in (scores, scores**2))
    shrunk = scores + (mean - scores) * 0.8 / np.maximum(square - mean**2, 0.8)
    assert_close(shrink_to_local_mean(image, into, shift, back, 0.8), shrunk @ back)

    patches, lagged = convolve(exact, box, mode="constant"), (exact[..., 1:] * exact[..., :-1]).sum(2)
    expected = (exact**2).sum(2), lagged, abs(exact).max(2), (patches**2).sum(2), abs(patches).max(2)
    np.testing.assert_allclose(summarise_spectra(image), expected, rtol=1e-5, atol=1e-5)


@both_precisions
@given(sides, sides, st.sampled_from([0.75, 0.9, 1]))
def test_the_laplacian_ignores_what_gaps_hold(dtype, rows, cols, share):
    [image] = random(dtype, (rows + 3, cols + 3, 3))
    valid, expected = np.random.default_rng(1).random(image.shape[:2]) < share, np.zeros(image.shape)
    for here in np.argwhere(valid):
        for there in np.argwhere(valid & (abs(np.indices(valid.shape).T - here).sum(2).T == 1)):
            expected[tuple(here)] += image[tuple(here)] - image[tuple(there)]
    image[~valid] = 1e30
    assert_close(laplacian(image, valid), expected)
    assert_close(laplacian_within(image[valid], valid), expected[valid])


@pytest.mark.parametrize("routine", [lapack._DSYEVR, None], ids=["by pointer", "the fallback"])
@pytest.mark.parametrize(("rank", "count"), [(40, 1), (40, 10), (40, 11), (3, 8), (0, 5), (40, 0)])
def test_largest_eigenpairs(routine, rank, count, monkeypatch):
    monkeypatch.setattr(lapack, "_DSYEVR", routine)
    [root] = random(float, (rank, 40))
    values, vectors = lapack.largest_eigenpairs(root.T @ root, count)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(root.T @ root)[40 - count :], atol=1e-11)
    np.testing.assert_allclose(root.T @ root @ vectors, vectors * values, atol=1e-11)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-11)


@pytest.mark.parametrize("types", ["i2 f4", "u2 f4", "f4 f4", "f8 f8"])
@given(st.sampled_from([1, 7, 8, 9, 218, 261]), st.sampled_from([1, 7, 8, 10, 255, 257, 270]), st.sampled_from([1, -1]))
def test_transposing_a_window_touches_nothing_around_it(types, rows, cols, way):
    stored, wanted = types.split()
    whole = np.random.default_rng(0).integers(-(2**15), 2**15, (rows + 1, 2, cols + 3)).astype(stored)
    source, canvas = whole[1:, :, 2:-1][::way].swapaxes(0, 1), np.full((2, cols + 1, rows + 2), 0.5, wanted)
    expected = canvas.copy()
    expected[:, :-1, 1:-1] = source.swapaxes(1, 2)
    transpose(source, canvas[:, :-1, 1:-1])
    np.testing.assert_array_equal(canvas, expected)


@both_precisions
@given(st.integers(1, 40), st.sampled_from([0, 1, 12]), st.sampled_from([1, 10, 19, 30, 218]), st.integers(1, 2))
def test_two_products_and_a_base_in_one_pass(dtype, side, depth, bands, threads):
    shapes = (side, 23, 3), (side, 23, depth), (4 + depth, bands), (side, 23, bands), bands
    image, other, matrix, base, scales = random(dtype, *shapes)
    expected = np.dstack([image, other, np.ones((side, 23))]) @ matrix + base * scales
    with thread_budget(threads):
        for in_place in False, True:
            found = stacked_mode3_product([image, other], matrix[:-1], matrix[-1], base * scales, None, in_place)
            assert_close(found, expected)
            found = stacked_mode3_product([image, other], matrix[:-1], matrix[-1], base, scales, in_place)
            assert_close(found, expected)
    assert_close(base, expected)


@both_precisions
@given(sides, st.integers(2, 13), st.sampled_from([1, 4, 5]), st.sampled_from([1, 12, 17, 40]))
def test_gains_on_a_regular_grid_are_those_on_any(dtype, rows, cols, bands, components):
    detail, gains = random(dtype, (rows, cols, bands), (3, 4, bands, components))
    positions = (np.indices((rows, cols)).transpose(1, 2, 0) / 3 - 0.4).astype(np.float32, order="C")
    level, uneven = np.empty((2, rows, cols, components), dtype)
    apply_gains(detail, gains, positions, level, False)
    positions[:, 0, 0] += 0.3
    apply_gains(detail, gains, positions, uneven, False)
    np.testing.assert_allclose(level[:, 1:], uneven[:, 1:], atol=1e-5)


@pytest.mark.parametrize(("dtype", "nodata"), [(np.int16, -32768), (np.float32, np.nan)])
@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 0.6]))
def test_halving_averages_what_has_data(dtype, nodata, rows, cols, share):
    rng = np.random.default_rng(0)
    values, gaps = rng.integers(-32767, 32768, (2, rows, cols)), rng.random((2, rows, cols)) < share
    found = halved(np.where(gaps, nodata, values).astype(dtype))
    for band, i, j in np.ndindex(2, -(-rows // 2), -(-cols // 2)):
        cell = np.s_[band, 2 * i : 2 * i + 2, 2 * j : 2 * j + 2]
        mean = nodata if gaps[cell].all() else values[cell][~gaps[cell]].mean()
        np.testing.assert_allclose(found[band, i, j], np.rint(mean) if dtype == np.int16 else mean, rtol=1e-6)


@both_precisions
@given(st.integers(1, 70), st.integers(2, 70), st.sampled_from([1, 3, 40]), st.booleans())
def test_statistics_over_the_pixels(dtype, rows, cols, bands, as_window):
    image, other = random(dtype, (rows, cols, bands), (rows, cols - as_window, 2))
    image = image[:, 1:] if as_window else image
    mask = image[..., 0] >= np.median(image[..., 0])
    np.testing.assert_array_equal(spectra_at(image, mask), image[mask])
    assert_close(mean_spectrum(image, mask).astype(dtype), image[mask].mean(0, dtype=float))
    assert_close(outer_products(image, other), (image[..., None] * other[:, :, None]).reshape(*mask.shape, -1))
    image[-1, -1, -1] = np.nan
    for extreme in np.minimum, np.fmax:
        np.testing.assert_array_equal(over_pixels(extreme, image), extreme.reduce(image, (0, 1)))


@both_precisions
@pytest.mark.parametrize("shape", [(1, 1, 1), (59, 12, 3), (12, 106, 1), (179, 53, 19), (401, 61, 2)])
def test_the_cosine_transform_of_any_length(dtype, shape):
    [image] = random(dtype, shape)
    image.flags.writeable = False
    assert cosine_transform(image).dtype == dtype
    assert_close(cosine_transform(image), fft.dctn(image.astype(float), axes=(0, 1), norm="ortho"))
    assert_close(cosine_transform(cosine_transform(image), inverse=True), image)
