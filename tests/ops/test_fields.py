import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from troubles import smooth, warped

import gtfhsr
from gtfhsr.ops.displaced import Displaced
from gtfhsr.ops.images import fields
from gtfhsr.ops.images.fields import Field, Smoother, knot_moments

from synthetic import scene


@given(st.integers(2, 30), st.integers(2, 30), st.integers(1, 2))
def test_the_banded_system_is_the_dense_one(rows, cols, channels):
    rng = np.random.default_rng(0)
    effects, pull = rng.standard_normal((rows, cols, channels, 3)), rng.standard_normal((rows, cols, channels, 1))
    weights = effects @ effects.swapaxes(2, 3)
    smoother = Smoother(weights.transpose(2, 3, 0, 1))

    splines = np.kron(fields._basis(range(rows))[0], fields._basis(range(cols))[0])
    normal = np.einsum("pk,pab,pl->kalb", splines, weights.reshape(-1, channels, channels), splines, optimize=True)
    down, across = ([np.diff(np.eye(n), order, axis=0) for order in range(3)] for n in smoother.shape[:2])
    terms = {(2, 0): 1, (0, 2): 1, (1, 1): 2, (1, 0): 0.01, (0, 1): 0.01, (0, 0): 1e-7}
    roughness = sum(w * np.kron(down[p].T @ down[p], across[q].T @ across[q]) for (p, q), w in terms.items())
    system = normal.reshape(len(roughness) * channels, -1) + np.kron(roughness, np.eye(channels)) / 0.3**2
    expected = np.linalg.solve(system, (splines.T @ pull.reshape(-1, channels)).reshape(-1, 1))
    np.testing.assert_allclose(smoother.solve(knot_moments(pull.transpose(3, 2, 0, 1)), 0.3), expected, atol=1e-5)


@given(st.integers(0, 20), st.integers(1, 9))
def test_a_window_of_a_field_is_a_window_of_its_values(first, length):
    field = Field(np.random.default_rng(0).random(Field.zeros((30, 30), 2).knots.shape))
    span, whole = range(first, first + length), field.over((30, 30))
    np.testing.assert_allclose(field.at(span, span), whole[np.ix_(span, span)], atol=1e-6)
    np.testing.assert_allclose(field.at_knots(), whole[::4, ::4], atol=1e-6)


def test_a_displaced_blur_degrades_the_warped_ground_and_lifts_back():
    cube, flow = scene(96, 96, 3), 2 * smooth((96, 96), 25, 2)
    regular = gtfhsr.Degradation(gtfhsr.psf.gaussian(1.2), (96, 96), 3, 1)
    blur, inner = Displaced(regular, flow[1::3, 1::3]), np.s_[3:-3, 3:-3]
    hsi = blur.forward(cube)
    np.testing.assert_allclose(hsi[inner], regular.forward(warped(cube, flow))[inner], atol=6e-3)
    np.testing.assert_allclose(blur.forward(blur.upsample(hsi)())[inner], hsi[inner], atol=6e-3)
