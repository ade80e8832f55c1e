import subprocess
import sys

import pytest

from gtfhsr.errors import InputError
from gtfhsr.io.read.reading import open_raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.staging import Staging, check_file_target, write_text
from gtfhsr.io.write.writing import check_target, write_raster


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["a.tif", "a.hdr", "a.zarr"])
def test_overwriting_is_asked_for(tmp_path, cube, name):
    write_raster(name, cube, Layout(cube.shape))
    stale = tmp_path / f"{name.replace('hdr', 'img')}.aux.xml"
    stale.touch()
    with pytest.raises(InputError, match="--overwrite"):
        write_raster(name, cube, Layout(cube.shape))
    write_raster(name, cube[:2], Layout((2, 9, 5)), overwrite=True)
    assert open_raster(name).shape == (2, 9, 5)
    assert not stale.exists()


def test_inputs_are_never_targets(tmp_path, cube):
    for name in ("in.tif", "in.bsq", "in.zarr"):
        write_raster(name, cube, Layout(cube.shape))
    (tmp_path / "soft.tif").symlink_to("in.tif")
    (tmp_path / "hard.tif").hardlink_to("in.tif")
    for target, source in [
        ("in.tif", "in.tif"),
        ("soft.tif", "in.tif"),
        ("in.tif", "soft.tif"),
        ("hard.tif", "in.tif"),
        ("in.img", "in.bsq"),
        ("in.zarr/new.tif", "in.zarr"),
        ("in.zarr", "in.zarr/cube"),
    ]:
        with pytest.raises(InputError, match="the input"):
            check_target(target, [tmp_path / source], overwrite=True)
    with pytest.raises(InputError, match="the header of"):
        check_target("in.img", [], overwrite=True)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("a.xyz", "extension"),
        ("no/a.tif", "does not exist"),
        ("mine.zarr", "folder"),
        ("a" * 300 + ".tif", "long"),
    ],
)
def test_impossible_targets(tmp_path, target, message):
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(InputError, match=message):
        check_target(target, [], overwrite=True)


def test_text_files(tmp_path):
    check_file_target("a.html", [], overwrite=False)
    write_text("a.html", "é")
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["é"]
    with pytest.raises(InputError, match="exists"):
        check_file_target("a.html", [], overwrite=False)


def test_a_killed_job_frees_the_lock_and_keeps_its_work():
    script = (
        "from gtfhsr.io.write.staging import Staging\n"
        "with Staging('a.tif') as staging:\n"
        "    staging.output.write_text('half'); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        with pytest.raises(InputError, match="Another job"), Staging("a.tif"):
            pass
        job.kill()
    with Staging("a.tif") as staging:
        assert staging.output.read_text() == "half"
        staging.clear()
        assert not staging.output.exists()
        with pytest.raises(InputError, match="Another job"), Staging("a.tif"):
            pass


def test_a_file_that_appeared_meanwhile_is_kept(tmp_path):
    with Staging("a.npy") as staging:
        staging.output.write_text("ours")
        (staging.folder / "state.json").touch()
        (tmp_path / "a.npy").write_text("theirs")
        with pytest.raises(InputError, match="exists"):
            staging.publish(overwrite=False)
        assert (tmp_path / "a.npy").read_text() == "theirs"
        staging.publish(overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["ours"]


@pytest.mark.parametrize(("first", "second"), [("a.hdr", "a.img"), ("a.img", "a.hdr"), ("a.bsq", "a.bil")])
def test_outputs_with_one_header_have_one_lock(first, second):
    with Staging(first), pytest.raises(InputError, match="Another job"), Staging(second):
        pass


def test_envi_work_of_the_first_release_is_taken_over(tmp_path):
    (earlier := tmp_path / ".a.img.partial").mkdir()
    for name in ("a.img", "a.hdr", "state.json", ".lock"):
        (earlier / name).write_text(name)
    with Staging("a.img") as staging:
        assert (staging.folder / "state.json").read_text() == "state.json"
        staging.publish(overwrite=False)
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["a.hdr", "a.img"]
