import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gtfhsr.errors import InputError
from gtfhsr.io.read.reading import open_raster

IMAGE = np.random.default_rng(0).integers(1, 30000, (70, 90, 12))
CHUNKED = {"chunks": (48, 64, 7), "compression": "gzip", "fillvalue": 5}


@pytest.mark.parametrize("dtype", ["<i2", ">u2", "<f4", ">f8"])
@pytest.mark.parametrize("options", [{}, {"shuffle": True}, {"fletcher32": True}])
def test_chunks_are_read_as_h5py_reads_them(tmp_path, dtype, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        cube = file.create_dataset("cube", IMAGE.shape, dtype, **CHUNKED, **options)
        cube[:48], cube[48:, :64] = IMAGE[:48], IMAGE[48:, :64]  # one corner is never written
        expected = cube[...]
    raster = open_raster(tmp_path / "a.h5", "rcb")
    for window in np.s_[:, :], np.s_[40:60, 60:90], np.s_[3:3, 5:9]:
        assert_array_equal(raster.read(*window), expected[window])


def test_a_damaged_chunk_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        start = file.create_dataset("cube", data=IMAGE, **CHUNKED).id.get_chunk_info(0).byte_offset
    with path.open("r+b") as file:
        file.seek(start + 999)
        file.write(b"damage")
    with pytest.raises(InputError, match="damaged"):
        open_raster(path, "rcb").read()
