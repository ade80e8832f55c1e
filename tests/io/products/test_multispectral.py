import contextlib
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.read.masks import without_masked
from gtfhsr.io.read.reading import open_raster

import stand_ins
from files import grid
from stand_ins import LANDSAT, S2_DEFAULT, S2_EDGES, S2_PIXELS, packed, save, tags
from synthetic import block_means

IMAGE = np.random.default_rng(0).uniform(0.02, 0.9, (24, 18, 13))
IMAGE[:6, :6] = np.nan
CLOUDS = np.zeros((24, 18), bool)
CLOUDS[12:18, 6:18] = True


def clear(image):
    return np.where(CLOUDS[..., None], np.nan, image)


def at_10_m(*bands):
    planes = [(IMAGE[..., [list(S2_PIXELS).index(band)]], S2_PIXELS[band] // 10) for band in bands]
    return np.dstack([block_means(plane, size).repeat(size, 0).repeat(size, 1) for plane, size in planes])


def check(source, expected, name):
    raster = pickle.loads(pickle.dumps(open_raster(source)))
    assert list(map(str, raster.dates)) == ["2023-06-01"]
    assert raster.product == name and raster.grid.transform == tuple(grid(10))[:6]
    assert_allclose(raster.read(), expected, atol=1e-4)
    assert_allclose(without_masked(raster).read(slice(5, 19), slice(3, 10)), clear(expected)[5:19, 3:10], atol=1e-4)
    return raster


@pytest.mark.parametrize(("level", "offset"), [("L2A", -1000), ("L2A", 0), ("L1C", -1000), ("L1C", 0)])
def test_sentinel2_gives_ten_bands_of_reflectance(tmp_path, level, offset):
    folder = stand_ins.sentinel2(tmp_path, IMAGE, CLOUDS, level, offset)
    archive = packed(folder, ".zip", zipfile.ZIP_STORED if offset else zipfile.ZIP_DEFLATED)
    for source in folder, archive, folder / f"MTD_MSI{level}.xml":
        bands = check(source, at_10_m(*S2_DEFAULT), f"Sentinel-2 {level}").bands
        assert bands.names == tuple(S2_DEFAULT) and bands.edges == tuple(S2_EDGES[band] for band in S2_DEFAULT)


def test_sentinel2_bands_are_chosen_or_named_as_files(tmp_path):
    folder = stand_ins.sentinel2(tmp_path, IMAGE, CLOUDS)
    for choice, bands in [
        ("B1,b8a,red", ["B01", "B8A", "B04"]),
        ("1,9,945nm", ["B02", "B11", "B09"]),
        ("400-600nm", ["B02", "B03"]),
    ]:
        assert_allclose(open_raster(folder, bands=choice).read(), at_10_m(*bands), atol=1e-4)
    with pytest.raises(InputError, match=r"no band 'B10'. Its bands are B01, B02"):
        open_raster(folder, bands="B10")

    check(
        [next(folder.rglob(f"*{band}.jp2")) for band in ("B11_20m", "B02_10m")], at_10_m("B11", "B02"), "Sentinel-2 L2A"
    )
    coarse = open_raster(next(folder.rglob("*B02_20m.jp2")))
    assert_allclose(coarse.read(), block_means(IMAGE[..., [1]], 2), atol=1e-4)


def test_sentinel2_opens_only_the_chosen_bands_and_names_missing_ones(tmp_path):
    folder = stand_ins.sentinel2(tmp_path, IMAGE, CLOUDS)
    next(folder.rglob("*B12_20m.jp2")).write_bytes(b"damaged")
    assert open_raster(folder, bands="1-3").shape == (24, 18, 3)
    with pytest.raises(InputError, match=r"B12_20m.jp2"):
        open_raster(folder)
    next(folder.rglob("*B12_20m.jp2")).unlink()
    with pytest.warns(FusionWarning, match="lacks the files of B12"):
        assert open_raster(folder).shape == (24, 18, 9)


@pytest.mark.parametrize("kind", ["sentinel2", "landsat"])
def test_saturation_masks_only_its_own_band(tmp_path, kind):
    image = IMAGE.copy()
    if kind == "sentinel2":
        image[20, 3, 2] = 6.4535
        folder = stand_ins.sentinel2(tmp_path, image, CLOUDS)
    else:
        folder, flags = stand_ins.landsat(tmp_path, image, CLOUDS), np.zeros((24, 18), "u2")
        flags[20, 3] = 0b10
        save(folder / f"{LANDSAT}_QA_RADSAT.TIF", flags, 10)
    blank = np.isnan(without_masked(open_raster(folder)).read(slice(18, 24)))
    assert np.argwhere(blank).tolist() == [[2, 3, 1]]


@pytest.mark.parametrize("level", ["L2SP", "L1TP"])
def test_landsat_takes_the_factors_of_its_own_level(tmp_path, level):
    name = LANDSAT.replace("L2SP", level)
    folder = stand_ins.landsat(tmp_path, IMAGE, CLOUDS, name)
    for source in folder, packed(folder, ".tar"), folder / f"{name}_MTL.txt", sorted(folder.glob("*B[1-7].TIF")):
        assert check(source, IMAGE[..., :7], f"Landsat 8 {level[:2]}").bands.edges[3] == (636, 673)
    assert open_raster(next(folder.glob("*B10.TIF"))).product is None


def test_landsat_reads_its_xml_too(tmp_path):
    folder = stand_ins.landsat(tmp_path, IMAGE, CLOUDS)
    (folder / f"{LANDSAT}_MTL.txt").unlink()
    own, older = (tags(REFLECTANCE_MULT_BAND_4=scale, REFLECTANCE_ADD_BAND_4=-0.2) for scale in (2.75e-5, 1))
    groups = tags(LEVEL2_SURFACE_REFLECTANCE_PARAMETERS=own, LEVEL1_RADIOMETRIC_RESCALING=older)
    (folder / f"{LANDSAT}_MTL.xml").write_text(tags(LANDSAT_METADATA_FILE=groups))
    check(folder / f"{LANDSAT}_SR_B4.TIF", IMAGE[..., [3]], "Landsat 8 L2")
    with pytest.raises(InputError, match="does not give REFLECTANCE_MULT_BAND_1"):
        open_raster(folder)


@pytest.mark.parametrize(("kind", "count", "b05"), [("L30", 7, 865), ("S30", 10, 704.1)])
def test_hls_numbers_its_bands_by_the_sensor(tmp_path, kind, count, b05):
    folder = stand_ins.hls(tmp_path, IMAGE, CLOUDS, kind)
    check(folder, IMAGE[..., :count], f"HLS {kind}")
    assert open_raster(next(folder.glob("*B05.tif"))).bands.wavelengths == (b05,)


@pytest.mark.parametrize(
    ("count", "variant", "instrument", "red"),
    [(8, "_SR", "PSB.SD", (650, 680)), (4, "_SR", "PS2", (560, 690)), (4, "", "PSB.SD", (650, 680))],
)
def test_planetscope(tmp_path, count, variant, instrument, red):
    folder = stand_ins.planetscope(tmp_path, IMAGE[..., :count], CLOUDS, variant, instrument=instrument)
    for source in folder, packed(folder, ".zip"), *folder.rglob("*Analytic*"):
        check(source, IMAGE[..., :count], f"PlanetScope {'surface' if variant else 'TOA'} reflectance")
    assert_array_equal(open_raster(folder, bands="red").bands.edges, [red])


def test_planetscope_with_rpcs_only_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"PlanetScope Basic \(1B\).*RPCs.*Ortho"):
        open_raster(stand_ins.planetscope(tmp_path, IMAGE[..., :4], CLOUDS, level="1B"))


def test_the_bare_image_of_planetscope_1b_opens(tmp_path):
    folder = stand_ins.planetscope(tmp_path, IMAGE[..., :4], CLOUDS, level="1B")
    with pytest.warns(FusionWarning, match="1B.*ordinary image"):
        assert_allclose(open_raster(next(folder.rglob("*SR_clip.tif"))).read(), IMAGE[..., :4] * 1e4, atol=1)


@pytest.mark.parametrize("bundle", ["field_psscene_analytic_sr_udm2", "renamed"])
def test_a_planet_composite_with_suspect_values(tmp_path, bundle):
    (folder := tmp_path / bundle).mkdir()
    next(stand_ins.planetscope(tmp_path, IMAGE[..., :4], CLOUDS).rglob("*SR_clip.tif")).rename(folder / "composite.tif")
    assert open_raster(folder / "composite.tif").product is None

    layers, expected = np.zeros((24, 18, 8), "u1"), clear(IMAGE[..., :4])
    layers[..., 5], layers[20, 3, 7], expected[20, 3, 3] = CLOUDS, 1 << 6, np.nan
    save(folder / "composite_udm2.tif", layers, 10)
    with pytest.warns(FusionWarning, match="without its scale") if bundle == "renamed" else contextlib.nullcontext():
        raster = open_raster(folder)
    assert raster.bands.names == ("blue", "green", "red", "nir")
    assert_allclose(without_masked(raster).read() / (1e4 if bundle == "renamed" else 1), expected, atol=1e-4)


@pytest.mark.parametrize(("kind", "pattern"), [("sentinel2", "*B04_10m.jp2"), ("landsat", "*SR_B4.TIF")])
def test_a_band_away_from_its_metadata_gets_a_warning(tmp_path, kind, pattern):
    band = next(getattr(stand_ins, kind)(tmp_path, IMAGE, CLOUDS).rglob(pattern))
    with pytest.warns(FusionWarning, match="without its product's scale"):
        assert np.nanmax(open_raster(band.rename(tmp_path / band.name)).read()) > 1000
