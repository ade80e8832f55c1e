import numpy as np
import pytest

from gtfhsr import InputError, psf, srf


@pytest.mark.parametrize(("number", "printed"), [(1, 4.4e13), (2, 2.9e5), (3, 1e3), (4, 40)])
def test_the_papers_kernels_have_the_printed_condition_numbers(number, printed):
    assert np.linalg.cond(psf.agk(number)) == pytest.approx(printed, rel=0.1)


def test_shapes_sums_and_directions():
    assert np.linalg.matrix_rank(psf.igk()) == 1
    np.testing.assert_allclose(psf.box((2, 3)), np.full((2, 3), 1 / 6))
    np.testing.assert_allclose(psf.motion(5)[:, 2], 0.2)
    np.testing.assert_allclose(psf.motion(5, 90), psf.motion(5).T)
    assert np.trace(psf.motion(9, 45)) > 0.6
    turned = psf.gaussian((3, 1), angle=90, size=41)
    assert turned.sum(0) @ np.arange(-20, 21) ** 2 == pytest.approx(9)
    np.testing.assert_allclose(psf.gaussian(1e-3, size=2), 0.25)


def test_responses_in_any_band_order():
    wavelengths = np.arange(400.0, 2500, 10)
    order = np.random.default_rng(0).permutation(len(wavelengths))
    landsat = srf.landsat(wavelengths)
    np.testing.assert_allclose(landsat @ wavelengths, [485, 560, 660, 830, 1650, 2215])
    np.testing.assert_array_equal(srf.landsat(wavelengths[order]), landsat[:, order])
    [gaussian] = srf.from_gaussians(wavelengths, [800], 100)
    assert gaussian[45] / gaussian[40] == pytest.approx(0.5)
    np.testing.assert_allclose(
        srf.from_curves(wavelengths, wavelengths[order], 1e-4 * gaussian[order])[0], gaussian, atol=1e-15
    )


def test_a_band_narrower_than_the_sampling_is_still_seen():
    np.testing.assert_array_equal(srf.from_edges([400, 450, 500], [(455, 465)]), [[0, 1, 0]])
    spike = srf.from_curves([400, 450, 500], [455, 460, 465], [0, 1, 0], fwhm=50)
    assert spike.argmax() == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: srf.landsat(np.linspace(0.4, 2.5, 100)), "misses the HSI's wavelengths"),
        (lambda: srf.from_gaussians([400, 500], [900], 20), "misses the HSI's wavelengths"),
        (lambda: srf.from_curves([400, 500], [1, 2, 3], [[1, 2]]), "samples"),
        (lambda: psf.agk(5), "1, 2, 3 or 4"),
        (lambda: psf.gaussian(0), "positive"),
        (lambda: psf.gaussian(1e6), "at most"),
        (lambda: psf.motion(0), "give 1 to"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call()
