import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.read.reading import open_raster

ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
CODES = {"u1": 1, "i2": 2, "f4": 4, "f8": 5, "c8": 6, "u2": 12}


@pytest.fixture
def save(tmp_path, cube):
    def save(extra="", image=cube, name="a.img", interleave="bsq", dtype="<f4", offset=0):
        (tmp_path / name).write_bytes(bytes(offset) + image.transpose(ORDERS[interleave]).astype(dtype).tobytes())
        (tmp_path / "a.hdr").write_text(
            f"ENVI\nsamples = 9\nlines   = 6\nbands = 5\nheader offset = {offset}\n"
            f"interleave = {interleave}\n"
            f"data type = {CODES[dtype[1:]]}\nbyte order = {int(dtype[0] == '>')}\n{extra}\n",
            "utf-8",
        )
        return tmp_path / "a.hdr"

    return save


@pytest.mark.parametrize("interleave", ORDERS)
@pytest.mark.parametrize("dtype", ["<u1", ">i2", "<u2", ">f4", "<f8"])
def test_any_interleave_type_and_byte_order(save, cube, interleave, dtype):
    raster = open_raster(save(interleave=interleave, dtype=dtype, offset=13))
    assert_array_equal(raster.read(), cube)
    assert_array_equal(raster.read(slice(1, 4), slice(2, 7)), cube[1:4, 2:7])


@pytest.mark.parametrize("name", ["a", "a.dat", "a.BSQ"])
def test_named_by_header_or_data(save, cube, name):
    header = save(name=name)
    for path in (header, header.with_name(name)):
        assert_array_equal(open_raster(path).read(), cube)
        assert set(open_raster(path).files) == {header, header.with_name(name)}


@pytest.mark.parametrize(
    ("fields", "scale", "offset"),
    [
        ("reflectance scale factor = 10000", 1e-4, 0),
        ("data gain values = {1, 2, 3, 4, 5}\ndata offset values = {1,1,1,1,1}", np.arange(1, 6), 1),
        ("reflectance scale factor = 100\ndata gain values = {.01, .01, .01, .01, .01}", 0.01, 0),
    ],
)
def test_scale_and_nodata(save, cube, fields, scale, offset):
    cube[2, 3] = -99
    values = open_raster(save(f"{fields}\ndata ignore value = -99", dtype="<i2")).read()
    assert_allclose(values, np.where(cube < 0, np.nan, cube * scale + offset), rtol=1e-6)


def test_undeclared_fill_is_nodata_with_a_warning(save, cube):
    cube[0, 0] = -9999
    with pytest.warns(FusionWarning, match="-9999"):
        values = open_raster(save(dtype="<i2")).read()
    assert_array_equal(values, np.where(cube < 0, np.nan, cube))


@pytest.mark.parametrize("unit", ["Micrometers", "Unknown", "µm"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_band_descriptions(save, cube, unit, encoding):
    header = save(
        f"; a comment = {{\nWavelength Units = {unit}\nwavelength = {{\n0.9, 0.8,\n 0.7, 0.6, 0.5}}\n"
        "fwhm = {.01,.01,.01,.01,.02}\nbbl = {1,0,1,1,1}\nband names = {é, b = 2, c, d, e}"
    )
    header.write_text(header.read_text("utf-8"), encoding, newline="\r\n")
    raster = open_raster(header)
    assert raster.bands.wavelengths == (900, 800, 700, 600, 500)
    assert raster.bands.fwhm == (10, 10, 10, 10, 20)
    assert raster.bands.good == (True, False, True, True, True)
    assert raster.bands.names == ("é", "b = 2", "c", "d", "e")
    assert_array_equal(raster.read(), cube)


def test_doubtful_wavelengths_warn(save):
    with pytest.warns(FusionWarning, match="one number for each"):
        assert open_raster(save("wavelength = {400, 500}")).bands.wavelengths is None
    with pytest.warns(FusionWarning, match="cannot be"):
        raster = open_raster(save("wavelength = {.4, .5, .6, .7, .8}\nwavelength units = nm"))
    assert raster.bands.wavelengths[0] == 400


@pytest.mark.parametrize(("pixel", "rotation"), [("1, 1", ""), ("1.5, 2.5", ""), ("1, 1", ", rotation=30")])
def test_map_info_agrees_with_gdal(save, pixel, rotation):
    header = save(f"map info = {{UTM, {pixel}, 380952.37, 5820372.35, 30, 30, 33, North, WGS-84{rotation}}}")
    grid = open_raster(header).grid
    with rasterio.open(header.with_suffix(".img")) as dataset:
        assert_allclose(grid.transform, tuple(dataset.transform)[:6], rtol=1e-12)
    assert rasterio.CRS.from_wkt(grid.crs).to_epsg() == 32633


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ("lines = 7", "truncated"),
        ("lines = 99999999999", "claims a size"),
        ("bands = 0", "empty"),
        ("samples = nine", "whole number"),
        ("data type = 6", "complex"),
        ("data type = 77", "unknown"),
        ("interleave = other", "interleave"),
        ("wavelength = {1, 2", "never closed"),
        ("data gain values = {1, 2}", "gain"),
        ("map info = {UTM, 1}", "map info"),
    ],
)
def test_bad_headers(save, fields, message):
    with pytest.raises(InputError, match=message):
        open_raster(save(fields))


def test_header_without_data_or_with_two(save):
    header = save()
    save(name="a.dat")
    with pytest.raises(InputError, match="Name the data file"):
        open_raster(header)
    for suffix in (".img", ".dat"):
        header.with_suffix(suffix).unlink()
    with pytest.raises(InputError, match="without its data"):
        open_raster(header)


def test_truncated_after_opening(save):
    raster = open_raster(save())
    raster.files[0].write_bytes(b"1234")
    with pytest.raises(InputError, match="truncated"):
        raster.read()


def test_surplus_data_warns(save):
    with pytest.warns(FusionWarning, match="describes only"):
        open_raster(save("data type = 2"))
