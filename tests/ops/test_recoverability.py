import dataclasses

import numpy as np
import pytest

import gtfhsr

import naive


def tucker_case(ranks):
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal(shape))[0] for shape in zip((48, 48, 10), ranks)]
    psf = rng.random((4, 2)) ** 3 @ rng.random((2, 4)) ** 3
    return rng.standard_normal(ranks), factors, gtfhsr.Degradation(psf, (48, 48), 2, 0, "periodic"), rng.random((2, 10))


def test_a_cube_that_meets_the_conditions_is_recovered_but_not_by_the_separable_model():
    core, factors, blur, srf = tucker_case((3, 3, 4))
    check = gtfhsr.check_recoverability(core, factors, blur, srf)
    assert (check.holds, check.kronecker_rank) == (True, 2)
    cube = naive.tucker(core, *factors)
    exact = gtfhsr.PaperSettings(
        spatial_ranks=(3, 3), spectral_rank=4, sparsity=0, growth=1, balanced=True, iterations=3000, tolerance=1e-15
    )
    errors = []
    for settings in exact, dataclasses.replace(exact, kronecker_rank=1):
        pair = blur.forward(cube), cube @ srf.T
        result = gtfhsr.fuse(*pair, psf=blur.psf, srf=srf, offset=0, boundary="periodic", settings=settings)
        errors.append(np.linalg.norm(result.cube - cube) / np.linalg.norm(cube))
    assert errors[0] < 1e-10
    assert errors[1] > 1e-2


@pytest.mark.parametrize(
    ("ranks", "failing"),
    [
        ((13, 12, 4), ["rank [P1·U1 of all terms] = L1·kr"]),
        ((2, 5, 4), ["rank Y[2] = L2"]),
        ((5, 1, 4), ["L1 ≤ L2·C", "rank Y[1] = L1"]),
    ],
)
def test_the_check_names_the_conditions_that_fail(ranks, failing):
    check = gtfhsr.check_recoverability(*tucker_case(ranks))
    assert [name for name, holds in check.conditions.items() if not holds] == failing
    assert not check.holds
