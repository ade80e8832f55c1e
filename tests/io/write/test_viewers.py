"""What a viewer finds in and beside an output."""

import json
import os
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio

import gtfhsr
from gtfhsr.io.raster import Bands
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import write_raster

from files import write_pair

CENTRES = (420.0, 470.0, 550.0, 640.0, 650.0, 900.0)
IN_QGIS = """
import json, sys
from qgis.core import QgsApplication, QgsRasterLayer
(application := QgsApplication([], False)).initQgis()
for name in sys.argv[1:]:
    layer = QgsRasterLayer(name, name)
    picture = layer.renderer().block(1, layer.extent(), layer.width(), layer.height())
    legend = [label for label, _ in layer.renderer().legendSymbologyItems()]
    print(json.dumps([f"{picture.color(0, 0):08x}", layer.bandName(2), legend]), flush=True)
"""


@pytest.fixture
def write(tmp_path, grid):
    """A cube whose first pixel is pure red, and whose band at 640 nm is bad."""
    cube = np.random.default_rng(0).random((40, 50, 6), np.float32)
    cube[0, 0] = 0, 0, 0, 0, 1, 0
    bands = Bands(CENTRES, (10.0,) * 6, good=(True, True, True, False, True, True))

    def written(name, scale=None):
        write_raster(tmp_path / name, cube, Layout(cube.shape, grid, bands, scale), overwrite=True)
        return tmp_path / name

    return written


@pytest.mark.parametrize("name", ["a.tif", "a.vrt"])
def test_bands_say_their_wavelengths(write, name):
    with rasterio.open(write(name)) as dataset:
        assert dataset.descriptions[1] == "470.0 nm"
        assert dataset.tags(2, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.47", "FWHM_UM": "0.01"}


@pytest.mark.parametrize(("name", "scale"), [("a.tif", None), ("a.vrt", None), ("a.hdr", 1e-3), ("a.nc", 1e-3)])
def test_the_style_is_true_colour(write, name, scale):
    renderer = ElementTree.parse(write(name, scale).with_suffix(".qml")).find("pipe/rasterrenderer")
    assert [renderer.get(f"{colour}Band") for colour in ("red", "green", "blue")] == ["5", "3", "2"]
    assert float(renderer.findtext("redContrastEnhancement/maxValue")) == pytest.approx(1, abs=0.02)


def test_only_our_own_style_is_replaced(write, tmp_path):
    gtfhsr.write(write("a.tif"), np.ones((4, 4)), overwrite=True)
    assert not (tmp_path / "a.qml").exists()  # it named bands that are gone
    (tmp_path / "a.qml").write_text("<qgis/>")
    write("a.tif")
    assert (tmp_path / "a.qml").read_text() == "<qgis/>"


def test_qgis_shows_colour_and_a_legend(write, tmp_path):
    if not Path("/usr/lib/python3/dist-packages/qgis").is_dir():
        pytest.skip("needs Debian's python3-qgis")
    hsi, msi = write_pair(tmp_path)
    with rasterio.open(msi, "r+") as dataset:
        dataset.write(np.full((4, 8, 8), np.nan, "f4"), window=((0, 8), (0, 8)))
    gtfhsr.fuse_files(hsi, msi, tmp_path / "cube.npy", quality=tmp_path / "quality.tif", psf="box:4")
    names = write("a.tif", 1e-3), write("b.vrt"), write("c.img"), write("d.nc"), tmp_path / "quality.tif"
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)}
    run = subprocess.run(["/usr/bin/python3", "-I", "-c", IN_QGIS, *names], env=environment, capture_output=True)
    *cubes, quality = map(json.loads, run.stdout.splitlines())
    assert [colour for colour, *_ in cubes] == ["ffff0000"] * 4 and "470.0 nm" in cubes[0][1]
    assert quality[2] == ["0: fused from both images", "1: no MSI detail"]
