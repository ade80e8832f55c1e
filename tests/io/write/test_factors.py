"""A cube as factors: what GDAL and gtfhsr read of it, against the dense cube."""

import json
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gtfhsr
from gtfhsr.io.formats.factors.basis import TOLERANCE
from gtfhsr.io.formats.factors.product import product_of
from gtfhsr.io.raster import Bands
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import create_sink, write_raster
from gtfhsr.methods.cube import Factored

from files import read_tif, write_pair
from synthetic import psnr, scene, wavelengths

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def detail(cube):
    return np.nanmean(abs(np.diff(cube.astype(float), axis=1)), (0, 1))


def like_a_fused_cube(rows, cols):
    """Without the noise that each band has of its own."""
    cube = scene(rows, cols)
    axes = np.linalg.svd(cube[:50].reshape(-1, 40), full_matrices=False)[2][:9]
    return (cube @ axes.T @ axes).astype("f4")


def both_readings(path):
    ours = open_raster(path)
    assert product_of(ours) is not None
    return ours.read(), read_tif(path)[0]


@pytest.fixture(scope="module")
def stored(tmp_path_factory, grid):
    path, cube = tmp_path_factory.mktemp("factors") / "a.vrt", like_a_fused_cube(200, 300)
    cube[:30, :50] = np.nan
    write_raster(path, cube, Layout(cube.shape, grid, Bands(tuple(wavelengths()))))
    return path, cube


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([1e-12, 1, 1e4]), st.sampled_from([0, -0.5, 3000]), st.booleans())
def test_any_units_and_gaps(tmp_path_factory, seed, unit, offset, is_noise):
    rng = np.random.default_rng(seed)
    shape = rng.integers(20, 200), rng.integers(20, 200), rng.integers(1, 12)
    cube = rng.random(shape) if is_noise else rng.random((*shape[:2], 2)) @ rng.random((2, shape[2]))
    cube = (unit * (cube + offset)).astype("f4")
    for _ in range(rng.integers(4)):  # whole pixels, whole bands, or some of each
        cube[: rng.choice([9, 999]), : rng.choice([9, 999]), rng.random(shape[2]) < rng.choice([0.3, 0.3, 1])] = np.nan
    gtfhsr.write(path := tmp_path_factory.mktemp("any") / "a.vrt", cube)
    allowed = np.fmax(3 * TOLERANCE * detail(cube), 1e-5 * unit * offset)
    for reading in both_readings(path):
        assert_array_equal(np.isnan(reading), np.isnan(cube))
        assert not (np.sqrt(np.nanmean((reading - cube).astype(float) ** 2, (0, 1))) > allowed).any()


@pytest.mark.parametrize("value", [0, 7, np.nan])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 130, 4)])
def test_uniform_images(tmp_path, value, shape):
    gtfhsr.write(tmp_path / "a.vrt", np.full(shape, value, "f4"))
    for reading in both_readings(tmp_path / "a.vrt"):
        assert_allclose(reading, np.full(shape, value), 1e-4)


def test_it_is_small_and_records_its_error(stored):
    path, cube = stored
    assert sum(file.stat().st_size for file in path.parent.iterdir()) < cube.nbytes / 6
    with rasterio.open(path) as dataset:
        tags, names = dataset.tags(), dataset.descriptions
    error = np.sqrt(np.nanmean((read_tif(path)[0] - cube) ** 2))
    assert json.loads(tags["gtfhsr_factor_error"])["rmse"] == pytest.approx(error, rel=0.15)
    assert (tags["gtfhsr_factors"], names[0]) == ("1", "400.0 nm")


@pytest.mark.parametrize(("side", "depth"), [(12, 0.02), (3, 0.1), (1, 0.3)])
def test_rare_absorptions_are_kept(tmp_path, side, depth):
    cube, places = like_a_fused_cube(300, 400), [(5, 7, 3), (285, 381, 20), (127, 255, 33)]
    usual = cube.copy()
    for row, col, band in places:
        cube[row : row + side, col : col + side, band] *= 1 - depth
    gtfhsr.write(tmp_path / "a.vrt", cube)
    kept = open_raster(tmp_path / "a.vrt").read() - usual
    for row, col, band in places:
        patch = np.s_[row : row + side, col : col + side, band]
        assert kept[patch].sum() / (cube - usual)[patch].sum() == pytest.approx(1, abs=0.1)


def test_one_very_bright_pixel_is_not_clipped(tmp_path):
    cube = like_a_fused_cube(200, 300)
    cube[77, 201] *= 1000
    gtfhsr.write(tmp_path / "a.vrt", cube)
    assert_allclose(open_raster(tmp_path / "a.vrt").read(), cube, 1e-4, 1e-3)


