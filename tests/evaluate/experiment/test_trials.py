import re

import numpy as np
import pytest
from PIL import Image

from gtfhsr import metrics
from gtfhsr.evaluate.experiment.contenders import Contender, contender
from gtfhsr.evaluate.experiment.protocol import Protocol
from gtfhsr.evaluate.experiment.real_scale import spatial_distortion
from gtfhsr.evaluate.experiment.references import Reference
from gtfhsr.evaluate.experiment.trials import run_trial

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
    with pytest.raises(ValueError, match=re.escape(failure)):
        run_trial(Contender("mine", "", lambda _: output), problem, REFERENCE)


def test_rmse_is_on_the_papers_scale():
    problem = Protocol(("igk",), 4).problem(REFERENCE, "igk")
    trial = run_trial(Contender("mine", "", lambda _: REFERENCE.cube + 0.1), problem, REFERENCE)
    assert (trial.figures["psnr"], trial.figures["rmse"]) == pytest.approx((20, 25.5), rel=1e-5)


@pytest.mark.parametrize("ratio", [3, 4])
@pytest.mark.parametrize(("condition", "resampling"), [("box", Image.BOX), ("bicubic", Image.BICUBIC)])
def test_resizings_are_pillows(ratio, condition, resampling):
    hsi = Protocol((condition,), ratio).problem(REFERENCE, condition).hsi[..., 0]
    theirs = np.array(Image.fromarray(REFERENCE.cube[..., 0]).resize(hsi.shape, resampling))
    inner = np.s_[2:-2, 2:-2] if condition == "bicubic" else ...  # at the border Pillow does not mirror
    np.testing.assert_allclose(hsi[inner], theirs[inner], atol=1e-6)


def test_the_spatial_distortion_is_the_change_of_q_between_the_scales():
    def quality(a, b):
        squares = [[part for half in np.vsplit(image, 2) for part in np.hsplit(half, 2)] for image in (a, b)]
        return np.mean([metrics.uiqi(*pair, window=99) for pair in zip(*squares)])

    msi = synthetic.scene(64, 64, 8)[..., [0, 7]]
    cube = 0.8 * msi[..., ::-1] + np.random.default_rng(0).normal(0, 0.03, msi.shape)
    hsi, coarse = synthetic.block_means(cube, 4), synthetic.block_means(msi, 4)
    changes = [quality(cube[..., n], msi[..., 1 - n]) - quality(hsi[..., n], coarse[..., 1 - n]) for n in (0, 1)]
    assert spatial_distortion(cube, msi, hsi, coarse, (4, 4)) == pytest.approx(np.mean(np.abs(changes)))
