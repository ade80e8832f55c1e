import numpy as np
import pytest

import gtfhsr
from gtfhsr.methods import coarse_bands
from gtfhsr.methods.guided import fuse
from gtfhsr.methods.guided.hinges import Hinges

from synthetic import block_means, psnr, responses, scene


@pytest.mark.parametrize("top", [1, 14, 29])
def test_a_strip_has_the_detail_that_the_whole_image_has_there(top):
    guide = scene(80, 60, 3).astype(np.float32)
    blur = gtfhsr.Degradation(gtfhsr.psf.gaussian((1.2, 0.7), angle=30), (80, 60), 2, 0.5, "reflect")
    hinges, trusted = Hinges(guide), np.random.default_rng(0).random(blur.coarse_shape) < 0.9
    whole = fuse._detail(hinges.degraded(blur), trusted)
    strip = slice(top, top + 10)
    np.testing.assert_allclose(fuse._detail_in_strip(hinges, blur, trusted, strip), whole[strip], atol=1e-4)


def test_strips_lie_where_there_is_something_to_learn():
    trusted = np.zeros((300, 200), bool)
    trusted[100:260] = True
    strips = fuse._strips(trusted, 8000)
    assert sum(trusted[strip].sum() for strip in strips) == 8000 and strips[0].start < 130 < 230 < strips[-1].stop
    assert not fuse._strips(trusted, 20_000)


def test_learning_from_strips_loses_little(monkeypatch):
    truth = (scene(400, 400) @ responses(6).T).astype(np.float32)
    msi = truth.copy()
    msi[..., 4:] = block_means(truth[..., 4:], 2).repeat(2, 0).repeat(2, 1)
    grids = np.array([[1, 0]] * 4 + [[2, 0.2]] * 2)
    from_strips = coarse_bands.sharpened(msi, grids)
    monkeypatch.setattr(coarse_bands, "_MOST_PIXELS", np.inf)
    from_all = coarse_bands.sharpened(msi, grids)

    scores = [psnr(truth[..., 4:], image[..., 4:]) for image in (msi, from_strips, from_all)]
    assert not np.array_equal(from_strips, from_all) and scores[0] + 3 < scores[2] < scores[1] + 0.15
