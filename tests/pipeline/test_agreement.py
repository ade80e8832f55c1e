"""Under any pattern of gaps, tiles agree with the whole, and files with arrays and DataArrays."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from rasterio.env import get_gdal_config

import gtfhsr
from gtfhsr.io.flags import Flag
from gtfhsr.pipeline import memory
from gtfhsr.pipeline.run import budget
from gtfhsr.pipeline.screen import sample

from files import grid, read_tif, write_pair, write_tif
from synthetic import box_pair, psnr, responses, scene

CUBE = scene(256, 256, 12)
KNOWN = {"psf": gtfhsr.psf.box(4), "srf": responses(4, 12), "corrections": False, "method": "hypersharpen"}

pytestmark = pytest.mark.filterwarnings("ignore::gtfhsr.errors.FusionWarning")


def with_gaps(seed):
    """Draw a pair with gaps of any shape, bands and marker, and say where its HSI is whole and far from them."""
    rng = np.random.default_rng(seed)
    pair = [np.float32(image + 0.003 * rng.standard_normal(image.shape)) for image in box_pair(CUBE)]
    for _ in range(rng.integers(1, 4)):
        image = pair[int(rng.random() < 0.3)]
        rows, cols = np.rot90(np.indices(image.shape[:2]) / len(image), rng.integers(4), (1, 2))
        size, marker = rng.uniform(0.2, 0.62), rng.choice([np.nan, np.nan, 0, -9999, -0.9999])
        shapes = [rows < size, (rows < size) & (cols < size), rows + cols < 1.5 * size]
        if np.isnan(marker):
            shapes += [np.hypot(rows - 0.5, cols - size) < size / 3, rng.random(rows.shape) < size / 4]
        bands = np.arange(image.shape[2]) >= rng.choice([0, 0, image.shape[2] // 2, image.shape[2] - 1])
        image[shapes[rng.integers(len(shapes))][..., None] & bands] = marker
    return pair


@pytest.mark.parametrize("seed", range(12))
def test_any_pattern_of_gaps(tmp_path, monkeypatch, seed):
    hsi, msi = with_gaps(seed)
    whole = gtfhsr.fuse(hsi, msi, **KNOWN).cube
    for module in budget, memory:
        monkeypatch.setattr(module, "preferred_side", lambda scene: 128)
    files = write_tif(tmp_path / "h.tif", hsi, grid(40)), write_tif(tmp_path / "m.tif", msi, grid(10))
    assert gtfhsr.fuse_files(*files, tmp_path / "out.tif", quality=tmp_path / "q.tif", **KNOWN).tiles == 4
    tiled, flags = read_tif(tmp_path / "out.tif")[0], read_tif(tmp_path / "q.tif")[0][..., 0].astype(int)

    # Each kind of input gives the same cube.
    np.testing.assert_allclose(gtfhsr.fuse(hsi, msi, **KNOWN).cube, tiled, atol=1e-5)
    labelled = [xr.DataArray(image, dims=("y", "x", "band")) for image in (hsi, msi)]
    labelled = [image.chunk(x=50) for image in labelled] if seed % 2 else labelled
    np.testing.assert_allclose(gtfhsr.fuse(*labelled, **KNOWN).cube, tiled, atol=1e-5)

    # The tiles do not show: neither in what is left empty, nor in the error.
    empty = np.isnan(tiled) | (tiled == 0).all(2, keepdims=True)
    np.testing.assert_array_equal(np.isnan(tiled), np.isnan(whole))
    np.testing.assert_array_equal(empty.all(2), flags & Flag.NO_DATA != 0)
    assert not empty[flags == 0].any()
    assert psnr(CUBE[flags == 0], tiled[flags == 0]) > psnr(CUBE[flags == 0], whole[flags == 0]) - 0.5
    filled = ~empty.any(2)
    assert psnr(CUBE[filled], tiled[filled]) > psnr(CUBE[filled], whole[filled]) - 3


def test_a_band_that_a_tile_lacks_is_predicted_and_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    hsi, msi = box_pair(CUBE)
    hsi[:40, :, 7] = np.nan
    files = write_tif(tmp_path / "h.tif", hsi, grid(40)), write_tif(tmp_path / "m.tif", msi, grid(10))
    gtfhsr.fuse_files(*files, tmp_path / "out.tif", quality=tmp_path / "q.tif", **KNOWN)
    cubes = read_tif(tmp_path / "out.tif")[0], gtfhsr.fuse(hsi, msi, **KNOWN).cube
    tiled, whole = (np.sqrt(np.mean((cube - CUBE)[:128, :, 7] ** 2)) for cube in cubes)
    assert tiled < min(1.2 * whole, CUBE[..., 7].std() / 2)
    flags = read_tif(tmp_path / "q.tif")[0][..., 0]
    assert (flags[:160] == Flag.BANDS_MISSING).all() and not flags[160:].any()


def test_arrays_in_tiles_keep_their_precision_history_and_uncertainty(monkeypatch):
    monkeypatch.setattr(memory, "preferred_side", lambda scene: 128)
    known, seen = KNOWN | {"method": None}, []
    settings = gtfhsr.BgsSettings(uncertainty=True, patch=128)
    result = gtfhsr.fuse(*box_pair(CUBE), settings=settings, callback=seen.append, **known)
    assert result.cube.dtype == np.float64 and psnr(CUBE, result.cube) > 36
    assert tuple(seen) == result.history and (result.uncertainty > 0).all()
    assert bool(result.history) == (result.coded_share > 0)


@pytest.mark.parametrize("fault", ["zeros", "zeros and gaps", "rare band"])
def test_what_the_sample_misses_leaves_no_shape_of_a_tile(monkeypatch, fault):
    monkeypatch.setattr(sample, "WHOLE_BYTES", 0)
    monkeypatch.setattr(sample, "_MOST_SIDE", 16)
    monkeypatch.setattr(sample, "_WINDOWS", 1)  # only the first corner
    hsi, msi = box_pair(CUBE)
    if fault == "rare band":
        hsi[:40, :, 7] = np.nan
    else:
        hsi[24:, 24:] = 0
        hsi[60:, 60:] = 0 if fault == "zeros" else np.nan
    whole = gtfhsr.fuse(hsi, msi, **KNOWN).cube
    monkeypatch.setattr(memory, "preferred_side", lambda scene: 128)
    tiled = gtfhsr.fuse(hsi, msi, **KNOWN).cube
    if fault == "rare band":
        np.testing.assert_array_equal(np.isnan(tiled), np.isnan(hsi).repeat(4, 0).repeat(4, 1))
        np.testing.assert_array_equal(np.isnan(whole), np.isnan(tiled))
    else:
        assert not np.nan_to_num(tiled[112:, 112:]).any()
        assert psnr(CUBE[:96], tiled[:96]) > psnr(CUBE[:96], whole[:96]) - 0.5


def test_overlapping_jobs_leave_gdals_cache_as_it_was(tmp_path):
    files, before, both_running = write_pair(tmp_path), get_gdal_config("GDAL_CACHEMAX"), threading.Barrier(2)

    def run(name):
        gtfhsr.fuse_files(*files, tmp_path / name, progress=lambda *_: both_running.wait(60))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, ["a.tif", "b.tif"]))
    assert get_gdal_config("GDAL_CACHEMAX") == before
