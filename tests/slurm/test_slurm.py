"""Jobs under a real SLURM. `make test-slurm` starts one and runs these."""

import csv
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gtfhsr
from gtfhsr.pipeline.run import budget

from files import read_tif, write_pair
from manual import BLOCK, ROOT, write_stand_ins
from synthetic import scene

pytestmark = pytest.mark.skipif("GTFHSR_TEST_SLURM" not in os.environ, reason="run by make test-slurm")
PATIENCE = 600  # seconds


@pytest.fixture(autouse=True)
def campaign(tmp_path, monkeypatch):
    """A folder with the manual's files, and an empty queue afterwards."""
    monkeypatch.chdir(write_stand_ins(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__INTERFACE", "lo")
    for name, _, text in BLOCK.findall((ROOT / "docs/large.md").read_text()):
        if name:
            Path(name).write_text(text)
    yield
    cancel_all()


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def cancel_all():
    assert run("scancel", "--partition=test").returncode == 0
    until(lambda: not run("squeue", "--noheader").stdout)


def submit(*arguments):
    """The highest exit status of the job's tasks."""
    return run("sbatch", "--wait", *arguments).returncode


def statuses(summary):
    return [row["status"] for row in csv.DictReader(Path(summary).read_text().splitlines())]


def write_manifest(rows):
    Path("scenes.csv").write_text("hsi,msi,output\n" + "".join(f"enmap.tif,sentinel2.tif,{n}.npy\n" for n in rows))


def test_the_manuals_array():
    assert submit("array.sbatch") == 0
    assert [statuses(f"scenes.summary.{shard}of2.csv") for shard in (1, 2)] == [["done"], ["done"]]
    assert gtfhsr.read("first.tif").shape == gtfhsr.read("second.zarr").shape == (96, 96, 100)
    assert run("gtfhsr", "batch", "scenes.csv", "--status").returncode == 0


def test_a_partial_resubmission():
    write_manifest(range(1, 9))
    script = Path("array.sbatch").read_text()
    Path("four.sbatch").write_text(script.replace('/2"', '/4"'))
    Path("counting.sbatch").write_text(script.replace('/2"', '/$SLURM_ARRAY_TASK_COUNT"'))
    assert submit("--array=0-3", "four.sbatch") == 0
    for row in 2, 4, 6:
        Path(f"{row}.npy").unlink()

    status = run("gtfhsr", "batch", "scenes.csv", "--status")
    assert re.findall(r"(\d)\.npy pending", status.stdout) == ["2", "4", "6"] and "--array=0,2" in status.stderr
    assert submit("--array=0,2", "counting.sbatch") == 2
    assert submit("--array=0,2", "four.sbatch") == 0
    assert statuses("scenes.summary.0of4.csv") == ["done", "skipped"]
    assert run("gtfhsr", "batch", "scenes.csv", "--status").returncode == 0


@pytest.mark.parametrize("flags", ["", "--workers 2"])
def test_a_cancelled_job_leaves_its_summary_and_carries_on(flags):
    write_manifest(range(30))
    job = "--cpus-per-task=2", "--mem=8G", "--output=job.log", f"--wrap=exec gtfhsr batch scenes.csv {flags}"
    Path("job.log").touch()
    assert run("sbatch", *job).returncode == 0
    until(lambda: "done" in Path("job.log").read_text())
    cancel_all()
    log, before = Path("job.log").read_text(), statuses("scenes.summary.csv")
    assert set(before) == {"done", "pending"} and "interrupted by SIGTERM" in log and "Traceback" not in log

    assert submit(*job) == 0
    after = statuses("scenes.summary.csv")
    assert set(after) == {"done", "skipped"} and after.count("skipped") >= before.count("done")


@pytest.mark.parametrize(
    ("flags", "launcher", "threads", "megabytes"),
    [
        (["--mem=1000"], "", 1, 1049),
        (["--ntasks=4", "--mem=4000"], "srun", 1, 1049),
        (["--ntasks=2", "--cpus-per-task=1", "--mem-per-cpu=500"], "srun", 1, 525),
    ],
)
def test_each_task_takes_its_own_share(flags, launcher, threads, megabytes):
    assert submit(*flags, "--output=job.log", f"--wrap={launcher} gtfhsr info") == 0
    log = Path("job.log").read_text()
    assert set(re.findall(r"thread budget +(\d+)", log)) == {str(threads)}
    assert set(re.findall(r"memory limit +(\d+) MB", log)) == {str(megabytes)}


def test_the_manuals_jobqueue_example_is_closed_to_others():
    look = """
        import os, urllib.error, urllib.request
        assert cluster.scheduler_address.startswith("tls://")
        keys = [name for name in os.listdir() if name.startswith(".dask-jobqueue")]
        assert keys and not any(os.stat(name).st_mode & 0o077 for name in keys)
        for page in "status", "info/main/workers.html", "json/identity.json":
            try:
                urllib.request.urlopen(f"http://127.0.0.1:{cluster.scheduler.http_server.port}/{page}")
            except urllib.error.HTTPError as error:
                print(error.code)
"""
    Path("jobqueue.py").write_text(Path("jobqueue.py").read_text() + look)
    done = run(sys.executable, "jobqueue.py")
    assert (done.returncode, done.stdout.split()) == (0, ["404"] * 3), done.stderr
    gtfhsr.fuse_files("enmap.tif", "sentinel2.tif", "alone.tif")
    np.testing.assert_array_equal(gtfhsr.read("cluster.zarr"), read_tif("alone.tif")[0])


@pytest.mark.parametrize("adaptive", [True, False])
def test_a_worker_whose_job_is_cancelled(adaptive, tmp_path, monkeypatch):
    from dask_jobqueue import SLURMCluster

    def lose_the_worker(done, _):
        if done == 2:
            assert run("scancel", "--partition=test").returncode == 0

    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    files = write_pair(tmp_path, scene(640, 512, 12))
    gtfhsr.fuse_files(*files, "alone.tif")
    with SLURMCluster(
        cores=1,
        memory="4GB",
        interface="lo",
        security=True,
        shared_temp_directory=".",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if adaptive:
            cluster.adapt(minimum_jobs=0, maximum_jobs=1)
            monkeypatch.setenv("GTFHSR_WAIT_SECONDS", "120")
            gtfhsr.fuse_files(*files, "out.tif", scheduler=cluster, progress=lose_the_worker)
            assert len(list(tmp_path.glob("slurm-*.out"))) > 1
        else:
            cluster.scale(jobs=1)
            cluster.wait_for_workers(1)
            monkeypatch.setenv("GTFHSR_WAIT_SECONDS", "3")
            with pytest.raises(TimeoutError, match="no workers"):
                gtfhsr.fuse_files(*files, "out.tif", scheduler=cluster, progress=lose_the_worker)
            assert gtfhsr.fuse_files(*files, "out.tif").resumed >= 2
    np.testing.assert_array_equal(read_tif("out.tif")[0], read_tif("alone.tif")[0])
