"""`fuse` on arrays: ordinary input, bad input, and what the result holds."""

import numpy as np
import pytest
from scipy import sparse
from scipy.ndimage import zoom
from scipy.stats import spearmanr

import gtfhsr
from gtfhsr import FusionWarning, InputError, fuse

import naive
from synthetic import box_pair, psnr, responses, scene

every_method = pytest.mark.parametrize("method", ["bgs", "guided", "paper"])
AGK = gtfhsr.psf.agk(4)


def known_case(shape=(48, 40), bands=40, ratio=4, msi_bands=4, boundary="reflect", offset=1):
    cube, srf = scene(*shape, bands), responses(msi_bands, bands)
    known = {"psf": AGK, "srf": srf, "offset": offset, "boundary": boundary}
    return cube, *gtfhsr.simulate(cube, ratio=ratio, **known), known


def interpolated(hsi, cube):
    return zoom(hsi, np.divide(cube.shape, hsi.shape), order=1, mode="nearest", grid_mode=True)


@every_method
@pytest.mark.parametrize(
    "case",
    [
        {"shape": (93, 57), "ratio": 3},
        {"shape": (12, 12)},
        {"msi_bands": 1},
        {"bands": 5, "msi_bands": 2},
        {"ratio": (4, 2), "offset": (1.5, 0.25)},
        {"boundary": "zero"},
        {"boundary": "periodic"},
    ],
    ids=str,
)
def test_ordinary_shapes_beat_interpolation_and_explain_the_hsi(method, case):
    cube, hsi, msi, known = known_case(**case)
    result = fuse(hsi, msi.squeeze(), method=method, **known)
    assert psnr(cube, result.cube) > psnr(cube, interpolated(hsi, cube)) + 1
    seen = gtfhsr.simulate(result.cube, ratio=case.get("ratio", 4), **known)
    assert np.linalg.norm(seen[0] - hsi) < 0.02 * np.linalg.norm(hsi)
    assert np.linalg.norm(seen[1] - msi) < 0.02 * np.linalg.norm(msi)


def test_the_methods_rank_as_the_manual_says():
    cube, hsi, msi, known = known_case((96, 96))
    paper, bgs, guided = (psnr(cube, fuse(hsi, msi, method=m, **known).cube) for m in ("paper", "bgs", "guided"))
    assert paper < bgs < guided - 0.5
    assert psnr(cube, fuse(hsi, msi, settings=gtfhsr.BgsSettings(kronecker_rank=1), **known).cube) < bgs - 0.5


@pytest.mark.parametrize("dtype", ["u2", ">i2", "i8", "f2", ">f4", ">f8", "g"])
def test_any_real_type_order_and_read_only_arrays(dtype):
    _, hsi, msi, known = known_case()
    clean = [np.round(1000 * image) for image in (hsi, msi)]
    given = [np.asfortranarray(image.astype(dtype)) for image in clean]
    for image in given:
        image.flags.writeable = False
    cube = fuse(*given, **known).cube
    assert cube.dtype == (np.float64 if dtype in (">f8", "g") else np.float32)
    np.testing.assert_allclose(cube, fuse(*clean, **known).cube, atol=0.5)


@every_method
@pytest.mark.parametrize("blind", [False, True])
def test_scaling_repeating_and_threads_change_nothing_nor_the_inputs(method, blind):
    _, hsi, msi, known = known_case((64, 64))
    options, before = {"method": method, **({} if blind else known)}, (hsi.copy(), msi.copy())
    cube = fuse(hsi, msi, **options).cube
    np.testing.assert_array_equal(fuse(hsi, msi, threads=1, **options).cube, cube)
    for factor in 1e4, 1e-6:
        np.testing.assert_allclose(fuse(factor * hsi, factor * msi, **options).cube / factor, cube, atol=1e-6)
    assert np.array_equal(hsi, before[0]) and np.array_equal(msi, before[1])


@pytest.mark.parametrize("method", ["bgs", "guided"])
@pytest.mark.parametrize("factor", [1, 1e4, 1e-6, 1e-20, 1e20])
def test_float32_is_enough_in_any_units(method, factor):
    cube, hsi, msi, _ = known_case((64, 64))
    single = fuse(np.float32(factor * hsi), np.float32(factor * msi), method=method).cube / factor
    assert psnr(cube, single) == pytest.approx(psnr(cube, fuse(hsi, msi, method=method).cube), abs=0.02)


@every_method
@pytest.mark.parametrize("value", [0, 0.3, -7])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("known", [{}, {"psf": AGK, "srf": responses(3, 20), "offset": 0}], ids=["blind", "known"])
def test_a_constant_pair_gives_a_constant_cube(method, value, dtype, known):
    cube = fuse(np.full((8, 8, 20), value, dtype), np.full((32, 32, 3), value, dtype), method=method, **known).cube
    np.testing.assert_allclose(cube, value, rtol=1e-5)


def test_too_few_pixels_to_calibrate_are_said_so():
    hsi, msi = box_pair(scene(12, 12))
    with pytest.warns(FusionWarning, match="too few to estimate"):
        assert np.isfinite(fuse(hsi, msi).cube).all()


def test_the_callback_sees_every_iteration_and_can_stop():
    _, hsi, msi, known = known_case()
    seen = []
    result = fuse(hsi, msi, method="paper", callback=seen.append, **known)
    assert tuple(seen) == result.history
    assert seen[-1].change < 1e-5 and seen[-1].msi_residual < 1e-3 * seen[0].msi_residual
    assert [row.number for row in fuse(hsi, msi, callback=lambda row: row.number == 3, **known).history] == [1, 2, 3]


