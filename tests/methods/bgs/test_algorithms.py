"""The two algorithms against their literal transcriptions."""

import dataclasses

import numpy as np
import pytest

import gtfhsr
from gtfhsr.methods.bgs import atoms
from gtfhsr.methods.bgs.coding import AdmmSolver
from gtfhsr.methods.bgs.patches import patches

import naive
import synthetic


def problem(psf, boundary="periodic", shape=(20, 16), ranks=(20, 16, 5)):
    cube, srf = synthetic.scene(*shape, 12), synthetic.responses(3, 12)
    blur = gtfhsr.Degradation(psf, shape, (4, 2), 1, boundary)
    hsi, msi = blur.forward(cube), cube @ srf.T
    return hsi, msi, blur, srf, [naive.leading(image, mode, ranks[mode]) for mode, image in enumerate((msi, msi, hsi))]


@pytest.mark.parametrize(
    ("psf", "boundary", "ranks", "changes"),
    [
        (gtfhsr.psf.igk(), "periodic", (20, 16, 5), {}),
        (gtfhsr.psf.agk(4), "periodic", (20, 16, 5), {}),
        (gtfhsr.psf.agk(4), "reflect", (14, 6, 4), {"tau": None, "block": (3, 5, 2), "gamma": 0.3}),
        (gtfhsr.psf.motion(5, 30), "zero", (20, 16, 5), {"balanced": True}),
    ],
)
def test_the_thin_solver_has_the_papers_iterates(psf, boundary, ranks, changes):
    hsi, msi, blur, srf, (u1, u2, u3) = problem(psf, boundary, ranks=ranks)
    settings = gtfhsr.PaperSettings(iterations=30, tolerance=0, sparsity=4, growth=1.3, **changes)
    start = np.random.default_rng(0).standard_normal(ranks) * 0.25 * settings.balanced
    weights = (10 / np.linalg.norm(psf), 100 / np.linalg.norm(srf @ u3, 2)) if settings.balanced else (1, 1)
    literal = {"lam": 0.2, "nu": 1.3, "block": settings.block, "tau": settings.tau, "gamma": settings.gamma}
    expected = naive.bgs_coding(
        hsi, msi, blur.kronecker_terms(), srf, (u1, u2, u3), 30, start=start, weights=weights, **literal
    )
    planes = (array.transpose(2, 0, 1) for array in (hsi @ u3, naive.tucker(msi, u1.T, u2.T), start))
    solver, densities = AdmmSolver(*planes, blur, [u1, u2], srf @ u3, settings), []
    for iteration, core in zip(solver.iterate(), expected, strict=True):
        np.testing.assert_allclose(solver.core.transpose(1, 2, 0), core, rtol=0, atol=1e-8)
        densities.append(iteration.density)
    assert any(0 < density < 1 for density in densities)


def test_method_paper_is_the_literal_algorithm_at_the_authors_settings():
    hsi, msi, blur, srf, factors = problem(gtfhsr.psf.agk(4), ranks=(20, 16, 12))
    hsi, msi = hsi / msi.max(), msi / msi.max()
    peak = max(hsi.max(), 1)
    settings = gtfhsr.PaperSettings(iterations=130, tolerance=0)
    result = gtfhsr.fuse(hsi, msi, psf=blur.psf, srf=srf, offset=1, boundary="periodic", settings=settings)
    core = naive.bgs_coding(hsi / peak, msi / peak, blur.kronecker_terms(), srf, factors, 130, lam=1e4)[-1]
    np.testing.assert_allclose(result.cube, peak * naive.tucker(core, *factors), rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.cube, naive.tucker(result.core, *result.factors), atol=1e-12)


def test_atom_learning_has_the_papers_iterates(monkeypatch):
    hsi, _, blur, _, (known, _, _) = problem(gtfhsr.psf.motion(3, 40), ranks=(3, 3, 3))
    monkeypatch.setattr(atoms, "MOST_ITERATIONS", 6)
    x, ps = naive.unfold(hsi, 0), [p1 for p1, _ in blur.kronecker_terms()]
    first_codes = np.random.default_rng(0).random((len(ps) * 5, x.shape[1]))
    expected = naive.learn_atoms(x, ps, known, 2, first_codes, 6, mu=0.05)
    np.testing.assert_allclose(atoms.learn_atoms(x, known, 2, blur, 0, 0.05), expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("psf", [gtfhsr.psf.gaussian(1), gtfhsr.psf.agk(4)])
def test_learned_atoms_lower_the_hsis_misfit(psf):
    cube, srf = synthetic.scene(32, 32, 20), synthetic.responses(1, 20)
    blur = gtfhsr.Degradation(psf, (32, 32), 2, 0, "periodic")
    hsi, misfits = blur.forward(cube), []
    svd_only = gtfhsr.PaperSettings(spatial_ranks=(6, 6))
    for settings in svd_only, dataclasses.replace(svd_only, spatial_ranks=(9, 9), learned_share=1 / 3):
        result = gtfhsr.fuse(hsi, cube @ srf.T, psf=psf, srf=srf, offset=0, boundary="periodic", settings=settings)
        misfits.append(np.linalg.norm(blur.forward(result.cube) - hsi))
        np.testing.assert_allclose(result.factors[0].T @ result.factors[0], np.eye(len(result.core)), atol=1e-12)
    assert misfits[1] < 0.9 * misfits[0]


def test_the_printed_settings_run():
    cube, srf, psf = synthetic.scene(32, 32, 20), synthetic.responses(4, 20), gtfhsr.psf.igk()
    pair = gtfhsr.simulate(cube, psf, srf, 4, boundary="periodic")
    result = gtfhsr.fuse(
        *pair, psf=psf, srf=srf, offset=0, boundary="periodic", settings=gtfhsr.PaperSettings.printed()
    )
    assert synthetic.psnr(cube, result.cube) > 28


@pytest.mark.parametrize(("shape", "offset"), [((99, 200), 0), ((130, 67), -9), ((300, 64), 11.5)])
@pytest.mark.parametrize(("side", "overlap"), [((20, 16), (4, 4)), ((8, 8), (1, 2))])
def test_patch_weights_sum_to_one(shape, offset, side, overlap):
    total = np.zeros((*shape, 1))
    for patch in patches(gtfhsr.Degradation([[1]], shape, 3, offset), side, overlap):
        total[patch.fine] += patch.weighted(np.ones_like(total[patch.fine]))
    np.testing.assert_allclose(total, 1)
