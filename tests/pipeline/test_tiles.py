import contextlib
import errno
import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import gtfhsr
from gtfhsr import FusionWarning, InputError
from gtfhsr.calibration.scene import chips, survey
from gtfhsr.io.storage.sinks import PackedSink
from gtfhsr.io.write.staging import Staging
from gtfhsr.pipeline.job import Job
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run import budget, runners
from gtfhsr.pipeline.screen import sample

from files import grid, read_tif, write_pair, write_tif
from synthetic import box_pair, psnr, responses, scene

CUBE = scene(384, 272, 12)
SEAMS = np.logical_or.outer(*(np.isin(np.arange(n), (126, 127, 128, 129, 254, 255, 256, 257)) for n in CUBE.shape[:2]))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    monkeypatch.setattr(chips, "_MOST_CHIPS", 4)
    monkeypatch.setattr(survey, "_WHOLE_PIXELS", 0)
    monkeypatch.setattr(sample, "WHOLE_BYTES", 0)


@pytest.mark.parametrize("method", ["bgs", "guided"])
@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
def test_tiles_lose_nothing_and_leave_no_seam(tmp_path, method, boundary):
    pair = gtfhsr.simulate(CUBE, gtfhsr.psf.agk(4), responses(4, 12), 4, offset=(5, -1), boundary=boundary)
    files = write_tif(tmp_path / "h.tif", pair[0], grid(40)), write_tif(tmp_path / "m.tif", pair[1], grid(10))
    assert gtfhsr.fuse_files(*files, tmp_path / "out.tif", method=method, boundary=boundary).tiles == 9
    tiled, whole = read_tif(tmp_path / "out.tif")[0], gtfhsr.fuse(*pair, method=method, boundary=boundary).cube
    assert psnr(CUBE, tiled) > psnr(CUBE, whole) - 0.2
    assert np.std((tiled - CUBE)[SEAMS]) < 1.1 * np.std((whole - CUBE)[SEAMS])


def test_gaps_fall_as_they_do_untiled_and_empty_tiles_are_not_solved(tmp_path, monkeypatch):
    hsi, msi = box_pair(CUBE)
    hsi[np.add.outer(np.arange(96), np.arange(68)) < 78] = np.nan
    hsi[60:68, 60:66], msi[:40], msi[225:, :165] = np.nan, np.nan, np.nan
    files = write_tif(tmp_path / "h.tif", hsi, grid(40)), write_tif(tmp_path / "m.tif", msi, grid(10))
    solved, solve = [], runners.Tiling.solve
    monkeypatch.setattr(
        runners.Tiling, "solve", lambda self, index, *rest: solved.append(index) or solve(self, index, *rest)
    )
    gtfhsr.fuse_files(*files, tmp_path / "out.tif")
    tiled, whole = read_tif(tmp_path / "out.tif")[0], gtfhsr.fuse(hsi, msi).cube
    np.testing.assert_array_equal(np.isnan(tiled), np.isnan(whole))
    known = ~np.isnan(whole[..., 0])
    assert psnr(CUBE[known], tiled[known]) > psnr(CUBE[known], whole[known]) - 0.3
    assert sorted(solved[:-1]) == list(range(1, 9))  # the last is the whole


