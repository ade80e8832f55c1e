"""Formats whose pixels lie in other files: MRF and GDAL's tile index."""

import numpy as np
import pyogrio
import pytest
import rasterio.shutil
import shapely
from numpy.testing import assert_array_equal

from gtfhsr.errors import InputError
from gtfhsr.io.read.reading import open_raster


@pytest.fixture
def save_index(tmp_path, save_tiff, cube, grid):
    def save(name, location="a.tif", field="location", **options):
        with rasterio.open(save_tiff("a.tif", cube)) as tile:
            outline = shapely.to_wkb([shapely.box(*tile.bounds)])
        columns = [np.array([location], object)]
        pyogrio.raw.write(tmp_path / name, outline, columns, [field], geometry_type="Polygon", crs=grid.crs, **options)
        return tmp_path / name

    return save


def describe(index, more=""):
    path = index.with_name("a.gti")
    path.write_text(f"<GDALTileIndexDataset><IndexDataset>{index}</IndexDataset>{more}</GDALTileIndexDataset>")
    return path


def test_local_files_open(tmp_path, save_index, cube):
    index = save_index("a.gti.gpkg")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "b.mrf", driver="MRF", compress="DEFLATE")
    described = describe(save_index("c.shp", field="file"), "<LocationField>file</LocationField>")
    for path in index, described, tmp_path / "b.mrf":
        assert_array_equal(open_raster(path).read(), cube)
    assert tmp_path / "a.tif" in open_raster(described).files


@pytest.mark.parametrize("kind", ["tile", "field", "described", "index", "overview", "data", "source"])
def test_an_address_in_one_is_never_opened(tmp_path, save_index, server, kind):
    url = f"/vsicurl/{server.url}/a.tif"

    def mrf(old, new):
        rasterio.shutil.copy(
            save_index("x.gpkg").with_name("a.tif"), path := tmp_path / "b.mrf", "MRF", compress="NONE"
        )
        path.write_text(path.read_text().replace(old, new + old))
        return path

    path = {
        "tile": lambda: save_index("a.gti.gpkg", url),
        "field": lambda: save_index("a.gti.gpkg", url, "file", layer_metadata={"LOCATION_FIELD": "file"}),
        "described": lambda: describe(save_index("a.gpkg", url, "file"), "<LocationField>file</LocationField>"),
        "index": lambda: describe(tmp_path / "a.gpkg").write_text(f"<GDALTileIndexDataset IndexDataset='{url}'/>"),
        "overview": lambda: save_index("a.gti.gpkg", layer_metadata={"OVERVIEW_0_DATASET": url}),
        "data": lambda: mrf("</Raster>", f"<DataFile>{url}</DataFile>"),
        "source": lambda: mrf("<Raster>", f"<CachedSource><Source>{url}</Source></CachedSource>"),
    }[kind]()
    with pytest.raises(InputError, match=r"not a local file|gdal_translate"):
        open_raster(tmp_path / "a.gti" if kind == "index" else path).read()
    assert not server.was_called()
