import csv
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gtfhsr

from files import read_tif, write_pair
from synthetic import scene


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "campaign").mkdir()
    write_pair(tmp_path / "campaign")
    return tmp_path / "campaign"


def summary(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_a_spreadsheets_manifest_with_options(command, folder):
    np.savetxt(folder / "blur.txt", np.ones((4, 4)))
    rows = [
        "HSI;Msi;Output;Method;PSF;Offset;Max Memory;Remarks",
        "",
        "hsi.tif;msi.tif;a.tif;Guided;blur.txt;1,0 1,0;1,5GB;é",
        ";;;;;;;",
    ]
    (folder / "list.csv").write_bytes("\r\n".join(rows).encode("utf-8-sig"))
    status, _, messages = command("batch", "campaign/list.csv")
    assert status == 0 and "'remarks' is no option" in messages
    gtfhsr.fuse_files(folder / "hsi.tif", folder / "msi.tif", "b.tif", method="guided", psf="box:4", offset=1)
    np.testing.assert_array_equal(read_tif(folder / "a.tif")[0], read_tif("b.tif")[0])
    [row] = summary(folder / "list.summary.csv")
    assert row["status"] == "done" and float(row["agreement"]) == 1 and float(row["seconds"]) > 0


def test_bad_rows_are_named_first_and_the_others_go_on(command, folder):
    rows = {
        "hsi.tif,msi.tif,a.tif,": "",
        "=1+1,msi.tif,b.tif,": "does not exist",
        "hsi.tif,msi.tif,./a.tif,": "line 2 too",
        "hsi.tif,msi.tif,c.tif,best": "Unknown method",
        "msi.tif,hsi.tif,d.tif,": "swapped",
        "hsi.tif,msi.tif,msi.tif,": "an input",
        "hsi.tif,,e.tif,": "left empty",
        "hsi.tif,msi.tif,f.tif,": "",
    }
    (folder / "list.csv").write_text("\n".join(["hsi,msi,output,method", *rows]))
    status, _, messages = command("batch", folder / "list.csv")
    assert status == 2 and messages.rindex("error") < messages.index("a.tif done")
    found = summary(folder / "list.summary.csv")
    for row, cause in zip(found, rows.values(), strict=True):
        assert row["status"] == ("invalid" if cause else "done") and cause in row["message"]
    assert found[1]["hsi"] == "'=1+1"
    assert sorted(path.name for path in folder.glob("?.tif")) == ["a.tif", "f.tif"]


def test_a_rerun_skips_what_is_done_and_notices_what_is_out_of_date(command, folder):
    (folder / "list.csv").write_text("hsi,msi,output\nhsi.tif,msi.tif,a.tif\nhsi.tif,msi.tif,b.tif\n")
    assert command("batch", folder / "list.csv")[0] == 0
    moved = Path(shutil.move(folder, "elsewhere"))
    (moved / "b.tif").unlink()
    before = (moved / "a.tif").stat().st_mtime_ns
    assert command("batch", moved / "list.csv")[0] == 0
    assert [(row["status"], row["agreement"]) for row in summary(moved / "list.summary.csv")] == [
        ("skipped", "1.0"),
        ("done", "1.0"),
    ]
    write_pair(moved, scene(64, 48, seed=1))
    status, _, messages = command("batch", moved / "list.csv")
    assert status == 2 and "other inputs or settings" in messages
    assert (moved / "a.tif").stat().st_mtime_ns == before
    assert command("batch", moved / "list.csv", "--overwrite")[0] == 0


@pytest.mark.parametrize("first", [0, 1])
def test_shards_share_the_rows(command, folder, first):
    (folder / "list.csv").write_text("hsi,msi,output\n" + "".join(f"hsi.tif,msi.tif,{n}.npy\n" for n in range(4)))
    done = []
    for shard in range(first, first + 3):
        assert command("batch", folder / "list.csv", "--shard", f"{shard}/3")[0] == 0
        done += [row["output"] for row in summary(folder / f"list.summary.{shard}of3.csv") if row["status"] == "done"]
    assert sorted(done) == [f"{n}.npy" for n in range(4)]


def submit(monkeypatch, command, manifest, tasks, total=None):
    """Each task of `sbatch --array`, with SLURM's variables. Without `total`, N is the count of tasks."""
    for name, value in {"COUNT": len(tasks), "MIN": min(tasks), "MAX": max(tasks)}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    statuses = set()
    for task in tasks:
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(task))
        statuses.add(command("batch", manifest, "--shard", f"{task}/{total or len(tasks)}")[0])
    return statuses


