import io
import os
import pickle
import tarfile
import tempfile
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gtfhsr.errors import InputError
from gtfhsr.io.products.common import files, images
from gtfhsr.io.read.reading import open_raster

import stand_ins
from stand_ins import ENMAP, packed, save

CENTRES = [500, 700, 1200, 2200]
IMAGE, CLOUDS = np.random.default_rng(0).uniform(0.02, 0.9, (9, 7, 4)), np.eye(9, 7, dtype=bool)


@pytest.fixture
def folder(tmp_path):
    return stand_ins.enmap(tmp_path, IMAGE, CENTRES, CLOUDS)


@pytest.fixture
def copies(monkeypatch):
    """The labels of what is unpacked."""
    labels, unpack = [], files._Copy
    monkeypatch.setattr(files, "_Copy", lambda label, *rest: labels.append(label) or unpack(label, *rest))
    return labels


def test_only_what_allows_no_seeking_is_unpacked_and_only_once(folder, copies, monkeypatch):
    deflated = packed(folder, ".ZIP")
    for archive in packed(folder, ".tar"), packed(folder, ".zip", zipfile.ZIP_STORED), deflated:
        assert_allclose(open_raster(archive).read(), IMAGE, atol=1e-4)
    monkeypatch.setattr(images, "IN_PLACE_BYTES", 0)
    raster = open_raster(deflated)
    assert not copies

    for row in range(9):
        assert_allclose(raster.read(slice(row, row + 1)), IMAGE[[row]], atol=1e-4)
    assert len(copies) == 1


@pytest.mark.parametrize("suffix", [None, ".tar", ".tar.gz", ".zip"])
def test_a_large_uncompressed_image_is_read_past_gdals_cache(folder, monkeypatch, suffix):
    monkeypatch.setattr(images, "IN_PLACE_BYTES", 0)
    monkeypatch.setattr(images.Pixels, "__getitem__", lambda *_: pytest.fail("GDAL read it."))
    raster = pickle.loads(pickle.dumps(open_raster(packed(folder, suffix) if suffix else folder)))
    assert_allclose(raster.read(slice(2, 7), slice(1, 5)), IMAGE[2:7, 1:5], atol=1e-4)


@pytest.mark.parametrize("prefix", ["../../", "{}/", "a\\b\\", "./", "ä {{b}}/"])
def test_the_names_of_members_place_no_file(folder, tmp_path, monkeypatch, prefix):
    scratch = tmp_path / "deep/down/scratch"
    scratch.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with zipfile.ZipFile(scratch.parent / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in folder.iterdir():
            archive.writestr(prefix.format(tmp_path) + file.name, file.read_bytes())
            archive.writestr(f"__MACOSX/._{file.name}", "resource fork")
    before = set(tmp_path.rglob("*"))
    assert_allclose(open_raster(archive.filename).read(), IMAGE, atol=1e-4)
    assert set(tmp_path.rglob("*")) == before


def test_links_in_a_tar_are_not_followed(folder, tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(folder / f"{ENMAP}-METADATA.XML", f"{ENMAP}-METADATA.XML")
        link = tarfile.TarInfo(f"{ENMAP}-SPECTRAL_IMAGE.TIF")
        link.type, link.linkname = tarfile.SYMTYPE, str(folder / link.name)
        archive.addfile(link, io.BytesIO())
    with pytest.raises(InputError, match="no SPECTRAL_IMAGE"):
        open_raster(tmp_path / "a.tar")


@pytest.mark.parametrize("suffix", [".zip", ".tar", ".tar.gz"])
def test_a_cut_archive_is_refused(folder, suffix):
    archive = packed(folder, suffix)
    data = archive.read_bytes()
    archive.write_bytes(data[: len(data.rstrip(b"\0")) - 200])
    with pytest.raises(InputError, match="truncated"):
        open_raster(archive).read()


@pytest.mark.parametrize("suffix", [".zip", ".tar.gz"])
def test_unpacking_has_a_limit(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="more than its limit"):
        open_raster(packed(stand_ins.prisma(tmp_path, IMAGE, CENTRES, CLOUDS), suffix))


def test_a_claimed_size_is_refused_before_it_is_allocated(tmp_path):
    path = next(stand_ins.emit(tmp_path, IMAGE, CENTRES, CLOUDS).glob("*RFL_*"))
    with h5py.File(path, "r+") as file:
        for name, bands in [("reflectance", (4,)), ("location/lat", ()), ("location/lon", ())]:
            del file[name]
            file.create_dataset(name, (10**5, 10**5, *bands), "f4", chunks=True)
    with pytest.raises(InputError, match="limit"):
        open_raster(path)


@pytest.mark.parametrize("entity", ['"0.0001"', 'SYSTEM "gain.txt"'])
def test_xml_expands_no_entities(folder, entity):
    metadata = folder / f"{ENMAP}-METADATA.XML"
    text = metadata.read_text().replace("0.0001", "&gain;")
    metadata.write_text(text.replace("<level_X>", f"<!DOCTYPE level_X [<!ENTITY gain {entity}>]><level_X>"))
    with pytest.raises(InputError, match="entities"):
        open_raster(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_on_windows(folder, encoding):
    metadata = folder / f"{ENMAP}-METADATA.XML"
    metadata.write_text("\n" + metadata.read_text().replace("><", ">\n<"), encoding, newline="\r\n")
    assert open_raster(folder).bands.wavelengths == tuple(CENTRES)


def test_an_image_that_refers_to_another_file_is_not_followed(folder, tmp_path):
    other = save(tmp_path / "other.tif", CLOUDS, 30)
    (folder / f"{ENMAP}-QL_QUALITY_CLOUD.TIF").write_text(
        '<VRTDataset rasterXSize="7" rasterYSize="9"><VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{other}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match="QL_QUALITY_CLOUD"):
        open_raster(folder)


def test_one_of_several_products_is_chosen_by_a_part_of_its_name(tmp_path):
    order = tmp_path / "order"
    order.mkdir()
    for tile in 1, 2:
        archive = packed(
            stand_ins.enmap(tmp_path, IMAGE / tile, CENTRES, CLOUDS, name=ENMAP.replace("_001_", f"_00{tile}_")), ".ZIP"
        )
        archive.rename(order / archive.name)
    for source in order, packed(order, ".tar.gz"):
        with pytest.raises(InputError, match=r"several products.*_001_.*_002_"):
            open_raster(source)
        assert_allclose(open_raster(f"{source}:_002_").read(), IMAGE / 2, atol=1e-4)
        with pytest.raises(InputError, match="no product with '_003_'"):
            open_raster(f"{source}:_003_")


def test_a_folder_whose_name_is_not_utf8(folder, tmp_path):
    archives = [packed(folder, suffix) for suffix in (".zip", ".tar")]
    (parent := tmp_path / os.fsdecode(b"M\xfcnchen")).mkdir()
    for source in folder, *archives:
        assert_allclose(open_raster(source.rename(parent / source.name)).read(), IMAGE, atol=1e-4)
