import numpy as np
import pytest

from gtfhsr import InputError
from gtfhsr.evaluate.experiment.preparation import Preparation
from gtfhsr.evaluate.experiment.references import load_references
from gtfhsr.io.raster import Bands

import synthetic

CUBE = synthetic.scene(32, 32).astype(np.float32)
BANDS = Bands(tuple(synthetic.wavelengths()))


def test_the_authors_preparation_of_urban(tmp_path):
    stored = np.random.default_rng(0).integers(0, 1000, (40, 40, 210))
    np.save(tmp_path / "urban.npy", stored)
    dropped = "1-4,76,87,101-111,136-153,198-210"
    preparation = Preparation.parsed(["0:32,0:35", "8:40,8:40"], dropped, 0.8, "400:2490", None)
    first, second = load_references([str(tmp_path / "urban.npy")], preparation, 8, "rcb")
    kept = np.r_[4:75, 76:86, 87:100, 111:135, 153:197]
    for reference, window in ((first, stored[:32, :32]), (second, stored[8:, 8:])):
        expected = window[..., kept] ** 0.8
        np.testing.assert_allclose(reference.cube, expected / expected.max(), rtol=1e-5)
    np.testing.assert_allclose(first.wavelengths, 400 + 10 * kept)
    assert first.srf.shape == (6, 162)
    assert dropped in str(preparation)


@pytest.mark.parametrize(("sensor", "count"), [("landsat7", 4), ("landsat7:2,3", 2), ("worldview3", 8)])
def test_a_sensor_gives_the_bands_that_the_cube_covers(sensor, count):
    assert Preparation(srf=sensor).applied(CUBE, BANDS)[2].shape == (count, 40)


def test_a_matrix_needs_no_wavelengths_and_loses_the_dropped_bands(tmp_path):
    np.save(tmp_path / "srf.npy", synthetic.responses())
    preparation = Preparation.parsed([], "2", 1, None, str(tmp_path / "srf.npy"))
    np.testing.assert_array_equal(preparation.applied(CUBE, Bands())[2], np.delete(synthetic.responses(), 1, 1))


def test_wavelengths_and_curves_from_files(tmp_path):
    np.savetxt(tmp_path / "bands.txt", synthetic.wavelengths() / 1000)
    (tmp_path / "srf.csv").write_text("wavelength,a,b\n450,1,0\n550,1,0\n560,0,1\n700,0,1\n")
    preparation = Preparation(wavelengths=str(tmp_path / "bands.txt"), srf=str(tmp_path / "srf.csv"))
    _, wavelengths, srf = preparation.applied(CUBE, Bands())
    np.testing.assert_allclose(srf @ wavelengths, [500, 630], atol=10)


def test_empty_and_bad_bands_are_dropped_and_empty_pixels_refused():
    cube = CUBE.copy()
    cube[..., 3] = np.nan
    bands = Bands(BANDS.wavelengths, good=(False,) + (True,) * 39)
    assert Preparation(srf="rgb").applied(cube, bands)[0].shape == (32, 32, 38)
    cube[0, :2] = np.nan
    with pytest.raises(InputError, match="2 pixels lack data"):
        Preparation(srf="rgb").applied(cube, bands)
