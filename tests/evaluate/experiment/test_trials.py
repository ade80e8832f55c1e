import numpy as np
import pytest

from gtfhsr.evaluate.experiment.contenders import Contender, contender
from gtfhsr.evaluate.experiment.protocol import Protocol
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.experiment.trials import attempt, run_trial

import synthetic

REFERENCE = Reference("scene", synthetic.scene(48, 48).astype(np.float32), None, synthetic.responses())


def psnr(method, condition, reference=REFERENCE):
    problem = Protocol((condition,), 4).problem(reference, condition)
    return run_trial(contender(method), problem, reference).figures["psnr"]


def test_the_separable_model_falls_away_and_the_generalized_one_holds():
    separable, generalized = (psnr(method, "igk") - psnr(method, "agk4") for method in ("separable", "paper"))
    assert generalized < 1
    assert separable > generalized + 2


def test_cubic_interpolation_is_aligned_with_the_protocol():
    i, j = np.mgrid[:96, :64]
    waves = np.sin(2 * np.pi * i / 96) + np.cos(2 * np.pi * j / 64)
    cube = np.float32((3 + waves[..., None]) / 5 * np.ones(40))
    assert psnr("cubic", "agk4", Reference("waves", cube, None, REFERENCE.srf)) > 45  # half a pixel off: 41


def test_blind_methods_are_told_nothing_and_noise_follows_the_seed():
    first, again, other = (
        Protocol(("blind",), 4, (30, 40), seed).problem(REFERENCE, "blind-agk4") for seed in (1, 1, 2)
    )
    assert first.psf is first.srf is None
    np.testing.assert_array_equal(first.hsi, again.hsi)
    assert not np.array_equal(first.hsi, other.hsi)


@pytest.mark.parametrize(
    ("output", "failure"),
    [
        (None, "shape ()"),
        (np.ones((40, 48, 48)), "shape (40, 48, 48)"),
        (REFERENCE.cube * np.nan, "not finite"),
    ],
)
def test_an_unusable_cube_is_a_failure(output, failure):
    problem = Protocol(("igk",), 4).problem(REFERENCE, "igk")
    row, trial = attempt(Contender("mine", "", lambda _: output), problem, REFERENCE, "igk")
    assert trial is None
    assert failure in row.failure


def test_rmse_is_on_the_papers_scale():
    problem = Protocol(("igk",), 4).problem(REFERENCE, "igk")
    trial = run_trial(Contender("mine", "", lambda _: REFERENCE.cube + 0.1), problem, REFERENCE)
    assert (trial.figures["psnr"], trial.figures["rmse"]) == pytest.approx((20, 25.5), rel=1e-5)
