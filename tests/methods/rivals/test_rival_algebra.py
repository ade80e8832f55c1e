"""The fast paths against literal ones, and the methods that have no reference score against their own models."""

import itertools

import numpy as np
import pytest

import gtfhsr
from gtfhsr.methods.rivals import cstf, fstrd, lrta, ltmr
from gtfhsr.methods.rivals.common import interpolation, polyadic, solvers
from gtfhsr.methods.rivals.common.observations import Observations
from gtfhsr.methods.rivals.common.rival import estimate_peak
from gtfhsr.methods.rivals.common.vca import Vca

import synthetic


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def observed(cube, srf, ratio=2, psf=None):
    blur = gtfhsr.Degradation(gtfhsr.psf.gaussian(0.9, size=5) if psf is None else psf, cube.shape[:2], ratio, 0.5)
    return Observations(blur.forward(cube), cube @ srf.T, blur, srf)


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "zero"])
@pytest.mark.parametrize("shape", [(12, 9), (13, 10)])
def test_the_sylvester_solution_solves_its_equation(rng, boundary, shape):
    blur = gtfhsr.Degradation(rng.random((5, 4)), shape, 3, (0.3, 1), boundary)
    response, fine, coarse = rng.random((2, 4)), rng.random((*shape, 4)), rng.random((*blur.coarse_shape, 4))
    spectral = response.T @ response + 1e-3 * np.eye(4)
    found = solvers.SubspaceSylvester(blur, spectral, coarse).solve(fine)
    np.testing.assert_allclose(found @ spectral + blur.adjoint(blur.forward(found) - coarse), fine, atol=1e-4)


@pytest.mark.parametrize("enlarge", [interpolation.bicubic, interpolation.windowed_sinc])
@pytest.mark.parametrize(("ratio", "offset"), [(4, 0), (4, 1.5), (24, 7.2)])
def test_enlargements_are_aligned_with_the_offset(enlarge, ratio, offset):
    blur = gtfhsr.Degradation([[1]], (16 * ratio, 2 * ratio), ratio, offset, "periodic")
    wave = np.sin(2 * np.pi * np.arange(16 * ratio) / (16 * ratio))[:, None, None] * np.ones((2 * ratio, 1))
    np.testing.assert_allclose(enlarge(blur.forward(wave), blur), wave, atol=0.015)


@pytest.mark.parametrize("noisy", [False, True])
def test_vca_finds_the_pure_pixels(rng, noisy):
    endmembers, shares = rng.random((5, 20)), rng.dirichlet(np.ones(5), 100)
    shares[10:15] = np.eye(5)
    found = Vca((shares @ endmembers).reshape(10, 10, 20), 5, noisy).draw(rng).T
    np.testing.assert_allclose(found[np.argsort(found[:, 0])], endmembers[np.argsort(endmembers[:, 0])], atol=1e-8)


def test_the_peak_is_a_filled_range_or_else_the_cubes_maximum():
    for scale, expected in (1, 1), (0.7, 1), (8000, 10000), (255, 255), (0.2, 0.2):
        pair = observed(scale * synthetic.scene(32, 32), synthetic.responses())
        assert estimate_peak(pair.hsi, pair.msi, pair.srf, pair.blur) == pytest.approx(expected, rel=0.05)


def test_ltmr_shrinks_the_singular_values_of_each_fourier_slice(rng):
    image, weight = rng.standard_normal((14, 16, 3)), 80
    groups = ltmr.PatchGroups(rng.random((14, 16, 2)), 3, rng)
    assert groups.members[:8, 0].tolist() == (groups.members[0, 0] + np.r_[16 * np.arange(7), 1]).tolist()
    total, counts = np.zeros((14 * 16, 3)), np.zeros((14 * 16, 1))
    for group in groups.groups:
        members = groups.members[:, group]
        left, values, right = np.linalg.svd(np.fft.fft(image.reshape(-1, 3)[members], axis=0), full_matrices=False)
        shrunk = np.where(values**2 > 4 * weight, (values + np.sqrt(abs(values**2 - 4 * weight))) / 2, 0)
        assert shrunk.any() and not shrunk.all()
        np.add.at(total, members, np.fft.ifft(left * shrunk[:, None] @ right, axis=0).real)
        np.add.at(counts, members, 1)
    np.testing.assert_allclose(groups.shrink(image, weight), (total / counts).reshape(image.shape), atol=1e-4)


