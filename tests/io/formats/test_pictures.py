"""Images as tifffile, Pillow and ENVI save them, and what locates them."""

import os
import pickle
import warnings

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from rasterio.control import GroundControlPoint

from gtfhsr import FusionWarning, InputError
from gtfhsr.io.formats.tiff import tiles
from gtfhsr.io.location.crs import is_geographic, same_crs
from gtfhsr.io.read.reading import open_pair, open_raster
from gtfhsr.io.storage.raw import RawArray

UTM = "map info = {UTM, 1, 1, 366015, 5809965, 30, 30, 33, North, WGS-84}\n"
SIZE = "ENVI\nsamples = 9\nlines = 6\nbands = 5\ndata type = 4\ninterleave = bip\n"


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib", "bigtiff": True}])
def test_pages_are_bands(tmp_path, cube, options):
    tifffile.imwrite(tmp_path / "a.tif", cube[:, :6].transpose(2, 0, 1), photometric="minisblack", **options)
    raster = pickle.loads(pickle.dumps(open_raster(tmp_path / "a.tif")))
    assert_array_equal(raster.read(slice(1, 4), slice(2, 5)), cube[1:4, 2:5])


def test_pages_that_are_rows(tmp_path, save_tiff):
    image = np.random.default_rng(0).random((16, 20, 6), np.float32)
    tifffile.imwrite(tmp_path / "a.tif", image, photometric="minisblack")
    assert_array_equal(open_pair(save_tiff("h.tif", np.ones((4, 5, 9))), tmp_path / "a.tif")[1].read(), image)
    assert_array_equal(open_raster(tmp_path / "a.tif", "rcb").read(slice(3, 5)), image[3:5])


def test_pages_that_are_not_bands(tmp_path, cube):
    tifffile.imwrite(tmp_path / "dates.tif", np.ones((2, 5, 6, 9), "u1"), photometric="minisblack")
    with pytest.raises(InputError, match="one date"):
        open_raster(tmp_path / "dates.tif")
    tifffile.imwrite(tmp_path / "one.tif", np.ones((5, 6, 9), "u1"), photometric="minisblack", truncate=True)
    with pytest.raises(InputError, match="only the first has a page"):
        open_raster(tmp_path / "one.tif")
    for image in cube[..., 0], cube[::2, ::2, 0]:
        tifffile.imwrite(tmp_path / "thumb.tif", image, append=True)
    with pytest.warns(FusionWarning, match="Only the first"):
        assert_array_equal(open_raster(tmp_path / "thumb.tif").read(), cube[..., :1])


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_photographs_are_read_as_viewers_show_them(tmp_path, cube, suffix, orientation):
    picture, exif = Image.fromarray(cube[..., :3].astype("u1")), Image.Exif()
    exif[274] = orientation
    options = {"quality": 100, "subsampling": 0} if suffix == "jpg" else {"lossless": True}
    picture.save(tmp_path / f"a.{suffix}", exif=exif, **options)
    picture.info["exif"] = exif.tobytes()
    shown = np.array(ImageOps.exif_transpose(picture))
    raster = open_raster(tmp_path / f"a.{suffix}")
    assert raster.shape == shown.shape
    assert_allclose(raster.read(slice(1, 4), slice(2, 5)), shown[1:4, 2:5], atol=4 * (suffix == "jpg"))


def test_a_grey_palette_is_an_image(tmp_path, cube):
    Image.fromarray(cube[..., 0].astype("u1")).save(tmp_path / "a.bmp")
    assert_array_equal(open_raster(tmp_path / "a.bmp").read(), cube[..., :1])
    tifffile.imwrite(tmp_path / "mask.tif", cube[..., 0] > 50)
    assert_array_equal(open_raster(tmp_path / "mask.tif").read(), cube[..., :1] > 50)
    Image.fromarray(cube[..., :3].astype("u1")).quantize().save(tmp_path / "a.png")
    with pytest.raises(InputError, match="palette"):
        open_raster(tmp_path / "a.png")


