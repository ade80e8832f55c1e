import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gtfhsr
from gtfhsr.cli import main
from gtfhsr.io.read.reading import open_pair

import stand_ins
from files import grid, read_tif, write_tif
from stand_ins import S2_DEFAULT, S2_EDGES, S2_PIXELS, packed
from synthetic import block_means, psnr, scene

CENTRES = np.concatenate([np.linspace(420, 980, 32), np.linspace(1360, 2300, 8)]).round()
CUBE = 0.8 * scene(72, 72)
HSI, MSI = block_means(CUBE, 3), CUBE @ gtfhsr.srf.from_edges(CENTRES, list(S2_EDGES.values())).T
HSI_CLOUD, MSI_CLOUD = np.zeros((24, 24), bool), np.zeros((72, 72), bool)
HSI_CLOUD[2:5, 3:7] = MSI_CLOUD[48:60, 36:54] = True


def under(cloud, image, value):
    return np.where(cloud[..., None], value, image)


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products")
    enmap = stand_ins.enmap(folder, under(HSI_CLOUD, HSI, 0.7), CENTRES, HSI_CLOUD)
    return packed(enmap, ".ZIP"), packed(stand_ins.sentinel2(folder, under(MSI_CLOUD, MSI, 0.7), MSI_CLOUD), ".zip")


def test_two_archives_give_the_cube_of_clean_files(products, tmp_path):
    hsi, msi = write_tif(tmp_path / "hsi.tif", under(HSI_CLOUD, HSI, np.nan), grid(30), centres=CENTRES), []
    for band in S2_DEFAULT:
        plane, pixel = under(MSI_CLOUD, MSI, np.nan)[..., [list(S2_PIXELS).index(band)]], S2_PIXELS[band]
        msi.append(write_tif(tmp_path / f"{band}.tif", block_means(plane, pixel // 10), grid(pixel)))
    gtfhsr.fuse_files(hsi, msi, tmp_path / "clean.tif")
    assert main(["fuse", *map(str, products), "-o", str(tmp_path / "fused.tif"), "--quiet"]) == 0

    (clean, *_), (fused, transform, _) = (read_tif(tmp_path / name) for name in ("clean.tif", "fused.tif"))
    measured = ~HSI_CLOUD.repeat(3, 0).repeat(3, 1)
    assert transform == grid(10)
    assert_array_equal(gtfhsr.read(tmp_path / "fused.tif").wavelength, CENTRES)
    assert psnr(CUBE[measured], fused[measured]) > psnr(CUBE[measured], clean[measured]) - 0.5


def test_clouds_are_left_out_unless_told_otherwise(products):
    for raster, cloud in zip(open_pair(*products), (HSI_CLOUD, MSI_CLOUD)):
        assert_array_equal(np.isnan(raster.read()).any(2), cloud)
    assert all(np.isfinite(raster.read()).all() for raster in open_pair(*products, product_masks=False))


def test_the_srf_keeps_to_the_stated_edges_where_the_hsi_has_bands(products, tmp_path):
    desis = stand_ins.desis(tmp_path, HSI[..., :32], CENTRES[:32], HSI_CLOUD)
    assert main(["calibrate", str(desis), str(products[1]), "-o", str(tmp_path / "sensors.json")]) == 0
    srf = gtfhsr.Calibration.load(tmp_path / "sensors.json").srf
    for response, band in zip(srf[:8], S2_DEFAULT):
        centre = response @ CENTRES[:32] / response.sum()
        assert S2_EDGES[band][0] <= centre <= S2_EDGES[band][1]


def test_a_process_ends_cleanly_with_an_archive_open(tmp_path):
    archive = packed(stand_ins.tanager(tmp_path, HSI, CENTRES, HSI_CLOUD), ".zip")
    code = f"from gtfhsr.io.read.reading import open_raster; kept = open_raster({str(archive)!r}); kept.read()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
