import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gtfhsr
from gtfhsr.errors import InputError
from gtfhsr.io.read.band_choice import take_bands
from gtfhsr.io.read.reading import open_pair, open_raster
from gtfhsr.io.storage import sinks

from files import grid, write_pair, write_tif

CUBE = np.random.default_rng(0).random((5, 6, 8), "f4")
CENTRES = [450, 550, 650, 865, 1600, 2000, 2200, 2400]


@pytest.fixture
def cube(tmp_path):
    return write_tif(tmp_path / "cube.tif", CUBE, grid(10), centres=CENTRES)


@pytest.mark.parametrize(
    ("choice", "indices"),
    [
        ("1-3,8", [0, 1, 2, 7]),
        (" 1 - 3 ; 2, ", [0, 1, 2]),
        ("3–1", [2, 1, 0]),
        ("4 2", [3, 1]),
        (2, [1]),
        ([4, "1-2"], [3, 0, 1]),
        (np.array([8, 1]), [7, 0]),
        ("2000-2400nm", [5, 6, 7]),
        ("2-2.2 µm,1", [5, 6, 0]),
        ("500 nm - 0.7um", [1, 2]),
        ("860NM", [3]),
    ],
)
def test_bands_by_number_and_wavelength(cube, choice, indices):
    raster = pickle.loads(pickle.dumps(open_raster(cube, bands=choice)))
    assert raster.shape == (5, 6, len(indices))
    assert raster.bands.wavelengths == tuple(CENTRES[index] for index in indices)
    assert_array_equal(raster.read(slice(1, 3)), CUBE[1:3, :, indices])


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ("0-3", "count from 1 to 8"),
        ("2000-2400", "no band 2000.*2000-2400nm"),
        ("1000nm", "no band at 1000nm"),
        ("900-1000nm", "no band at"),
        ("red", "no names"),
        ("-1", "no band '-1'"),
        (",", "empty"),
    ],
)
def test_a_choice_that_fits_no_band_is_refused(cube, choice, cause):
    with pytest.raises(InputError, match=cause):
        open_raster(cube, bands=choice)


def test_band_files_are_chosen_by_their_names(tmp_path):
    names = ["x_B02_10m", "x_B08", "x_B8A", "Red Edge"]
    files = [write_tif(tmp_path / f"{name}.tif", CUBE[..., [n]], grid(10)) for n, name in enumerate(names)]
    assert_array_equal(open_raster(files, bands="b8a,red edge,B2").read(), CUBE[..., [2, 3, 0]])


def test_the_msi_of_a_pair_has_the_chosen_bands(tmp_path):
    hsi, msi = write_pair(tmp_path)
    assert_array_equal(open_pair(hsi, msi, msi_bands="4,1")[1].read(), open_raster(msi).read()[..., [3, 0]])


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize("layout", [{}, {"tiled": True}, {"tiled": True, "compress": "deflate"}])
@pytest.mark.parametrize("indices", [[5], [7, 0, 3], [2, 2]])
def test_chosen_bands_are_read_alone_with_their_own_scales(save_tiff, interleave, layout, indices):
    def scaled(dataset):
        dataset.scales, dataset.offsets = np.arange(1, 9) / 8, np.arange(8)

    stored = np.random.default_rng(0).integers(-3, 99, (40, 300, 8), "i2")
    whole = open_raster(save_tiff("a.tif", stored, edit=scaled, nodata=7, interleave=interleave, **layout))
    expected = np.where(stored == 7, np.nan, stored * np.arange(1, 9) / 8 + np.arange(8))[3:, 250:290]
    part, window = take_bands(whole, indices), (slice(3, 40), slice(250, 290))
    assert_array_equal(part.read(*window), expected[..., indices])
    assert_array_equal(take_bands(part, [len(indices) - 1]).read(*window), expected[..., indices[-1:]])


@pytest.mark.parametrize("suffix", [".vrt", ".tif", ".hdr", ".npy", ".zarr"])
def test_a_few_bands_of_a_large_image_take_little_memory(tmp_path, monkeypatch, suffix):
    rng = np.random.default_rng(0)
    cube = rng.random((500, 530, 12), "f4") @ rng.random((12, 40), "f4")
    gtfhsr.write(path := tmp_path / f"cube{suffix}", cube)
    monkeypatch.setattr(sinks, "_BLOCK_VALUES", 1)
    expected, part = open_raster(path).read()[9:, :, [30, 2]], open_raster(path, bands="31,3")

    tracemalloc.start()
    found = part.read(slice(9, None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert peak < cube.nbytes / 3
