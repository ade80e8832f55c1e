import itertools

import numpy as np
import pytest

from gtfhsr.evaluate.experiment.real_pairs import largest_rectangle


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.8, 0.9, 1])
def test_the_largest_rectangle_against_trying_all(share):
    for mask in np.random.default_rng(0).random((5, 7, 9)) < share:
        spans = (itertools.combinations(range(size + 1), 2) for size in mask.shape)
        parts = (mask[slice(*down), slice(*across)] for down, across in itertools.product(*spans))
        found = mask[np.ix_(*largest_rectangle(mask))]
        assert found.all() and found.size == max(part.size * part.all() for part in parts)
