"""The injection gains against literal refitting."""

import numpy as np
import pytest

from gtfhsr.methods.hypersharpen.gains import Folds, _fold_of_each_pixel


def test_held_out_gains_are_those_of_refitting_without_each_fold():
    rng = np.random.default_rng(0)
    features, targets, trusted = (
        rng.standard_normal((9, 11, 4)),
        rng.standard_normal((9, 11, 2)),
        rng.random((9, 11)) < 0.8,
    )
    gains, folds = (
        Folds(features, targets, trusted).explained([0.1, 30]),
        _fold_of_each_pixel(trusted),
    )
    x, y = features.reshape(-1, 4), targets.reshape(-1, 2)
    for (fold, n), gain in np.ndenumerate(gains):
        fit, held = (folds >= 0) & (folds != fold), folds == fold
        weights = np.linalg.solve(x[fit].T @ x[fit] + [0.1, 30][n] * np.eye(4), x[fit].T @ y[fit])
        assert gain == pytest.approx(np.sum(y[held] ** 2) - np.sum((y[held] - x[held] @ weights) ** 2))
