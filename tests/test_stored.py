"""What users store, in every version that was released. Add to these literals, and never change them."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import gtfhsr
from gtfhsr import Calibration, InputError
from gtfhsr.pipeline.job import Job
from gtfhsr.pipeline.options import Options

JOB = "10f7dd569e797608a8ce68fed93d15928e705740bf2360d51be87e4aeba90315"
CALIBRATION = {
    "format": "gtfhsr-calibration", "version": 1, "ratio": [2, 2], "offset": [0.5, 1], "psf": [[1.0]],
    "srf": [[0.25, 0.75]], "gain": [2], "dark": [3], "hsi_noise": [0, 0.1], "msi_noise": [0.2], "tolerance": [0],
    "agreement": 0.99,
}  # fmt: skip


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_calibration(tmp_path, encoding):
    (tmp_path / "c.json").write_text(json.dumps(CALIBRATION), encoding)
    loaded = Calibration.load(tmp_path / "c.json")
    assert (loaded.shift, loaded.srf.tolist(), loaded.dark.tolist()) == ((0, 0.5), [[0.25, 0.75]], [3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[]", "format"),
        (json.dumps(CALIBRATION | {"version": 99}), "Update"),
        (json.dumps(CALIBRATION | {"gain": [1, 2]}), "gain"),
        (json.dumps(CALIBRATION | {"srf": "x"}), "real numbers"),
    ],
)
def test_a_damaged_or_newer_calibration_is_refused(tmp_path, text, words):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(InputError, match=rf"c\.json.*{words}"):
        Calibration.load(tmp_path / "c.json")


def save(name, array):
    np.save(name, array)
    os.utime(name, (1e9, 1e9))


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    msi = (np.arange(256)[:, None] * np.arange(128) % 251).astype("u1")
    save("hsi.npy", np.dstack([msi[::2, ::2], msi[1::2, ::2]]))
    save("msi.npy", msi)
    return "hsi.npy", "msi.npy"


def test_an_interrupted_run(pair):
    folder = Path(".out.npy.partial")
    folder.mkdir()
    state = {"version": 1, "fingerprint": JOB, "side": 128, "calibration": CALIBRATION, "scale": None, "warnings": []}
    (folder / "state.json").write_text(json.dumps(state))
    (folder / "done.log").write_text("\n0 0 1 done")
    np.save(folder / "out.npy", np.full((256, 128, 2), -7, "f4"))
    assert gtfhsr.fuse_files(*pair, "out.npy", psf="box:2").resumed == 1
    cube = np.load("out.npy")
    assert (cube[:128] == -7).all() and cube[128:].mean() == pytest.approx(np.load("hsi.npy")[64:].mean(), rel=0.02)


def test_a_finished_batch(pair, command):
    save("out.npy", np.zeros(1, "u1"))
    Path("all.csv").write_text("hsi,msi,output,psf\nhsi.npy,msi.npy,out.npy,box:2\n")
    Path(".all.csv.done").mkdir()
    output = "343e0b74371c950e0fe7f50599ade703c03150ab16e5f2411f12e64ebdba8c96"
    receipt = {"version": 1, "job": JOB, "output": output, "result": {"seconds": 1.5, "agreement": 0.5, "warnings": ""}}
    Path(".all.csv.done/9dd9b0894bc279a684f7.json").write_text(json.dumps(receipt))
    assert command("batch", "all.csv")[0] == 0
    assert "skipped,1.5,0.5" in Path("all.summary.csv").read_text()


@pytest.mark.parametrize("name", ["out.mat", "out.npz"])
def test_outputs_whose_metadata_are_variables(tmp_path, name):
    cube = np.arange(24, dtype="f4").reshape(2, 4, 3)
    stored = {"cube": cube, "gtfhsr_format": 1, "transform": [10, 0, 100, 0, -10, 900], "wavelength": [450, 550, 650]}
    savemat(tmp_path / name, stored) if name.endswith("mat") else np.savez(tmp_path / name, **stored)
    read = gtfhsr.read(tmp_path / name)
    np.testing.assert_array_equal(read, cube)
    assert (read.x[0], read.y[0], read.wavelength.values.tolist()) == (105, 895, [450, 550, 650])


def test_a_job_is_known_by_its_arrays_and_bytes_too(pair):
    def known_as(hsi):
        return Job(hsi, pair[1], "out.npy", Options(psf="box:2")).fingerprint

    with h5py.File("both.h5", "w") as file:
        file["spring/cube"] = file["autumn/cube"] = np.load(pair[0])
    assert known_as("both.h5:spring/cube") != known_as("both.h5:autumn/cube")
    assert known_as(Path(pair[0]).absolute()) == JOB
    save(pair[0], np.load(pair[0])[::-1])
    assert known_as(pair[0]) != JOB