def test_core_and_factors_are_the_cubes_leading_components():
    _, hsi, msi, known = known_case()
    result = fuse(hsi, msi, **known)
    u3 = result.factors[2]
    np.testing.assert_allclose(naive.tucker(result.core, *result.factors), result.cube @ u3 @ u3.T, atol=1e-10)


@every_method
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_a_users_own_d(method, form):
    cube, hsi, msi, known = known_case((32, 24), boundary="periodic", offset=0)
    own = fuse(hsi, msi, degradation=form(naive.matrix_d(AGK, (32, 24), (4, 4))), srf=known["srf"], method=method)
    assert own.psf is None
    assert psnr(cube, own.cube) == pytest.approx(psnr(cube, fuse(hsi, msi, method=method, **known).cube), abs=0.7)


@pytest.mark.parametrize("shape", [(48, 40), (47, 38)])
def test_a_degradation_stands_for_its_psf_offset_and_border(shape):
    cube, srf = scene(*shape), responses()
    blur = gtfhsr.Degradation(AGK, shape, 4, offset=(1, 0.5), boundary="zero")
    result = fuse(blur.forward(cube), cube @ srf.T, degradation=blur, srf=srf)
    assert (result.offset, result.calibration.boundary) == ((1, 0.5), "zero") and psnr(cube, result.cube) > 33
    np.testing.assert_allclose(result.psf, AGK)
    with pytest.raises(InputError, match="Make one for these images"):
        fuse(blur.forward(cube)[1:], cube @ srf.T, degradation=blur)


def test_larger_uncertainty_goes_with_larger_error():
    cube, hsi, msi, known = known_case((160, 96))
    result = fuse(hsi, msi, settings=gtfhsr.GuidedSettings(uncertainty=True), **known)
    np.testing.assert_array_equal(result.cube, fuse(hsi, msi, method="guided", **known).cube)
    errors = np.sqrt(np.mean((result.cube - cube) ** 2, 2)).ravel()
    assert spearmanr(errors, result.uncertainty.ravel())[0] > 0.25
    fifths = [part.mean() for part in np.array_split(errors[np.argsort(result.uncertainty.ravel())], 5)]
    assert fifths == sorted(fifths)
    assert 1 / 3 < errors.mean() / result.uncertainty.mean() < 3


HSI, MSI = np.ones((8, 8, 20)), np.ones((32, 32, 3))


@pytest.mark.parametrize(
    ("hsi", "msi", "options", "words"),
    [
        (MSI, HSI, {}, "swapped"),
        (MSI[..., 0], HSI, {}, "swapped"),
        (HSI.T, MSI.T, {}, "bands first"),
        (HSI, MSI.T, {}, "bands first"),
        (HSI.T, MSI, {}, "bands first"),
        (HSI, MSI[:30], {}, "no whole ratio.*Crop"),
        (HSI, MSI[:8, :8], {}, "no whole ratio"),
        (HSI[None], MSI, {}, "rows, cols, bands"),
        (HSI[:0], MSI, {}, "empty"),
        (HSI * 1j, MSI, {}, "real numbers"),
        ("hsi.tif", MSI, {}, "fuse_files"),
        (HSI * np.inf, MSI, {}, "infinite.*NaN"),
        (HSI, MSI * np.nan, {}, "all NaN"),
        (HSI, MSI, {"srf": np.ones((20, 3))}, "Transpose"),
        (HSI, MSI, {"srf": np.zeros((3, 20))}, "all zero"),
        (HSI, MSI, {"psf": np.zeros((3, 3))}, "sum is zero"),
        (HSI, MSI, {"psf": [[1, np.nan]]}, "NaN or infinite"),
        (HSI, MSI, {"offset": np.nan}, "finite"),
        (HSI, MSI, {"offset": 500}, "beside the MSI"),
        (HSI, MSI, {"boundary": "wrap"}, "reflect, periodic, zero"),
        (HSI, MSI, {"method": "best"}, "bgs, paper, guided"),
        (HSI, MSI, {"method": "paper", "settings": gtfhsr.BgsSettings()}, "PaperSettings"),
        (HSI, MSI, {"settings": gtfhsr.BgsSettings(spatial_ranks=(99, 9))}, "Lower"),
        (HSI, MSI, {"threads": 0}, "at least 1"),
        (HSI, MSI, {"degradation": np.ones((64, 1024))}, r"\(1024, 64\)"),
        (HSI, MSI, {"degradation": np.ones((1024, 64)), "psf": AGK}, "Leave out"),
        (HSI[:1, :1], np.ones((100, 100, 3)), {}, "limit is 64"),
        (
            np.broadcast_to(1.0, (10**5, 10**5, 200)),
            np.broadcast_to(1.0, (10**6, 10**6, 3)),
            {},
            r"needs about \d.* GB",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_cause_and_the_remedy(hsi, msi, options, words):
    with pytest.raises(InputError, match=words):
        fuse(hsi, msi, **options)


@pytest.mark.parametrize("change", [{"block": (8, 8)}, {"iterations": 2.5}, {"growth": 0.5}, {"gamma": float("nan")}])
def test_bad_settings(change):
    with pytest.raises(InputError, match=next(iter(change))):
        gtfhsr.BgsSettings(**change)