def test_cstfs_prox_is_the_ridge_solution(rng):
    factors = [rng.standard_normal(shape) for shape in ((2, 4), (6, 3), (3, 5))]
    image, start = rng.random((2, 6, 3)), rng.random((4, 3, 5)).astype(np.float32)
    matrix = np.kron(np.kron(*factors[:2]), factors[2])
    expected = np.linalg.solve(matrix.T @ matrix + 0.01 * np.eye(60), matrix.T @ image.ravel() + 0.01 * start.ravel())
    np.testing.assert_allclose((start + cstf._TuckerProx(image, factors).step(start)).ravel(), expected, atol=1e-4)


def test_gauss_newton_decomposes_a_tensor_of_low_rank(rng):
    tensor = np.einsum("if,jf,kf->ijk", *(rng.standard_normal((size, 3)) for size in (9, 8, 5)))
    found = polyadic.gauss_newton(tensor, [rng.standard_normal((size, 3)) for size in tensor.shape], 30)
    np.testing.assert_allclose(np.einsum("if,jf,kf->ijk", *found), tensor, atol=1e-6)


def test_fstrd_lowers_its_objective_and_recovers_a_smooth_ring(rng):
    cores = [rng.random((steps, *ranks)).repeat(4, 0) for steps, ranks in ((8, (2, 3)), (7, (3, 2)), (5, (2, 2)))]
    cube = np.einsum("iab,jbc,kca->ijk", *cores) / 4
    pair, settings = observed(cube, synthetic.responses(3, 20)), fstrd.FstrdSettings(spectral_rank=2, spatial_rank=6)
    ring, costs = fstrd.CoupledRing(pair, settings), []
    for mode in itertools.islice(itertools.cycle(range(3)), 300):
        found = ring.cube().dense()
        misfits = np.sum((pair.blur.forward(found) - pair.hsi) ** 2), np.sum((found @ pair.srf.T - pair.msi) ** 2)
        roughness = sum(
            np.log1p(abs(np.diff(core, axis=0)) / 1e-3).sum() for core in ring.cores
        )  # what reweighting minimises
        costs.append((misfits[0] + settings.msi_weight * misfits[1]) / 2 + settings.smoothness * roughness)
        ring.update(mode)
    assert (np.diff(costs[:30]) < 0).all() and costs[-1] < costs[0] / 20
    assert synthetic.psnr(cube, found) > 50


@pytest.mark.parametrize("seed", range(4))
def test_lrta_lowers_its_objective_and_recovers_a_cube_of_low_rank(seed):
    """The convex model's minimum lies near the true cube, and below it."""
    rng = np.random.default_rng(seed)
    cube = gtfhsr.ops.tucker_product(rng.random((3, 3, 2)) / 3, [rng.random(n) for n in ((24, 3), (20, 3), (16, 2))])
    pair, weights = observed(cube, synthetic.responses(4, 16)), np.sqrt(cube.shape) * (1, 1, 100)
    found = [lrta.Lrta(lrta.LrtaSettings(iterations=n)).fuse(pair).dense() for n in (0, 5, 40)]
    costs = [weights @ [np.linalg.norm(solvers.unfold(x, mode), "nuc") for mode in range(3)] for x in (*found, cube)]
    assert costs[0] > costs[1] > costs[2] <= costs[3]
    for x in found:
        np.testing.assert_allclose(pair.blur.forward(x), pair.hsi, atol=1e-5)
        np.testing.assert_allclose(x @ pair.srf.T, pair.msi, atol=1e-5)
    assert synthetic.psnr(cube, found[2]) > synthetic.psnr(cube, found[0]) + 6
