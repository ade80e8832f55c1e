import json
import pickle

import numpy as np
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform_geom

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.read.user_masks import with_user_mask
from gtfhsr.io.read.vectors import bounds_of

import stand_ins
from files import NORTH, UTM, WEST, grid, write_tif

# A ring on the pixels' edges, and a speck within one pixel.
RING = shapely.box(WEST + 60, NORTH - 180, WEST + 180, NORTH - 30) - shapely.box(
    WEST + 90, NORTH - 120, WEST + 150, NORTH - 60
)
SPECK = shapely.box(WEST + 2, NORTH - 245, WEST + 4, NORTH - 243)
MASKED = np.zeros((9, 7), bool)
MASKED[1:6, 2:6], MASKED[2:4, 3:5], MASKED[8, 0] = True, False, True


def save(path, shapes=(RING, SPECK), crs=UTM, **options):
    moved = [shapely.geometry.shape(transform_geom(UTM, crs, shape)) for shape in shapes]
    pyogrio.raw.write(path, shapely.to_wkb(moved), [], [], geometry_type="Polygon", crs=crs, **options)
    return path


def marked(image, source):
    read = pickle.loads(pickle.dumps(with_user_mask(image, source, image))).mask_reader
    return np.vstack([read(rows, slice(0, 7)) for rows in (slice(0, 4), slice(4, 9))])[..., 0] != 0


@pytest.fixture
def image(tmp_path):
    return open_raster(write_tif(tmp_path / "image.tif", np.ones((9, 7, 2)), grid(30)))


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp"])
def test_shapes_mask_what_they_reach_into_and_bound_an_area(tmp_path, image, suffix, crs):
    path = save(tmp_path / f"shapes{suffix}", crs=crs)
    assert_array_equal(marked(image, path), MASKED)
    assert_allclose(bounds_of(path, image.grid.crs), (WEST + 2, NORTH - 245, WEST + 180, NORTH - 30), rtol=0, atol=0.01)


def test_shapes_on_a_swath(tmp_path):
    swath = open_raster(stand_ins.emit(tmp_path, np.ones((9, 7, 2)), [500, 600], np.zeros((9, 7), bool)))
    assert_array_equal(marked(swath, save(tmp_path / "shapes.gpkg")), MASKED)


def test_the_whole_world_and_the_other_side_of_it(tmp_path, image):
    (tmp_path / "a.json").write_text(shapely.to_geojson(shapely.box(-180, -90, 180, 90)), "utf-16")
    assert marked(image, tmp_path / "a.json").all()
    (tmp_path / "a.json").write_text(shapely.to_geojson(shapely.box(-170, -50, -160, -40)))
    with pytest.warns(FusionWarning, match="nothing is masked"):
        assert not marked(image, tmp_path / "a.json").any()


def test_one_of_several_layers_is_named(tmp_path, image):
    save(save(tmp_path / "a.gpkg", layer="clouds"), [SPECK], layer="wells")
    with pytest.raises(InputError, match="layers clouds, wells"):
        marked(image, tmp_path / "a.gpkg")
    assert marked(image, f"{tmp_path}/a.gpkg:wells").sum() == 1


def test_geojson_that_cannot_be_placed(tmp_path, image, server):
    outline, link = shapely.geometry.mapping(RING), {"type": "link", "properties": {"href": server.url}}
    for content, cause in (outline, "longitudes"), ({**outline, "crs": link}, "a link"), ([1], "no valid GeoJSON"):
        (tmp_path / "a.geojson").write_text(json.dumps(content))
        with pytest.raises(InputError, match=cause):
            marked(image, tmp_path / "a.geojson")
    assert not server.was_called()


@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_a_folder_whose_name_looks_like_a_url(tmp_path, image, suffix):
    (tmp_path / "plain").mkdir()
    save(tmp_path / "plain" / f"a{suffix}", crs="EPSG:4326")
    assert_array_equal(marked(image, (tmp_path / "plain").rename(tmp_path / "new!; #1?") / f"a{suffix}"), MASKED)
