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
JOB_2 = "934b53decad45c42faafde5ad36b31e29487b4db44a733a166adb542586469e6"  # since version 2 of receipts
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
    ("more", "boundary"),
    [({"version": 2, "tone": None, "band_grids": [[1, 0]]}, "reflect"), ({"version": 3, "boundary": "zero"}, "zero")],
)
def test_a_later_calibration(tmp_path, more, boundary):
    (tmp_path / "c.json").write_text(json.dumps(CALIBRATION | more))
    loaded = Calibration.load(tmp_path / "c.json")
    assert (loaded.shift, loaded.boundary) == ((0, 0.5), boundary)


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


@pytest.mark.filterwarnings("ignore:.*given PSF")
@pytest.mark.parametrize("more", [{"version": 1}, {"version": 2, "corrections": []}])
def test_a_run_that_an_earlier_release_began_is_finished_and_mixes_no_tiles(pair, more):
    folder = Path(".out.npy.partial")
    folder.mkdir()
    state = {"fingerprint": JOB, "side": 128, "calibration": CALIBRATION, "scale": None, "warnings": [], **more}
    (folder / "state.json").write_text(json.dumps(state))
    (folder / "done.log").write_text("\n0 0 1 done")
    np.save(folder / "out.npy", np.full((256, 128, 2), -7, "f4"))
    with pytest.warns(gtfhsr.FusionWarning, match="release 0.2 or earlier of gtfhsr began it"):
        assert gtfhsr.fuse_files(*pair, "out.npy", psf="box:2").resumed == 0
    gtfhsr.fuse_files(*pair, "fresh.npy", psf="box:2")
    np.testing.assert_array_equal(np.load("out.npy"), np.load("fresh.npy"))


@pytest.mark.filterwarnings("ignore:.*given PSF")
@pytest.mark.parametrize("release", [gtfhsr.__version__, "0.2.9"])
def test_an_interrupted_run_is_carried_on_by_its_own_release_alone(pair, release):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gtfhsr.fuse_files(*pair, "out.npy", psf="box:2", progress=stop)
    path = Path(".out.npy.partial/state.json")
    state = {"version": 3, "release": release, "fingerprint": JOB_2, "side": 256, "calibration": CALIBRATION}
    path.write_text(json.dumps(state | {"scale": None, "warnings": [], "corrections": []}))
    path.with_name("done.log").write_text("\n0 0 1 0.2500 done")
    if release == gtfhsr.__version__:
        outcome = gtfhsr.fuse_files(*pair, "out.npy", psf="box:2")
        assert (outcome.resumed, outcome.coded_share) == (1, 0.25)
    else:
        with pytest.warns(gtfhsr.FusionWarning, match="release 0.2.9"):
            assert gtfhsr.fuse_files(*pair, "out.npy", psf="box:2").resumed == 0


@pytest.mark.parametrize("made", [{"version": 1, "job": JOB}, {"version": 2, "job": JOB_2}])
def test_a_finished_batch(pair, command, made):
    save("out.npy", np.zeros(1, "u1"))
    Path("all.csv").write_text("hsi,msi,output,psf\nhsi.npy,msi.npy,out.npy,box:2\n")
    Path(".all.csv.done").mkdir()
    output = "343e0b74371c950e0fe7f50599ade703c03150ab16e5f2411f12e64ebdba8c96"
    receipt = {**made, "output": output, "result": {"seconds": 1.5, "agreement": 0.5, "warnings": ""}}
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
    assert known_as(Path(pair[0]).absolute()) == JOB_2
    save(pair[0], np.load(pair[0])[::-1])
    assert known_as(pair[0]) != JOB_2
