from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve

from gtfhsr.methods.guided import fuse
from gtfhsr.ops.images.filters import gaussian_window


@given(st.integers(1, 4), st.integers(1, 6))
def test_each_local_gain_is_a_weighted_ridge_regression(features, targets):
    rng = np.random.default_rng(0)
    detail, left, roots = (rng.standard_normal((11, 14, count)) for count in (features, targets, 1))
    found = fuse._local_gains(SimpleNamespace(detail=detail, weights=roots), left)

    window = gaussian_window(fuse._LOCAL_WINDOW)[..., None, None]
    grams, moments = (
        convolve(np.einsum("ij,ijf,ijk->ijfk", roots[..., 0] ** 2, detail, image), window) for image in (detail, left)
    )
    expected = fuse._LOCAL_GAIN * np.linalg.solve(grams + fuse._LOCAL_RIDGE / features * np.eye(features), moments)
    step = fuse._LOCAL_STEP
    np.testing.assert_allclose(found[::step, ::step], expected[::step, ::step], atol=1e-10)
