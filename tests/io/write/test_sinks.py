import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gtfhsr.io.formats import matlab
from gtfhsr.io.gdal import open_dataset
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.read.sources import container_variables
from gtfhsr.io.storage.disk import aligned_empty
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE
from gtfhsr.io.write.targets import output_files
from gtfhsr.io.write.writing import create_sink, reopen_sink, write_raster

SIDES = st.integers(1, 40) | st.integers(100, 300)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.tuples(SIDES, SIDES, st.integers(1, 3)),
    st.sampled_from([".tif", ".tif", ".bsq", ".bil", ".img", ".nc", ".zarr"]),
    st.sampled_from([(None, np.float32), (0.5, np.float32), (0.5, np.int16)]),
    st.sampled_from([TILE, 2 * TILE]),
)
def test_planes_read_back(tmp_path_factory, shape, suffix, types, side):
    scale, dtype = types
    path = tmp_path_factory.mktemp("planes") / f"a{suffix}"
    steps = np.random.default_rng(0).integers(-999, 999, shape)
    planes = (steps if dtype == np.int16 else steps / 2).transpose(2, 0, 1).astype(dtype)
    sink = create_sink(path, Layout(shape, int16_scale=scale))
    for row in range(0, shape[0], side):
        for col in range(0, shape[1], side):
            assert sink.write_planes(row, col, planes[:, row : row + side, col : col + side].copy()) == 0
    sink.finish()
    assert_array_equal(open_raster(path).read(), steps / 2)


@pytest.mark.parametrize("suffix", [".tif", ".zarr", ".bsq"])
def test_a_tile_is_not_copied(tmp_path, suffix):
    planes = aligned_empty((32, TILE, TILE), np.float32)
    planes[...] = np.random.default_rng(0).random(planes.shape)
    sink = create_sink(tmp_path / f"a{suffix}", Layout((TILE, 2 * TILE, 32)))
    tracemalloc.start()
    sink.write_planes(0, TILE, planes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < planes.nbytes / 4
    assert_array_equal(open_raster(tmp_path / f"a{suffix}").read(cols=slice(TILE, None)), planes.transpose(1, 2, 0))


@pytest.mark.parametrize("name", ["a.tif", "cog.tif", "a.hdr", "a.nc", "a.zarr", "a.mat", "v73.mat", "a.npz"])
def test_tags_that_are_known_last(tmp_path, cube, monkeypatch, name):
    if name == "v73.mat":
        monkeypatch.setattr(matlab, "MAX_V5_BYTES", 0)
    path, layout = tmp_path / name, Layout(cube.shape, provenance={"first": "one"}, cog=name == "cog.tif")
    create_sink(path, layout).write(0, 0, cube)
    for share in "0.500", "0.250":  # as after a kill just before publishing
        reopen_sink(path, layout).finish(tags={"last": share})
    assert_array_equal(open_raster(path).read(), cube)
    if path.suffix in (".mat", ".npz"):
        tags = {
            variable.name: "".join(variable.texts())
            for variable in container_variables(path)
            if variable.name != "cube"
        }
    elif path.suffix in (".nc", ".zarr"):
        tags = xr.load_dataset(path).attrs
    else:
        with open_dataset(output_files(path)[0]) as dataset:
            tags = dataset.tags() | dataset.tags(ns="ENVI")
    assert (tags["first"], tags["last"]) == ("one", "0.250")


def test_a_small_geotiff_is_small(tmp_path):
    for shape, most in [((10, 10, 224), 2.8), ((130, 130, 20), 1.6), ((3, 1000, 20), 6)]:
        write_raster(tmp_path / "a.tif", np.ones(shape), Layout(shape), overwrite=True)
        assert (tmp_path / "a.tif").stat().st_size < most * Layout(shape).n_bytes


@pytest.mark.parametrize("shape", [(140, 300, 3), (256, 256, 2)])
@pytest.mark.parametrize("scale", [None, 1])
def test_an_empty_block_of_a_geotiff(tmp_path, shape, scale):
    cube, layout = np.ones(shape), Layout(shape, int16_scale=scale)
    create_sink(tmp_path / "a.tif", layout).write(0, 0, cube)
    reopen_sink(tmp_path / "a.tif", layout).write_empty(TILE, TILE, shape[0] - TILE, shape[1] - TILE)
    cube[TILE:, TILE:] = np.nan
    assert_array_equal(open_raster(tmp_path / "a.tif").read(), cube)
