import datetime
import pickle
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.raster import CLOUD, SATURATED
from gtfhsr.io.read.masks import without_masked
from gtfhsr.io.read.reading import open_pair, open_raster

import stand_ins
from files import NORTH, UTM, WEST, grid
from stand_ins import ENMAP, packed, save, tags

CENTRES = [450, 550, 650, 850, 910, 930, 950, 970, 1100, 1400, 2200]
IMAGE = np.random.default_rng(0).uniform(0.02, 0.9, (9, 7, len(CENTRES)))
IMAGE[0, :2] = np.nan
CLOUDS = np.zeros((9, 7), bool)
CLOUDS[3:5, 2:6] = True
CLEAR = np.where(CLOUDS[..., None], np.nan, IMAGE)
WHOLE = slice(0, 9), slice(0, 7)
NAMES = {
    "enmap": ("EnMAP L2A", "*.XML", "*IMAGE.TIF"),
    "desis": ("DESIS L2A", "*.xml", "*IMAGE.tif"),
    "prisma": ("PRISMA L2D", "*.he5"),
    "emit": ("EMIT L2A", "*RFL_*", "*MASK*"),
    "tanager": ("Tanager ortho reflectance", "*.h5"),
    "neon": ("NEON reflectance", "*.h5"),
    "aviris": ("AVIRIS-NG", "*_img", "*_img.hdr"),
    "aviris_classic": ("AVIRIS Classic", "*_img", "*_img.hdr"),
}