def vrt(*sources, types=("Float32",) * 2, more=""):
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{n}">{more}<SimpleSource><SourceFilename relativeToVRT="1">{source}'
        f"</SourceFilename><SourceBand>{n}</SourceBand></SimpleSource></VRTRasterBand>"
        for n, (source, kind) in enumerate(zip(sources, types), 1)
    )
    return f'<VRTDataset rasterXSize="9" rasterYSize="6">{bands}</VRTDataset>'


def test_bands_of_mixed_types(tmp_path, save_tiff, cube):
    cube[..., 1] += 0.5
    cube[0, 0] = 0
    source = save_tiff("a.tif", cube)
    (tmp_path / "a.vrt").write_text(
        vrt("a.tif", "a.tif", types=("Byte", "Float32"), more="<NoDataValue>0</NoDataValue>")
    )
    raster = open_raster(tmp_path / "a.vrt")
    assert_array_equal(raster.read(), np.where(cube == 0, np.nan, cube)[..., :2])
    assert source in raster.files


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize("options", [{}, {"endianness": "big"}, {"bigtiff": "yes"}])
def test_plain_tiles_give_what_gdal_does(save_tiff, monkeypatch, interleave, options):
    monkeypatch.setattr(tiles, "SCRATCH_BYTES", 400)
    rng = np.random.default_rng(0)
    image = rng.integers(-3000, 3000, (50, 70, 4), "i2")
    raster = open_raster(
        save_tiff("a.tif", image, tiled=True, blockxsize=32, blockysize=16, interleave=interleave, **options)
    )
    assert isinstance(raster.reader.array, tiles.PlainTiles)
    for _ in range(20):
        rows, cols = (slice(*sorted(rng.integers(0, size + 1, 2))) for size in image.shape[:2])
        assert_array_equal(raster.read(rows, cols), image[rows, cols])
    assert_array_equal(pickle.loads(pickle.dumps(raster)).read(), image)


@pytest.mark.parametrize("planar", ["separate", "contig"])
@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"bigtiff": True}, {"rowsperstrip": 7}])
def test_plain_strips_are_one_raw_array(tmp_path, planar, options):
    rng = np.random.default_rng(0)
    image = rng.integers(-3000, 3000, (50, 70, 4), "i2")
    stored = image.transpose(2, 0, 1) if planar == "separate" else image
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", planarconfig=planar, **options)
    raster = pickle.loads(pickle.dumps(open_raster(tmp_path / "a.tif")))
    assert isinstance(raster.reader.array, RawArray)
    for _ in range(20):
        rows, cols = (slice(*sorted(rng.integers(0, size + 1, 2))) for size in image.shape[:2])
        assert_array_equal(raster.read(rows, cols), image[rows, cols])


def test_strips_out_of_order_are_left_to_gdal(tmp_path):
    image = np.arange(12 * 9, dtype="u2").reshape(12, 9, 1)
    tifffile.imwrite(tmp_path / "a.tif", image[::-1, :, 0], rowsperstrip=1)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        offsets = file.pages[0].tags["StripOffsets"]
        offsets.overwrite(offsets.value[::-1])
    assert_array_equal(open_raster(tmp_path / "a.tif").read(), image)


@pytest.mark.parametrize("blocks", [{"tiled": True, "blockxsize": 16, "blockysize": 16}, {"blockysize": 1}])
@pytest.mark.parametrize("options", [{"sparse_ok": True}, {"nbits": 12}, {"compress": "packbits"}])
def test_other_tiles_and_strips_are_left_to_gdal(save_tiff, blocks, options):
    image = np.tril(np.full((40, 40), 300, "u2"), -1)[..., None]
    assert_array_equal(open_raster(save_tiff("a.tif", image, **blocks, **options)).read(), image)


def test_the_cache_holds_two_rows_of_a_jpeg_2000s_blocks(tmp_path):
    blocks = {"blockxsize": 256, "blockysize": 256, "transform": rasterio.Affine.scale(10, -10)}
    with rasterio.open(tmp_path / "a.jp2", "w", "JP2OpenJPEG", 1100, 900, 1, dtype="uint16", **blocks) as file:
        file.write(np.ones((1, 900, 1100), "u2"))
    (tmp_path / "a.vrt").write_text(vrt("a.jp2", "a.jp2"))
    for name in "a.jp2", "a.vrt":
        assert open_raster(tmp_path / name).cache_bytes >= 2 * 5 * 256**2 * 2


