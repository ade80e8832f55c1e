import dataclasses

import numpy as np
import pytest

import gtfhsr
from gtfhsr import rivals
from gtfhsr.evaluate.baselines import cubic
from gtfhsr.methods.rivals.common.observations import Observations
from gtfhsr.ops.images.components import leading_axes

import synthetic

torch = pytest.importorskip("torch")
from gtfhsr.methods.rivals.networks import sure, tensors, zsl  # noqa: E402

CPU = torch.device("cpu")


def observed(side):
    """Two materials, so that the MSI fixes each spectrum, and one small network can learn how."""
    cube, srf = 0.9 * synthetic.scene(side, side, 8, materials=2), synthetic.responses(3, 8)
    blur = gtfhsr.Degradation(gtfhsr.psf.agk(4), (side, side), 2, (0.5, 1), "reflect")
    return cube, Observations(blur.forward(cube), cube @ srf.T, blur, srf)


def test_the_blur_is_the_librarys():
    cube, pair = observed(16)
    blur = tensors.TorchBlur(pair.blur, CPU)
    np.testing.assert_allclose(tensors.to_image(blur.forward(tensors.to_batch(cube, CPU))), pair.hsi, atol=1e-5)
    spread = tensors.to_image(blur.adjoint(tensors.to_batch(pair.hsi, CPU)))
    np.testing.assert_allclose(spread, pair.blur.adjoint(pair.hsi), atol=1e-5)


def test_zsl_lowers_its_loss_and_recovers_the_cube():
    cube, pair = observed(32)
    fit = zsl.ZslFit(pair, leading_axes(pair.hsi, 3)[1], (8, 8), 16, 0, CPU)
    losses = list(fit.train(30, 16, 5e-3))
    assert np.mean(losses[-10:]) < np.mean(losses[:10]) / 1.5
    assert synthetic.psnr(cube, fit.cube()) > synthetic.psnr(cube, cubic(pair.hsi, pair.blur)) + 3


@pytest.mark.parametrize("noise", [0, 0.003])
def test_sure_lowers_its_loss_and_recovers_the_cube(noise):
    cube, pair = observed(16)
    fit = sure.SureFit(dataclasses.replace(pair, noise=(noise, noise)), 12, 0.1, 0, CPU)
    losses = list(fit.train(80, 0.01))
    assert losses[-1] < losses[0] / 50
    assert synthetic.psnr(cube, fit.cube()) > synthetic.psnr(cube, cubic(pair.hsi, pair.blur)) + 3


def test_progress_the_device_and_pytorchs_own_state():
    _, pair = observed(16)
    known, steps, state = {"psf": pair.blur.psf, "srf": pair.srf, "offset": (0.5, 1)}, [], torch.get_rng_state()
    with torch.no_grad():
        settings = rivals.SureSettings(steps=3, channels=4)
        gtfhsr.fuse(pair.hsi, pair.msi, settings=settings, progress=lambda *step: steps.append(step), **known)
    assert {(1, 3), (2, 3), (3, 3)} <= set(steps)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(gtfhsr.InputError, match="device 'abacus'"):
        gtfhsr.fuse(pair.hsi, pair.msi, settings=rivals.ZslSettings(device="abacus"), **known)
