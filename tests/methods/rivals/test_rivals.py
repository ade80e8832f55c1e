"""What holds for every published method, through `fuse`."""

import dataclasses
import sys

import numpy as np
import pytest

import gtfhsr
from gtfhsr import rivals
from gtfhsr.evaluate.baselines import cubic
from gtfhsr.methods.registry import method_class
from gtfhsr.methods.rivals import RIVALS

import synthetic

TRUTH, SRF = synthetic.scene(48, 42, 24, materials=4), synthetic.responses(4, 24)
PSF = gtfhsr.psf.gaussian(1.3, size=7)
NETWORKS = {"zsl": {"epochs": 1, "channels": 8, "window": 9}, "sure": {"steps": 2, "channels": 8}}
QUICK = NETWORKS | {"ltmr": {"iterations": 20}, "fstrd": {"iterations": 4}, "lrta": {"iterations": 10}}
SOLVERS = [name for name in RIVALS if name not in NETWORKS]


def fused(name, hsi, msi, own=(), **known):
    if name in NETWORKS:
        pytest.importorskip("torch")
    return gtfhsr.fuse(hsi, msi, settings=method_class(name).Settings(**QUICK.get(name, {}) | dict(own)), **known).cube


def pair(offset=1, boundary="reflect", truth=TRUTH, ratio=3, srf=SRF):
    known = {"psf": PSF, "srf": srf, "offset": offset, "boundary": boundary}
    return (*gtfhsr.simulate(truth, ratio=ratio, **known), known)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("offset", "boundary"), [(0, "periodic"), ((1.4, 2), "reflect"), ((2, 0.5), "zero")])
def test_it_beats_interpolation_at_any_offset_and_border(name, offset, boundary):
    hsi, msi, known = pair(offset, boundary)
    # GSA and the pyramids interpolate the HSI as it is, dark rim and all.
    inner = np.s_[6:-6, 6:-6] if boundary == "zero" and not method_class(name).needs.srf else ...
    plain = cubic(hsi, gtfhsr.Degradation(PSF, msi.shape[:2], 3, offset, boundary))
    cube = fused(name, hsi, msi, **known)
    assert synthetic.psnr(TRUTH[inner], cube[inner]) > synthetic.psnr(TRUTH[inner], plain[inner]) + 6


@pytest.mark.parametrize("name", RIVALS)
def test_it_is_repeatable_in_any_unit_and_leaves_its_inputs(name):
    hsi, msi, known = pair(truth=TRUTH[:24, :18], ratio=(3, 2))
    hsi.flags.writeable = msi.flags.writeable = False
    cube = fused(name, hsi, msi, **known)
    np.testing.assert_array_equal(fused(name, hsi, msi, **known), cube)
    if "stereo" not in name:  # rounding alone sends its Gauss-Newton steps elsewhere
        assert synthetic.psnr(cube, fused(name, 1e4 * hsi, 1e4 * msi, **known) / 1e4 + 1e-12) > 55
    if hasattr(method_class(name).Settings, "seed"):
        assert not np.array_equal(
            fused(name, hsi, msi, {"seed": 5, **({"groups": 4} if name == "ltmr" else {})}, **known), cube
        )


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.filterwarnings("ignore::gtfhsr.FusionWarning")
def test_degenerate_pairs_give_a_finite_cube(name):
    truth = TRUTH[:24, :24].copy()
    truth[..., 3], truth[9:15, 6:18] = 0, 1e-6
    two_spectra = TRUTH[:24, :24, 9:10] * np.where(truth[..., :1] > truth[..., 0].mean(), TRUTH[0, 0], TRUTH[9, 9])
    for cube, srf in (truth, SRF[:1]), (two_spectra, SRF[[0, 0, 2]]), (truth[..., :2], np.ones((1, 2)) / 2):
        hsi, msi, known = pair(truth=cube, srf=srf)
        assert abs(fused(name, hsi.astype(np.float32), msi, **known)).max() < 100
    assert np.isfinite(fused(name, hsi, np.ones_like(msi), **known)).all()


@pytest.mark.parametrize("name", ["fuse", "cstf", "glp-hs"])
def test_a_blind_pair_in_other_units_gets_the_calibration(name):
    hsi, msi, known = pair()
    told = synthetic.psnr(TRUTH, fused(name, hsi, msi, **known))
    assert synthetic.psnr(TRUTH, fused(name, hsi, 900 * msi + 50)) > told - 3


def test_separable_methods_fall_away_under_a_slanted_blur_and_others_hold():
    def loss(name):
        scores = []
        for psf in gtfhsr.psf.igk(), gtfhsr.psf.agk(4):
            known = {"psf": psf, "srf": SRF, "offset": 0, "boundary": "periodic"}
            scores.append(synthetic.psnr(TRUTH, fused(name, *gtfhsr.simulate(TRUTH, ratio=3, **known), **known)))
        return scores[0] - scores[1]

    assert min(loss("cstf"), loss("stereo")) > 3 > loss("fuse")


@pytest.mark.parametrize(
    ("name", "shape", "ratio", "message"),
    [("ltmr", (6, 6), 2, "patches"), ("stereo", (32, 32), 8, "rank"), ("zsl", (28, 28), 4, "8 × 8")],
)
def test_too_small_a_scene_is_refused(name, shape, ratio, message):
    hsi, msi, known = pair(truth=TRUTH[: shape[0], : shape[1]], ratio=ratio)
    with pytest.raises(gtfhsr.InputError, match=message):
        gtfhsr.fuse(hsi, msi, method=name, **known)


def test_a_network_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"networks|pytorch"):
        gtfhsr.fuse(*pair()[:2], method="sure")


@pytest.mark.parametrize("name", RIVALS)
def test_settings_are_exported_documented_and_checked(name):
    method = method_class(name)
    assert getattr(rivals, method.Settings.__name__) is method.Settings
    assert method.bibtex.isascii() and method.bibtex.count("{") == method.bibtex.count("}") > 5
    documented = "".join(kind.__doc__ for kind in method.Settings.__mro__)
    for field in dataclasses.fields(method.Settings):
        assert field.name in documented
        for wrong in (-1, np.nan, "1") if field.name != "device" else ():
            with pytest.raises(gtfhsr.InputError, match=field.name):
                method.Settings(**{field.name: wrong})