def test_the_status_names_what_to_resubmit(command, folder, monkeypatch):
    manifest = folder / "list.csv"
    manifest.write_text("hsi,msi,output,psf\n" + "".join(f"hsi.tif,msi.tif,{n}.npy,box:4\n" for n in range(1, 6)))
    assert submit(monkeypatch, command, manifest, [1, 3], total=4) == {0}
    before = sorted(folder.rglob("*"))
    status, rows, messages = command("batch", manifest, "--status")
    assert (status, rows) == (1, "line 3: 2.npy pending.\nline 5: 4.npy pending.\n")
    assert "3 of 5 rows are done" in messages and "--array=2,4" in messages

    assert submit(monkeypatch, command, manifest, [2, 4]) == {2}
    assert sorted(folder.rglob("*")) == before
    assert submit(monkeypatch, command, manifest, [2, 4], total=4) == {0}
    assert command("batch", manifest, "--status")[:2] == (0, "")


def test_the_status_says_why_a_row_failed(command, folder, monkeypatch):
    def fail(*_):
        raise OSError("the disk went away")

    (folder / "list.csv").write_text("hsi,msi,output\nhsi.tif,msi.tif,a.npy\nnone.tif,msi.tif,b.npy\n")
    monkeypatch.setattr("gtfhsr.pipeline.job.Job.run", fail)
    assert command("batch", folder / "list.csv")[0] == 1
    status, rows, _ = command("batch", folder / "list.csv", "--status")
    assert status == 2 and "the disk went away" in rows.splitlines()[0] and "does not exist" in rows.splitlines()[1]


def test_the_summary_is_there_before_each_row_starts(command, folder, monkeypatch):
    def look(*_):
        seen.append([row["status"] for row in summary(folder / "list.summary.csv")])
        raise OSError

    seen = []
    (folder / "list.csv").write_text("hsi,msi,output\nhsi.tif,msi.tif,a.npy\nhsi.tif,msi.tif,b.npy\n")
    monkeypatch.setattr("gtfhsr.pipeline.job.Job.run", look)
    monkeypatch.setattr("gtfhsr.batch.run._SUMMARY_TIME_SHARE", 1)
    command("batch", folder / "list.csv")
    assert seen == [["pending", "pending"], ["failed", "pending"]]


def test_sigterm_leaves_the_summary(folder):
    (folder / "list.csv").write_text("hsi,msi,output\n" + "".join(f"hsi.tif,msi.tif,{n}.npy\n" for n in range(100)))
    arguments = [sys.executable, "-m", "gtfhsr", "batch", folder / "list.csv"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as job:
        assert "0.npy done" in job.stderr.readline()
        job.terminate()
        assert job.stderr.read().endswith("interrupted by SIGTERM\n")
    statuses = [row["status"] for row in summary(folder / "list.summary.csv")]
    assert job.returncode == 128 + signal.SIGTERM and (statuses[0], statuses[99]) == ("done", "pending")


def test_no_row_replaces_a_file_from_which_another_picks_an_array(command, folder):
    np.savez(folder / "pair.npz", hsi=read_tif(folder / "hsi.tif")[0], msi=read_tif(folder / "msi.tif")[0])
    (folder / "list.csv").write_text("hsi,msi,output\nhsi.tif,msi.tif,pair.npz\npair.npz:hsi,pair.npz:msi,a.npy\n")
    status, _, messages = command("batch", folder / "list.csv", "--overwrite")
    assert status == 2 and "pair.npz is an input" in messages and "hsi" in np.load(folder / "pair.npz")


@pytest.mark.parametrize(
    ("header", "flags", "words"),
    [
        ("hsi,msi,output,methd", (), "Write method"),
        ("hsi,msi,output,x", ("--shard", "4/3"), "no shard"),
        ("hsi,msi,output,x", ("--summary", "campaign/msi.tif", "--overwrite"), "msi.tif"),
    ],
)
def test_faults_of_the_whole_manifest_stop_it_before_any_work(command, folder, header, flags, words):
    (folder / "list.csv").write_text(f"{header}\nhsi.tif,msi.tif,a.tif,bgs\n")
    status, _, messages = command("batch", folder / "list.csv", *flags)
    assert status == 2 and words in messages and not (folder / "a.tif").exists()
