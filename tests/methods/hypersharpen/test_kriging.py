import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from gtfhsr.methods.hypersharpen.kriging import _correlation, krige_gaps

FIELD = gaussian_filter(np.random.default_rng(0).standard_normal((70, 70, 3)), (2, 2, 0))


def test_it_is_close_to_kriging_from_every_known_pixel():
    known = np.add.outer(np.arange(70), np.arange(70)) > 105  # more gaps than one batch holds
    correlation, sources = _correlation(FIELD, known), np.argwhere(known)
    weights = np.linalg.solve(correlation ** cdist(sources, sources), FIELD[known])
    dense = correlation ** cdist(np.argwhere(~known), sources) @ weights
    found = krige_gaps(np.where(known[..., None], FIELD, 1e9), known)
    beside = np.argwhere(~known).sum(1) == 105
    np.testing.assert_array_equal(found[known], FIELD[known])
    assert np.linalg.norm((found[~known] - dense)[beside]) < 0.1 * np.linalg.norm(dense[beside])
    assert abs(found).max() < 1.5 * abs(FIELD[known]).max()


@pytest.mark.parametrize(("known", "expected"), [(np.s_[2, 2], 0), (np.s_[:, :2], 1)])
def test_a_lone_pixel_says_nothing_and_a_constant_goes_on(known, expected):
    mask = np.zeros((5, 5), bool)
    mask[known] = True
    found = krige_gaps(np.ones((5, 5, 1), np.float32), mask)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found[~mask], expected, atol=0.05)