@pytest.mark.parametrize("header", ["a.hdr", "a.tif.hdr"])
@pytest.mark.parametrize("named", ["tiff", "header"])
def test_a_header_beside_a_tiff(tmp_path, save_tiff, cube, grid, header, named):
    tiff = save_tiff("a.tif", cube, None, compress="deflate")
    fields = "wavelength = {1, 2, 2.1, 2.2, 2.3}\nbbl = {1, 0, 1, 1, 1}\nreflectance scale factor = 2\n"
    (tmp_path / header).write_text(SIZE + UTM + fields + f"data ignore value = {cube[0, 0, 0]}")
    raster = open_raster(tiff if named == "tiff" else tmp_path / header)
    assert_array_equal(raster.read(), np.where(cube == cube[0, 0, 0], np.nan, cube / 2))
    assert (raster.bands.wavelengths[1], raster.bands.good[1], raster.grid.transform) == (2000, False, grid.transform)
    assert tmp_path / header in raster.files


def test_a_header_of_another_image_is_not_the_tiffs(tmp_path, save_tiff, cube):
    (tmp_path / "a.hdr").write_text(SIZE + "reflectance scale factor = 2")
    with pytest.warns(FusionWarning, match="another size"):
        assert_array_equal(open_raster(save_tiff("a.tif", cube[1:])).read(), cube[1:])
    cube.tofile(tmp_path / "a.img")
    assert_array_equal(open_raster(save_tiff("a.tif", cube)).read(), cube)


def test_wavelengths_listed_for_the_whole_file(save_tiff, cube):
    path = save_tiff("a.tif", cube, edit=lambda file: file.update_tags(wavelengths="{450, 500, 550, 600, 650}"))
    assert open_raster(path).bands.wavelengths == (450, 500, 550, 600, 650)


@pytest.fixture
def envi_grid(tmp_path, cube):
    def envi_grid(text, encoding="utf-8"):
        cube.tofile(tmp_path / "e.img")
        (tmp_path / "e.hdr").write_text(SIZE + text, encoding)
        return open_raster(tmp_path / "e.hdr").grid

    return envi_grid


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [UTM, "Map Info={UTM,1,1,366.015,5809.965,0.03,0.03,\n33,North,WGS-84,units = Km}"])
def test_map_info_however_saved(envi_grid, grid, text, encoding):
    found = envi_grid(text, encoding)
    assert_allclose(found.transform, grid.transform)
    assert found.crs and same_crs(found.crs, grid.crs)


def test_quoted_values_of_a_header(envi_grid, grid):
    assert envi_grid('lines = "6"\n' + UTM.replace("{", '"{').replace("}", '}"')).transform == grid.transform


def test_geo_points_and_rpcs_of_a_header(tmp_path, envi_grid):
    found = envi_grid("geo points = {1, 1, 52, 15, 10, 1, 52, 15.009, 1, 7, 51.994, 15}")
    assert_allclose(found.transform, (0.001, 0, 15, 0, -0.001, 52), atol=1e-9)
    assert is_geographic(found.crs)
    rpcs = dict(envi_grid(f"rpc info = {{{', '.join(map(str, range(1, 94)))}}}").rpcs)
    with warnings.catch_warnings(action="ignore"), rasterio.open(tmp_path / "e.img") as dataset:
        assert all(
            np.array_equal(*(np.array(t[key].split(), float) for t in (rpcs, dataset.tags(ns="RPC")))) for key in rpcs
        )


def test_control_points(save_tiff, cube, grid):
    points = [GroundControlPoint(r, c, 366015 + 30 * c, 5809965 - 30 * r) for r in (0, 6) for c in (0, 9)]
    found = open_raster(save_tiff("a.tif", cube, None, gcps=points, crs=grid.crs)).grid
    assert (found.transform, len(found.control_points)) == (grid.transform, 4)
    assert found.crs and same_crs(found.crs, grid.crs)


