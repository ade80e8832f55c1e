"""Disks that are full, file systems without locks, and systems without POSIX calls."""

import errno
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gtfhsr
from gtfhsr import FusionWarning, InputError
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write import writing
from gtfhsr.io.write.staging import Staging, check_file_target, write_text
from gtfhsr.pipeline import job

from files import write_pair
from synthetic import scene

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
DISK_BYTES = 4 * 2**20
NAMES = ["a.tif", "a.hdr", "a.mat", "a.npy", "a.npz", "a.nc", "a.zarr"]
COMPRESSED = [("a.tif", {"cog": True}), ("a.nc", {"compress": True}), ("a.zarr", {"compress": True})]
OUTPUTS = [(name, {}) for name in NAMES] + COMPRESSED
NOISE = np.random.default_rng(0).random((256, 256, 2), np.float32)


@pytest.fixture
def disk(tmp_path):
    """A real file system of 4 MiB."""
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("no file system can be mounted")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk, leaving=0):
    with (disk / "other").open("ab") as file:
        file.write(bytes(max(shutil.disk_usage(disk).free - leaving, 0)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("free", [0, 200_000])
def test_too_small_a_disk_is_found_before_the_work(disk, tmp_path, command, monkeypatch, name, free):
    fill(disk, free)
    monkeypatch.setattr(job.Job, "run", None)
    status, _, message = command("fuse", *write_pair(tmp_path), "-o", disk / name)
    assert status == 1 and f"No space for {disk / name}: it needs " in message and f"{free / 1e6:.1f} MB" in message
    assert list(disk.iterdir()) == [disk / "other"]


@pytest.mark.parametrize(("name", "options"), OUTPUTS)
def test_the_space_that_is_asked_for_suffices(disk, name, options):
    fill(disk, writing.space_needed(disk / name, Layout(NOISE.shape, **options)).most + 4096)
    gtfhsr.write(disk / name, NOISE, **options)
    assert_array_equal(gtfhsr.read(disk / name), NOISE)


@pytest.mark.filterwarnings("ignore:.*may not fit")
@pytest.mark.parametrize(("name", "options"), OUTPUTS)
def test_a_disk_that_fills_at_any_moment_leaves_nothing(disk, monkeypatch, name, options):
    """Another program takes the space just after it was checked."""
    most = writing.space_needed(disk / name, Layout(NOISE.shape, **options)).most
    for free in [0, 4096, 8192, 16384, *range(most // 8, most * 5 // 8 + 1, most // 8)]:
        monkeypatch.setattr(writing, "check_space", lambda *_, free=free: fill(disk, free))
        with pytest.raises(OSError, match=f"No space for {disk / name}: it needs") as caught:
            gtfhsr.write(disk / name, NOISE, **options)
        assert caught.value.errno == errno.ENOSPC and list(disk.iterdir()) == [disk / "other"]
        (disk / "other").unlink()


def test_a_job_carries_on_once_there_is_room(disk, tmp_path):
    arguments, options = (*write_pair(tmp_path, scene(64, 64)), disk / "a.tif"), {"psf": "box:4", "method": "guided"}
    with pytest.raises(OSError, match="No space for") as caught:
        gtfhsr.fuse_files(*arguments, cog=True, progress=lambda *_: fill(disk), **options)
    assert "are kept" in caught.value.__notes__[0] and not (disk / "a.tif").exists()
    (disk / "other").unlink()
    assert gtfhsr.fuse_files(*arguments, cog=True, **options).resumed == 1


def test_finished_work_counts_as_room(disk):
    layout = Layout((512, 512, 3))
    with Staging(disk / "a.tif") as staging:
        writing.create_sink(staging.output, layout).write(0, 0, np.ones((384, 512, 3)))
    writing.check_target(disk / "a.tif", [], False, layout)
    fill(disk, 500_000)
    with pytest.raises(OSError, match="No space"):
        writing.check_target(disk / "a.tif", [], False, layout)


def test_an_output_that_fits_only_compressed_is_tried(disk):
    with pytest.warns(FusionWarning, match="may not fit"):
        gtfhsr.write(disk / "a.zarr", np.ones((512, 512, 8)), compress=True)


def test_a_report_on_a_full_disk(disk):
    fill(disk)
    with pytest.raises(OSError, match=r"No space for .*a\.html"):
        write_text(disk / "a.html", "text")
    with pytest.raises(OSError, match=r"No space for .*a\.json"):
        check_file_target(disk / "a.json", [], False)


def test_a_limit_on_the_size_of_files(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**27, limits[1]))
    try:
        with pytest.raises(OSError, match="ulimit -f"):
            gtfhsr.write(tmp_path / "a.tif", np.broadcast_to(np.float32(1), (2048, 2048, 9)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


ROUND_TRIPS = f"""
import numpy as np, gtfhsr
from gtfhsr.io.write.staging import Staging
cube = np.random.default_rng(0).random((130, 9, 2), np.float32)
for name, options in {OUTPUTS}:
    gtfhsr.write(name, cube, overwrite=True, **options)
    assert np.array_equal(gtfhsr.read(name), cube), name
try:
    with Staging("a.tif"), Staging("a.tif"):
        raise SystemExit("two jobs got in")
except gtfhsr.InputError:
    pass
"""
BARE_FILE_SYSTEM = """
#include <errno.h>
#include <sys/stat.h>
int flock(int file, int operation) { errno = CODE; return -1; }
int fsync(int file) { struct stat s; fstat(file, &s); errno = CODE; return S_ISDIR(s.st_mode) ? -1 : 0; }
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD and a C compiler")
@pytest.mark.parametrize("code", [524, errno.ENOLCK])
def test_without_locks_and_synced_folders(tmp_path, code):
    """The calls fail in the C library, so that HDF5 meets that too."""
    build = ["cc", "-shared", "-fPIC", f"-DCODE={code}", "-o", tmp_path / "bare.so", "-x", "c", "-"]
    subprocess.run(build, input=BARE_FILE_SYSTEM, text=True, check=True)
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "bare.so")}
    subprocess.run([sys.executable, "-c", ROUND_TRIPS], cwd=tmp_path, env=environment, check=True)


def test_without_posix_calls(tmp_path):
    removal = """
import asyncio, os, subprocess, sys, xarray, zarr, h5py, dask.array
sys.modules["fcntl"] = None
for name in "pwrite pread fdatasync posix_fallocate posix_fadvise O_DIRECT O_DIRECTORY statvfs link".split():
    delattr(os, name)
"""
    subprocess.run([sys.executable, "-c", removal + ROUND_TRIPS], cwd=tmp_path, check=True)


def test_without_locks_a_killed_job_does_not_block_the_next(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    script = (
        "import sys; from gtfhsr.io.write.staging import Staging; sys.modules['fcntl'] = None\n"
        "with Staging('a.tif'): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="Another job"), Staging("a.tif"):
            pass
        other.kill()
    with Staging("a.tif"):
        pass
    Path(".a.tif.partial/.lock").write_text("17 another-node\n")
    with pytest.warns(FusionWarning, match="another-node"), Staging("a.tif"):
        pass