def only(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


@pytest.mark.parametrize("kind", NAMES)
def test_every_way_to_name_a_product_gives_its_values_bands_grid_and_masks(tmp_path, kind):
    folder = getattr(stand_ins, kind)(tmp_path, IMAGE, CENTRES, CLOUDS)
    name, *patterns = NAMES[kind]
    archives = [packed(folder, ".ZIP"), packed(folder, ".zip", zipfile.ZIP_STORED), packed(folder, ".tar.gz")]
    for source in [folder, *archives, *(only(folder, pattern) for pattern in patterns)]:
        raster = pickle.loads(pickle.dumps(open_raster(source)))
        assert raster.product == name
        assert raster.dates == (() if kind == "neon" else (datetime.date(2023, 6, 1),))
        assert all(path.is_file() and tmp_path in path.parents for path in raster.files)
        assert (raster.bands.wavelengths, raster.bands.fwhm) == (tuple(CENTRES), (8,) * len(CENTRES))
        assert_allclose(raster.read(), CLEAR if "aviris" in kind else IMAGE, atol=2e-4)
        assert_allclose(without_masked(raster).read(slice(2, 8), slice(3, 7)), CLEAR[2:8, 3:7], atol=2e-4)
        if kind != "emit":
            assert raster.grid.transform == tuple(grid(30))[:6] and rasterio.CRS.from_wkt(raster.grid.crs) == UTM
        if kind in ("emit", "tanager", "neon"):
            assert raster.bands.good == tuple(centre != 1400 for centre in CENTRES)


@pytest.mark.parametrize("suffix", [".BSQ", ".BIL", ".JP2", "_COG.tiff"])
def test_enmap_in_its_other_formats_and_as_an_order(tmp_path, suffix):
    folder = stand_ins.enmap(tmp_path, IMAGE, CENTRES, CLOUDS, suffix)
    order = packed(packed(folder, ".ZIP").parent, ".tar.gz")
    for source in folder, order, only(folder, f"*IMAGE{suffix}"):
        raster = open_raster(source)
        assert_allclose(raster.read(), IMAGE, atol=1e-4)
        assert rasterio.CRS.from_wkt(raster.grid.crs) == UTM


@pytest.mark.parametrize("background", [0, -9999])
def test_enmap_background_leaves_a_single_zero_alone(tmp_path, background):
    image = IMAGE.copy()
    image[5, 5, 2], image[..., 9] = 0, np.nan
    assert_allclose(
        open_raster(stand_ins.enmap(tmp_path, image, CENTRES, CLOUDS, background=background)).read(), image, atol=1e-4
    )


@pytest.mark.parametrize("told_by", ["order", "lists", "widths"])
def test_enmap_detectors_and_their_saturation(tmp_path, told_by):
    swir = np.array([0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
    order = np.argsort(swir, kind="stable") if told_by == "order" else np.arange(len(swir))
    vnir_list, swir_list = (
        tags(expectedChannelsList=",".join(map(str, np.flatnonzero(swir == n) + 1))) for n in (0, 1)
    )
    extra = {
        "order": {},
        "lists": {"specific": tags(vnirProductQuality=vnir_list, swirProductQuality=swir_list)},
        "widths": {"specific": tags(numberOfVNIRBands=6), "widths": 8 + 3 * swir},
    }
    folder = stand_ins.enmap(tmp_path, IMAGE, np.array(CENTRES)[order], CLOUDS, **extra[told_by])
    flags = np.full((9, 7), 0b1101, "u1")  # interpolated, and of reduced quality
    flags[7, 1] |= 1 << 4
    flags[7, 2] |= 1 << 5
    save(folder / f"{ENMAP}-QL_QUALITY_TESTFLAGS.TIF", flags, 30)

    raster = open_raster(folder)
    assert raster.bands.detectors == tuple(swir[order])
    bits = raster.mask_reader(*WHOLE)
    assert_array_equal(bits[7, :3], SATURATED * np.array([0 * swir, swir[order], 1 - swir[order]]))
    assert_array_equal(bits[..., 0] == CLOUD, CLOUDS)
    assert_array_equal(open_raster(folder, bands="5-6").mask_reader(*WHOLE), bits[..., 4:6])


@pytest.mark.parametrize("margin", [15, 2.5])
def test_prisma_is_its_own_msi(tmp_path, margin):
    pan = np.random.default_rng(1).uniform(0.1, 1, (54, 42))
    folder = stand_ins.prisma(tmp_path, IMAGE, CENTRES, CLOUDS, pan, margin=margin)
    for sources in [(packed(folder, ".zip"),) * 2, (folder, only(folder, "*"))]:
        hsi, msi = open_pair(*sources)
        assert hsi.bands.detectors == (0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1)
        assert (hsi.grid.transform, msi.grid.transform) == (tuple(grid(30))[:6], tuple(grid(5))[:6])
        assert msi.bands.edges == ((400, 700),)
        assert_allclose(msi.read()[..., 0], pan, atol=1e-4)
    assert open_raster(folder, bands="pan").shape == (54, 42, 1)


def test_emit_stays_a_swath(tmp_path):
    rows, cols = np.indices(CLOUDS.shape)
    ground = WEST + 50 * cols + 20 * rows, NORTH - 50 * rows + 20 * cols + rows * cols
    path = only(stand_ins.emit(tmp_path, IMAGE, CENTRES, CLOUDS, ground), "*RFL_*")
    with h5py.File(path, "r+") as file:
        lon, lat = file["location/lon"][:], file["location/lat"][:]
        file["location/lat"][0, 0], lon[0, 0], lat[0, 0] = -9999, np.nan, np.nan
    located = open_raster(path).grid
    assert located.transform is None
    assert_array_equal([located.swath.x, located.swath.y], [lon, lat])


def test_a_named_array_stays_bare(tmp_path):
    path = only(stand_ins.prisma(tmp_path, IMAGE, CENTRES, CLOUDS), "*")
    raster = open_raster(f"{path}:VNIR_Cube", "rbc")
    assert raster.product is None and raster.shape == (9, 7, 8) and np.nanmax(raster.read()) > 1000


def test_aviris_classic_without_gains_says_so_and_keeps_its_detectors(tmp_path):
    folder = stand_ins.aviris_classic(
        tmp_path, IMAGE, [400, 670, 655, 1260, 1250, 1800, 1870, 1860, 2000, 2200, 2400], CLOUDS
    )
    only(folder, "*.gain").unlink()
    with pytest.warns(FusionWarning, match="gain file"):
        raster = open_raster(folder)
    assert raster.bands.detectors == (0, 0, 1, 1, 2, 2, 2, 3, 3, 3, 3)
    assert_array_equal(np.isnan(raster.read()), np.isnan(CLEAR))


@pytest.mark.parametrize(
    ("kind", "options", "level"),
    [
        ("enmap", {"name": ENMAP.replace("L2A", "L1B"), "suffix": "_VNIR.TIF"}, "EnMAP L1B.*Order L2A"),
        ("prisma", {"level": "L2C"}, "PRISMA L2C.*Order L2D"),
        ("prisma", {"level": "L1"}, "PRISMA L1.*Order L2D"),
        ("tanager", {"kind": "SWATHS"}, "Tanager basic.*ortho"),
    ],
)
def test_a_level_without_a_map_grid_is_refused_by_name(tmp_path, kind, options, level):
    with pytest.raises(InputError, match=level):
        open_raster(getattr(stand_ins, kind)(tmp_path, IMAGE, CENTRES, CLOUDS, **options))


@pytest.mark.parametrize(
    ("values", "cause"),
    [(IMAGE.astype("f4"), "float32"), (np.ones((9, 7, 3), "i2"), "3 band"), (np.ones(IMAGE.shape, "i2"), "METADATA")],
)
def test_an_altered_image_is_never_scaled_in_silence(tmp_path, values, cause):
    folder = stand_ins.enmap(tmp_path, IMAGE, CENTRES, CLOUDS)
    image = save(only(folder, "*IMAGE.TIF"), values, 30)
    if cause == "METADATA":
        only(folder, "*.XML").unlink()
    with pytest.raises(InputError, match=cause):
        open_raster(folder)
    with pytest.warns(FusionWarning, match=f"{cause}.*ordinary image"):
        assert_array_equal(open_raster(image).read(), values)


def test_prisma_keeps_dark_water_and_masks_saturation(tmp_path):
    image = IMAGE.copy()
    image[7, 3, -3:] = 0  # the bottom of the SWIR's range, which is stored as 0
    path = only(stand_ins.prisma(tmp_path, image, CENTRES, CLOUDS), "*")
    with h5py.File(path, "r+") as file:
        errors = file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/SWIR_PIXEL_L2_ERR_MATRIX"]
        errors[7, :, 3], errors[8, 2, 0], errors[8, 2, 1] = 2, 3, 4
    raster = open_raster(path)
    assert_allclose(without_masked(raster).read()[:8], np.where(CLOUDS[..., None], np.nan, image)[:8], atol=1e-4)
    assert raster.mask_reader(*WHOLE)[8, :3, -1].tolist() == [SATURATED, SATURATED, 0]


@pytest.mark.parametrize("name", ["002_20230601T100000_2315207_003", "003_20230601T100000"])
def test_emit_takes_the_latest_mask_and_its_model_flag(tmp_path, name):
    folder, thin = stand_ins.emit(tmp_path, IMAGE, CENTRES, CLOUDS), np.eye(9, 7)
    with h5py.File(folder / f"EMIT_L2A_MASK_{name}.nc", "w") as file:
        file["mask"] = np.dstack([CLOUDS, 0 * thin, 0.2 + thin / 2, thin])
        names = ["Cloud Flag", "Cirrus Flag", "SpecTf-Cloud Probability", "SpecTf-Cloud Flag"]
        file["sensor_band_parameters/mask_bands"] = names
    assert_array_equal(open_raster(folder).mask_reader(*WHOLE)[..., 0], CLOUD * thin)


def test_emit_says_why_it_has_no_mask(tmp_path):
    folder = stand_ins.emit(tmp_path, IMAGE, CENTRES, CLOUDS)
    with h5py.File(only(folder, "*MASK*"), "r+") as file:
        file["sensor_band_parameters/mask_bands"][:] = list("abcde")
    with pytest.warns(FusionWarning, match="no cloud flag"):
        assert not open_raster(folder).masks
    only(folder, "*MASK*").rename(folder / "EMIT_L2A_MASK_002_20230601T100012.nc")
    with pytest.warns(FusionWarning, match="another time"):
        assert not open_raster(folder).masks


def test_emit_radiance_is_a_swath_too(tmp_path):
    path = only(stand_ins.emit(tmp_path, IMAGE, CENTRES, CLOUDS), "*RFL_*")
    with h5py.File(path, "r+") as file:
        file.move("reflectance", "radiance")
    raster = open_raster(path.rename(path.with_name(path.name.replace("L2A_RFL", "L1B_RAD"))))
    assert (raster.product, raster.bands.wavelengths) == ("EMIT L1B", tuple(CENTRES)) and raster.grid.swath
    assert_allclose(without_masked(raster).read(), CLEAR, atol=1e-6)


def test_the_pixel_mask_of_enmap_masks_single_values(tmp_path):
    folder = stand_ins.enmap(tmp_path, IMAGE, CENTRES, CLOUDS)
    defects = np.random.default_rng(1).random(IMAGE.shape) < 0.05
    save(folder / f"{ENMAP}-QL_PIXELMASK.TIF", defects, 30)
    only(folder, "*IMAGE.TIF").rename(folder / f"{ENMAP}-SPECTRAL_IMAGE.GEOTIFF")
    assert_allclose(without_masked(open_raster(folder)).read(), np.where(defects, np.nan, CLEAR), atol=1e-4)


def test_the_fill_of_tanagers_masks_is_no_cloud(tmp_path):
    raster = open_raster(stand_ins.tanager(tmp_path, IMAGE, CENTRES, np.where(np.eye(9, 7), 255, CLOUDS)))
    assert_array_equal(raster.mask_reader(*WHOLE)[..., 0] == CLOUD, CLOUDS & ~np.eye(9, 7, dtype=bool))


def test_an_image_opens_beside_an_empty_mask_or_xml(tmp_path):
    folder = stand_ins.enmap(tmp_path, IMAGE, CENTRES, CLOUDS)
    only(folder, "*CLOUD.TIF").write_bytes(b"")
    with pytest.warns(FusionWarning, match="CLOUD.TIF is empty"):
        assert_allclose(open_raster(only(folder, "*IMAGE.TIF")).read(), IMAGE, atol=1e-4)
    only(folder, "*.XML").write_bytes(b"")
    with pytest.warns(FusionWarning, match="XML is empty.*without its product's scale"):
        assert_allclose(open_raster(only(folder, "*IMAGE.TIF")).read(slice(1, 9)), IMAGE[1:] * 1e4, atol=1)


def test_the_bare_image_of_a_raw_level_opens(tmp_path):
    folder = stand_ins.enmap(tmp_path, IMAGE, CENTRES, CLOUDS, "_VNIR.TIF", ENMAP.replace("L2A", "L1B"))
    with pytest.warns(FusionWarning, match="EnMAP L1B.*ordinary image"):
        assert_allclose(open_raster(only(folder, "*VNIR.TIF")).read(slice(1, 9)), IMAGE[1:] * 1e4, atol=1)


def test_aviris_reflectance_loses_its_fill_and_its_junk(tmp_path):
    rng, image = np.random.default_rng(1), IMAGE.copy()
    image[..., 9] *= 50 * rng.standard_cauchy((9, 7))
    image[8] = -0.9999 * rng.normal(1, 0.03, len(CENTRES))
    raster = open_raster(stand_ins.aviris(tmp_path, image, CENTRES, CLOUDS))
    assert raster.bands.good == tuple(centre != 1400 for centre in CENTRES)
    assert_array_equal(np.isnan(raster.read()), np.isnan(CLEAR) | (np.arange(9) == 8)[:, None, None])


def test_aviris_in_netcdf(tmp_path):
    with netCDF4.Dataset(tmp_path / "AV320240905t181848_000_L2A_OE_f576f24d_RFL_ORT.nc", "w") as file:
        for axis, centres in ("easting", WEST + 15 + 30 * np.arange(7)), ("northing", NORTH - 15 - 30 * np.arange(9)):
            file.createDimension(axis, len(centres))
            file.createVariable(axis, "f8", axis)[:] = centres
        file.createVariable("transverse_mercator", "i4").spatial_ref = rasterio.CRS.from_string(UTM).to_wkt()
        file.createGroup("water_vapor").createVariable("water_vapor", "f4", ("northing", "easting"))[:] = 1
        group = file.createGroup("reflectance")
        group.createDimension("wavelength", len(CENTRES))
        group.createVariable("wavelength", "f4", "wavelength")[:] = CENTRES
        cube = group.createVariable(
            "reflectance", "f4", ("wavelength", "northing", "easting"), "zlib", fill_value=-9999
        )
        cube.grid_mapping, cube[:] = "transverse_mercator", np.nan_to_num(IMAGE, nan=-9999).transpose(2, 0, 1)
    raster = open_raster(tmp_path)
    assert (raster.product, raster.bands.wavelengths) == ("AVIRIS-3", tuple(CENTRES))
    assert raster.grid.transform == tuple(grid(30))[:6] and rasterio.CRS.from_wkt(raster.grid.crs) == UTM
    assert_allclose(raster.read(), IMAGE, atol=1e-6)