@pytest.mark.parametrize("name", [b"caf\xe9.tif", b"caf\xe9/a.tif"])
def test_names_that_are_not_utf8(tmp_path, save_tiff, cube, grid, name):
    path = tmp_path / os.fsdecode(name)
    path.parent.mkdir(exist_ok=True)
    save_tiff("plain.tif", cube, None).rename(path)
    path.with_suffix(".tfw").write_text("30\n0\n0\n-30\n366030\n5809950\n")
    raster = open_raster(path)
    assert_array_equal(raster.read(), cube)
    assert raster.grid.transform == grid.transform and path.with_suffix(".tfw") in raster.files
    (tmp_path / "a.vrt").write_bytes(os.fsencode(vrt(os.fsdecode(name))))
    assert_array_equal(open_raster(tmp_path / "a.vrt").read(), cube[..., :1])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.tif", b"", "is empty"),
        ("a.mat", b"# Created by Octave 9", "Octave"),
        ("a.mat", b" 1.0000000e+00" * 20, "as text"),
        ("a.h5", b"\x0e\x03\x13\x01" + bytes(600), "HDF4"),
        ("a.npz", b"version https://git-lfs", "LFS"),
        ("a.nc", b"<!DOCTYPE html><html>", "web page"),
        ("a.npy", pickle.dumps([1]), "pickle"),
        ("a.vrt", vrt("gone.tif").encode(), r"gone\.tif, which does not exist"),
        ("a.vrt", vrt("a&b.tif").encode(), "well-formed"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_raster(tmp_path / name)


def test_a_missing_codec_is_not_damage(tmp_path, cube):
    tifffile.imwrite(tmp_path / "a.tif", cube[..., 0])
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(34712)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("a", (6, 9), "f4", chunks=(6, 9), compression=400, allow_unknown_filter=True)
        array.id.write_direct_chunk((0, 0), bytes(20))
    for name in "a.tif", "a.h5":
        with pytest.raises(InputError, match="compression that this installation lacks"):
            open_raster(tmp_path / name).read()


def service(url):
    return f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/a.xml</GetCapabilitiesUrl></GDAL_WMTS>"


def overviews(url):
    item = f'<MDI key="OVERVIEW_FILE">/vsicurl/{url}/a.tif</MDI>'
    return f'<PAMDataset><Metadata domain="OVERVIEWS">{item}</Metadata></PAMDataset>'


def warped(url):
    options = f"<GDALWarpOptions><SourceDataset>/vsicurl/{url}/a.tif</SourceDataset></GDALWarpOptions>"
    return f'<VRTDataset rasterXSize="9" rasterYSize="6" subClass="VRTWarpedDataset">{options}</VRTDataset>'


@pytest.mark.parametrize(
    "files",
    [
        lambda url: {"a.vrt": vrt(f"/vsicurl/{url}/a.tif")},
        lambda url: {"a.vrt": vrt(f"{url}/a.tif")},
        lambda url: {"a.vrt": vrt(f'NETCDF:"{url}/a.nc":r')},
        lambda url: {"a.vrt": warped(url)},
        lambda url: {"a.vrt": vrt("b.vrt"), "b.vrt": vrt(f"{url}/a.tif")},
        lambda url: {"a.vrt": vrt("b.xml"), "b.xml": service(url)},
        lambda url: {"a.vrt": vrt("a.tif"), "a.tif.ovr": service(url)},
        lambda url: {"a.xml": service(url)},
        lambda url: {"a.tif": None, "a.tif.MSK": warped(url)},
        lambda url: {"a.tif": None, "a.tif.aux.xml": overviews(url)},
    ],
)
def test_nothing_in_a_file_opens_an_address(tmp_path, save_tiff, cube, server, files):
    save_tiff("a.tif", cube)
    for name, text in files(server.url).items():
        if text:
            (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="not a local file"):
        open_raster(tmp_path / next(iter(files(server.url)))).read()
    assert not server.was_called()
