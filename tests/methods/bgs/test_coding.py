"""Where `bgs` applies Algorithm 2, what that gains, and what it reports."""

import pickle

import numpy as np
import pytest

import gtfhsr
from gtfhsr import BgsSettings
from gtfhsr.methods.bgs import fuse as bgs

import naive
from synthetic import psnr, responses, scene

PSF = gtfhsr.psf.gaussian(1.5)


def fusion(cube, snr, msi_bands=4):
    known = {"psf": PSF, "srf": responses(msi_bands, cube.shape[2]), "offset": 1}
    pair = gtfhsr.simulate(cube, ratio=4, hsi_snr=snr, msi_snr=snr, **known)
    return lambda callback=None, **settings: gtfhsr.fuse(
        *pair, settings=BgsSettings(**settings), callback=callback, **known
    )


def parcels(rows, cols, seed):
    """Uniform fields, whose core is sparse in blocks as the prior assumes."""
    return scene(rows // 4, cols // 4, 24, seed)[::4, ::4].repeat(16, 0).repeat(16, 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_coding_improves_a_noisy_estimate_of_a_sparse_scene(seed):
    cube = parcels(96, 96, seed)
    fuse = fusion(cube, 30)
    coded, estimate = fuse(), fuse(iterations=0)
    assert psnr(cube, coded.cube) > psnr(cube, estimate.cube) + 0.02
    assert (coded.coded_share, estimate.coded_share) == (1, 0)


@pytest.mark.parametrize("msi_bands", [1, 4])
def test_the_coding_changes_its_start_and_does_not_harm_it(msi_bands):
    cube = scene(96, 96, 24)
    fuse = fusion(cube, 35, msi_bands)
    coded, estimate = fuse().cube, fuse(iterations=0).cube
    assert np.linalg.norm(coded - estimate) > 1e-3 * np.linalg.norm(cube - estimate)
    assert psnr(cube, coded) > psnr(cube, estimate) - 0.02


def test_patches_gain_what_coding_the_whole_image_gains():
    cube = parcels(160, 96, 0)
    fuse = fusion(cube, 30)
    patched, whole, estimate = fuse(patch=128, sparsity=0.5), fuse(sparsity=0.5), fuse(iterations=0)
    assert patched.core is None and len(patched.history) > 20 and patched.coded_share == 1
    gains = [psnr(cube, result.cube) - psnr(cube, estimate.cube) for result in (patched, whole)]
    assert gains[1] > 0.05 and gains[0] > 0.5 * gains[1]


@pytest.mark.parametrize("settings", [{}, {"sparsity": 0.01}, {"sparsity": 1}, {"iterations": 30}])
def test_the_coding_changes_no_more_than_is_predicted(settings, monkeypatch):
    code, shares = bgs._Coding.from_estimate, []

    def measure(coding, *arguments):
        result = code(coding, *arguments)
        shares.append(np.sqrt(np.square(result[2]).sum(2).mean()) / coding.most_change())
        return result

    monkeypatch.setattr(bgs._Coding, "from_estimate", measure)
    fusion(scene(96, 96, 24), 35)(**settings)
    assert 0.02 < shares[0] < 1


def test_where_it_cannot_matter_one_patch_is_coded_and_the_result_is_whole():
    cube, seen = scene(272, 96, 24), []
    fuse = fusion(cube, None)
    result, estimate = fuse(seen.append, sparsity=0.01), fuse(iterations=0)
    assert tuple(seen) == result.history and len(seen) == 10
    assert np.mean((result.cube != estimate.cube).any(2)) == pytest.approx(result.coded_share, abs=0.03)
    assert 0 < result.coded_share < 0.5 and fuse(sparsity=10).coded_share == 1

    copy = pickle.loads(pickle.dumps(result))
    spectral = copy.factors[2]
    assert copy.core.shape == (272, 96, spectral.shape[1])
    np.testing.assert_allclose(naive.tucker(copy.core, *copy.factors), result.cube @ spectral @ spectral.T, atol=1e-9)