def test_blocks_with_their_own_bases_and_a_floor(tmp_path):
    rng, knees = np.random.default_rng(0), np.array([0.2, np.nan, 0.05, 0, 0.2])
    blocks = [Factored(rng.normal(0.5, 0.5, (128, 128, n)).astype("f4"), rng.random((n, 5)), knees) for n in (2, 3)]
    blocks[0].scores[:9], blocks[1].basis[:, 4] = 0, np.nan
    sink = create_sink(tmp_path / "a.vrt", Layout((128, 300, 5)))
    for col, block in zip((0, 128), blocks):
        sink.write_factors(0, col, block.scores, block.basis, block.knees)
    with pytest.raises(OSError, match="missing"):
        sink.finish()
    sink.write_empty(0, 256, 128, 44)
    sink.finish(2)
    dense = np.hstack([*(block.dense() for block in blocks), np.full((128, 44, 5), np.nan)])
    for reading in both_readings(sink.path):
        assert_allclose(reading[..., 1::2], dense[..., 1::2], atol=0.02)
        assert np.nanmean(abs(reading - dense) > 0.02) < 1e-3  # a value that rounds to zero passes for fill
        assert_array_equal(np.isnan(reading), np.isnan(dense))
        assert np.nanmin(reading[..., 2:]) >= 0 > np.nanmin(reading[..., 1]) and not reading[:9, :128].any()


def test_reading_is_lazy(stored):
    path, whole = stored[0], open_raster(stored[0]).read()
    lazy = gtfhsr.read(path)
    tracemalloc.start()
    spectrum = lazy[150, 290].values
    assert tracemalloc.get_traced_memory()[1] < whole.nbytes / 50
    tracemalloc.stop()
    assert_allclose(spectrum, whole[150, 290], atol=1e-6)
    for key in np.s_[::-7, 5:280:3, 4], np.s_[[190, 3, 3], :, 9:2:-1], np.s_[:0], np.s_[:, :, [30, 1]]:
        assert_allclose(lazy[key], whole[key], atol=1e-6)
    assert_allclose(lazy.chunk(y=64).mean("band"), np.mean(whole, 2), atol=1e-6)
    some = gtfhsr.read(path, bands="900-1000nm")
    assert_allclose(some, whole[..., -7:], atol=1e-6)
    assert_allclose(some.wavelength, wavelengths()[-7:])


def test_overviews_are_those_of_the_cube(stored):
    with rasterio.open(stored[0]) as dataset:
        assert dataset.overviews(1) == [2, 4]
        half = dataset.read(5, out_shape=(100, 150))
    assert_allclose(half, stored[1][..., 4].reshape(100, 2, 150, 2).mean((1, 3)), atol=1e-3)


@pytest.mark.parametrize("name", ["a.vrt", "é & 'b' 1:2.vrt"])
def test_it_moves_with_its_folder(tmp_path, cube, name):
    (tmp_path / "here").mkdir()
    gtfhsr.write(tmp_path / "here" / name, cube)
    moved = (tmp_path / "here").rename(tmp_path / "there")
    for reading in both_readings((moved / name).rename(moved / "renamed.vrt")):
        assert_allclose(reading, cube, atol=1)
    next(moved.glob("*.tif")).unlink()
    with pytest.raises(gtfhsr.InputError, match=r"scores\.tif"):
        gtfhsr.read(moved / "renamed.vrt")


def test_an_edited_vrt_means_what_gdal_says(tmp_path, cube):
    gtfhsr.write(path := tmp_path / "a.vrt", cube)
    with rasterio.open(path, "r+") as dataset:  # viewers save their statistics in this way
        dataset.update_tags(1, STATISTICS_MEAN=1)
    assert_allclose(*both_readings(path), 1e-5)
    path.write_text(path.read_text().replace("<LUT>", "<ScaleRatio>2</ScaleRatio><LUT>", 1))
    assert_allclose(gtfhsr.read(path), cube * [2, 1, 1, 1, 1], atol=2)


@pytest.mark.skipif(not shutil.which("gdal_translate"), reason="needs the system's GDAL")
def test_the_systems_gdal_reads_it(stored, tmp_path):
    subprocess.run(["gdal_translate", "-q", stored[0], tmp_path / "a.tif"], check=True)
    copy, ours = open_raster(tmp_path / "a.tif"), open_raster(stored[0])
    assert_allclose(copy.read(), ours.read(), atol=1e-6)
    assert (copy.bands, copy.grid.transform) == (ours.bands, ours.grid.transform)


def test_fusing_to_factors_resumes_and_costs_nothing(tmp_path):
    truth = scene(1056, 48)
    pair, options = write_pair(tmp_path, truth), {"psf": "box:4", "method": "guided", "threads": 1}
    gtfhsr.fuse_files(*pair, tmp_path / "dense.tif", **options)
    with pytest.raises(ZeroDivisionError):
        gtfhsr.fuse_files(*pair, tmp_path / "a.vrt", progress=lambda done, _: done and 1 / 0, **options)
    assert not list(tmp_path.glob("a.*"))
    assert gtfhsr.fuse_files(*pair, tmp_path / "a.vrt", **options).resumed >= 1
    assert psnr(truth, read_tif(tmp_path / "a.vrt")[0]) > psnr(truth, read_tif(tmp_path / "dense.tif")[0]) - 0.1