def stop_after(count, error):
    def progress(done, _):
        if done == count:
            raise error

    return progress


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".nc", ".zarr"])
def test_a_killed_run_carries_on_to_the_same_cube(tmp_path, suffix):
    files, out = write_pair(tmp_path, CUBE), tmp_path / f"out{suffix}"
    code = f"""
import os, signal, gtfhsr
from gtfhsr.pipeline.run import budget
from gtfhsr.calibration.scene import chips, survey
budget.preferred_side, chips._MOST_CHIPS, survey._WHOLE_PIXELS = lambda scene: 128, 4, 0
kill = lambda done, total: done == 5 and os.kill(os.getpid(), signal.SIGKILL)
gtfhsr.fuse_files(*{list(map(str, [*files, out]))!r}, progress=kill)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    assert not out.exists()
    with (tmp_path / f".{out.name}.partial" / "done.log").open("a") as log:
        log.write("\n8 0 1 do")  # a line that the kill tore
    assert gtfhsr.fuse_files(*files, out).resumed == 5
    gtfhsr.fuse_files(*files, tmp_path / "straight.tif")
    np.testing.assert_array_equal(gtfhsr.read(out), read_tif(tmp_path / "straight.tif")[0])
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("method", ["bgs", "sfim"])
def test_columns_are_written_in_tall_blocks(tmp_path, monkeypatch, method):
    monkeypatch.setattr(budget, "preferred_side", lambda scene: 256)
    pair, blocks, store = write_pair(tmp_path, CUBE, 4), [], PackedSink._store
    gtfhsr.fuse_files(*pair, tmp_path / "out.tif", method=method)
    monkeypatch.setattr(PackedSink, "_store", lambda *given: blocks.append(given[1:3]) or store(*given))
    gtfhsr.fuse_files(*pair, tmp_path / "out.mat", method=method, threads=1)
    np.testing.assert_allclose(loadmat(tmp_path / "out.mat")["cube"], read_tif(tmp_path / "out.tif")[0], atol=1e-5)
    assert {(0, 0), (0, 128), (0, 256)} <= set(blocks) and all(row != 128 for row, _ in blocks)


@pytest.mark.parametrize("change", ["nothing", "input", "setting"])
def test_after_a_full_disk_only_the_same_job_resumes(tmp_path, change):
    files, out = write_pair(tmp_path, CUBE), tmp_path / "out.tif"
    with pytest.raises(OSError, match="same command carries on"):
        gtfhsr.fuse_files(*files, out, progress=stop_after(3, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))))
    assert not out.exists()
    if change == "input":
        write_pair(tmp_path, CUBE[::-1])
    with contextlib.nullcontext() if change == "nothing" else pytest.warns(FusionWarning, match="option has changed"):
        outcome = gtfhsr.fuse_files(*files, out, method="guided" if change == "setting" else "bgs")
    assert outcome.resumed == (3 if change == "nothing" else 0)
    assert psnr(CUBE[:: -1 if change == "input" else 1], read_tif(out)[0]) > 33


def test_a_second_job_for_the_same_output_is_refused(tmp_path):
    with Staging(tmp_path / "out.tif") as first:
        first.output.write_text("in progress")
        with pytest.raises(InputError, match="Another job"):
            gtfhsr.fuse_files(*write_pair(tmp_path), tmp_path / "out.tif")
        assert first.output.read_text() == "in progress"


def test_too_small_a_budget_names_one_that_does(tmp_path):
    files = write_pair(tmp_path, CUBE)
    with pytest.raises(InputError, match="too little for one tile") as refusal:
        gtfhsr.fuse_files(*files, tmp_path / "out.tif", max_memory="50MB")
    assert sorted(tmp_path.iterdir()) == sorted(files)
    least = str(refusal.value).split("--max-memory ")[1].split()[0]
    assert gtfhsr.fuse_files(*files, tmp_path / "out.tif", max_memory=least).tiles == 9


def test_only_spare_memory_enlarges_gdals_cache(tmp_path):
    job = Job(*write_pair(tmp_path, CUBE), tmp_path / "out.tif", Options())
    source = replace(job.scene.hsi.source, resident_bytes=100 << 20, cache_bytes=100 << 20)
    large_blocks = replace(job.scene, hsi=replace(job.scene.hsi, source=source))
    roomy = replace(job.budget(None), scene=large_blocks, memory=1 << 40)
    least, needed = roomy.scene.cache_bytes, roomy.needs(128, 1)
    assert roomy.cache_bytes(128, 1) == least + (500 << 20)
    assert replace(roomy, memory=needed).cache_bytes(128, 1) == least
    assert least < replace(roomy, memory=needed + 10**8).cache_bytes(128, 1) < least + 10**8
    assert replace(roomy, scene=job.scene).cache_bytes(128, 1) == job.scene.cache_bytes


def test_no_input_is_read_whole(tmp_path, monkeypatch):
    shares, read = [], gtfhsr.io.raster.Raster.read

    def spy(raster, *window):
        data = read(raster, *window)
        shares.append(data.size / np.prod(raster.shape))
        return data

    monkeypatch.setattr(gtfhsr.io.raster.Raster, "read", spy)
    gtfhsr.fuse_files(*write_pair(tmp_path, CUBE), tmp_path / "out.tif")
    assert 0 < max(shares) < 0.35


def test_int16_is_scaled_clipped_and_counted(tmp_path):
    files = write_pair(tmp_path, CUBE)
    for name, dtype in ("a.tif", "float32"), ("b.tif", "int16"):
        assert gtfhsr.fuse_files(*files, tmp_path / name, dtype=dtype).clipped == 0
    exact = read_tif(tmp_path / "a.tif")[0]
    np.testing.assert_allclose(gtfhsr.read(tmp_path / "b.tif"), exact, atol=0.51e-4)
    with pytest.warns(FusionWarning, match="clipped"):
        outcome = gtfhsr.fuse_files(*files, tmp_path / "c.tif", dtype="int16", scale=2e-5)
    assert outcome.clipped == np.sum(abs(exact.astype(float)) / 2e-5 > 32767.5) > 0
