import numpy as np
import pytest

import gtfhsr

import naive
from synthetic import responses, scene


def test_the_pair_is_the_model_plus_seeded_noise():
    cube, psf, srf = scene(48, 48), gtfhsr.psf.agk(2), responses()
    clean = gtfhsr.simulate(cube, psf, srf, 4, offset=1)
    np.testing.assert_allclose(clean[0], naive.degrade(cube, psf, (4, 4), (1, 1), "reflect"))
    np.testing.assert_allclose(clean[1], cube @ srf.T)
    noisy, same, other = (
        gtfhsr.simulate(cube, psf, srf, 4, offset=1, hsi_snr=30, msi_snr=20, seed=n) for n in (1, 1, 2)
    )
    for n, snr in enumerate((30, 20)):
        assert 10 * np.log10(np.mean(clean[n] ** 2) / np.var(noisy[n] - clean[n])) == pytest.approx(snr, abs=0.3)
        assert np.array_equal(noisy[n], same[n]) and not np.array_equal(noisy[n], other[n])


def test_a_size_that_the_ratio_does_not_divide_is_refused():
    with pytest.raises(gtfhsr.InputError, match="multiples"):
        gtfhsr.simulate(scene(48, 48), [[1]], responses(), 5)