def test_a_batch_writes_factors_once(tmp_path, command):
    write_pair(tmp_path, scene(32, 32))
    Path("all.csv").write_text("hsi,msi,output,psf\nhsi.tif,msi.tif,a.vrt,box:4\n")
    for status in "done", "skipped":
        assert command("batch", "all.csv")[0] == 0 and status in Path("all.summary.csv").read_text()
    assert gtfhsr.read("a.vrt").shape == (32, 32, 40)


def test_its_parts_are_not_replaced_unasked(tmp_path, cube):
    (tmp_path / "a.scores.tif").write_text("mine")
    with pytest.raises(gtfhsr.InputError, match=r"a\.scores\.tif exists"):
        gtfhsr.write(tmp_path / "a.vrt", cube)
    with pytest.raises(gtfhsr.InputError, match="Leave out the dtype"):
        gtfhsr.write(tmp_path / "b.vrt", cube, scale=1)


@pytest.mark.parametrize("name", ["b.tif", "b.hdr", "b.nc", "b.zarr", "b.mat", "b.npz", "b.vrt"])
def test_converting_a_part(stored, command, name):
    bounds = 366015 + 30 * 20, 5809965 - 30 * 170, 366015 + 30 * 290, 5809965 - 30 * 10
    assert command("convert", stored[0], "-o", name, "--bands", "3,1", "--bounds", *bounds)[0] == 0
    part, whole = gtfhsr.read(name), gtfhsr.read(stored[0])[10:170, 20:290, [2, 0]]
    assert_allclose(part, whole, atol=1e-3 if name == "b.vrt" else 1e-6)
    for coordinate in "x", "y", "wavelength":
        assert_allclose(part[coordinate], whole[coordinate])


def test_converting_to_int16_keeps_the_tags_and_the_input(stored, command):
    assert command("convert", stored[0], "-o", "b.tif", "--dtype", "int16", "--cog")[0] == 0
    assert command("convert", "b.tif", "-o", "c.nc", "--dtype", "int16")[0] == 0
    assert_allclose(gtfhsr.read("b.tif"), gtfhsr.read(stored[0]), atol=5.1e-5)
    assert_array_equal(gtfhsr.read("c.nc"), gtfhsr.read("b.tif"))
    assert b"gtfhsr_factor_error" in Path("c.nc").read_bytes()
    status, _, message = command("convert", stored[0], "-o", "d.tif", "--dtype", "int16", "--scale", 1)
    assert status == 2 and "--scale 0.0001" in message
    status, _, message = command("convert", stored[0], "-o", stored[0].with_suffix(".scores.tif"), "--overwrite")
    assert status == 2 and "would change the input" in message


def test_the_scores_are_the_same_file_on_any_threads(tmp_path):
    cube = like_a_fused_cube(300, 700)
    for threads in 1, 2:
        write_raster(tmp_path / f"{threads}.vrt", cube, Layout(cube.shape), threads=threads)
    assert (tmp_path / "1.scores.tif").read_bytes() == (tmp_path / "2.scores.tif").read_bytes()


@pytest.mark.parametrize("is_big", [False, True])
def test_the_scores_have_overviews_in_either_kind_of_tiff(tmp_path, monkeypatch, is_big):
    if is_big:
        monkeypatch.setattr("gtfhsr.io.formats.tiff.header.MAX_CLASSIC_BYTES", 1000)
    cube, sink = like_a_fused_cube(256, 520), create_sink(tmp_path / "a.vrt", Layout((256, 520, 40)))
    for left in range(0, 520, 128):
        sink.write(0, left, cube[:, left : left + 128])
    (tmp_path / "a.scores.tif").write_bytes(b"II*\0 left by an interrupted run")
    sink.finish(2)
    assert (tmp_path / "a.scores.tif").read_bytes()[2:3] == (b"+" if is_big else b"*")
    assert_allclose(open_raster(sink.path).read(), cube, atol=0.003)
    with rasterio.open(tmp_path / "a.scores.tif") as dataset:
        scores, smallest = dataset.read(), dataset.read(out_shape=(32, 65))
        assert dataset.overviews(1) == [2, 4, 8]
    assert_allclose(smallest, scores.reshape(-1, 32, 8, 65, 8).mean((2, 4)), atol=1.5)


def test_a_block_waits_in_int16_only_if_that_is_fine_enough(tmp_path):
    rng, sink = np.random.default_rng(0), create_sink(tmp_path / "a.vrt", Layout((128, 256, 5)))
    scores, basis = rng.random((128, 256, 3), np.float32), rng.random((3, 5))
    scores[5, 200, 1] = 1e5
    for left in 0, 128:
        sink.write_factors(0, left, scores[:, left : left + 128], basis)
    usual, with_a_spike = (piece.stat().st_size for piece in sorted(sink.folder.iterdir()))
    assert with_a_spike - usual == 2 * 128 * 128 * 3
    sink.finish()
    assert_allclose(open_raster(sink.path).read(), scores @ basis, 1e-5, 0.01)
