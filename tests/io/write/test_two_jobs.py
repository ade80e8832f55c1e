"""Two jobs on one output, where the system's lock does not keep them apart, and kills while publishing."""

import os
import platform
from pathlib import Path

import numpy as np
import pytest

import gtfhsr
from gtfhsr import FusionWarning, InputError
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write import locks
from gtfhsr.io.write.staging import Staging
from gtfhsr.io.write.writing import create_sink, publish

from files import write_pair
from synthetic import scene


@pytest.fixture
def move_to_node(tmp_path, monkeypatch):
    """As on Lustre with localflock, where every node's lock succeeds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(locks, "_set_lock", lambda *_, **__: None)
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.2)
    return lambda name: monkeypatch.setattr(platform, "node", lambda: name)


def test_a_job_at_work_on_another_node_is_left_alone(move_to_node):
    with Staging("a.npy") as first:
        first.output.write_text("first")
        move_to_node("second")
        with pytest.raises(InputError, match="Another job"), Staging("a.npy"):
            pass
        first.publish(overwrite=False)
    assert Path("a.npy").read_text() == "first"


@pytest.mark.parametrize("name", ["a.tif", "a.vrt", "a.zarr"])
def test_a_stalled_job_that_was_taken_for_dead_touches_nothing(move_to_node, name):
    layout = Layout((128, 128, 1))
    with Staging(name) as first:
        stale = create_sink(first.output, layout)
        first._lock._stop_beating()
        move_to_node("second")
        with pytest.warns(FusionWarning, match="no sign of life"), Staging(name) as second:
            second.clear()
            (sink := create_sink(second.output, layout)).write(0, 0, np.full(layout.shape, 2))
            steps = lambda: stale.write(0, 0, np.ones(layout.shape)), stale.sync, stale.finish, first.clear
            for step in *steps, lambda: first.publish(True):
                with pytest.raises(OSError, match="Another job has taken over"):
                    step()
            first.discard()
            first.__exit__()
            sink.finish()
            second.publish(overwrite=False)
    np.testing.assert_allclose(gtfhsr.read(name), 2, 1e-4)


def test_a_fusion_whose_folder_was_cleared_publishes_nothing(tmp_path):
    def take_over(done, total):
        if done == total:
            (tmp_path / ".a.tif.partial" / ".lock").write_text("17 another-node\n")

    with pytest.raises(OSError, match="Another job has taken over"):
        gtfhsr.fuse_files(*write_pair(tmp_path, scene(32, 32)), tmp_path / "a.tif", psf="box:4", progress=take_over)
    assert not (tmp_path / "a.tif").exists() and (tmp_path / ".a.tif.partial" / "a.tif").exists()


@pytest.mark.parametrize("name", ["a.tif", "a.hdr", "a.vrt"])
def test_a_cube_never_stands_beside_another_runs_quality_file(tmp_path, monkeypatch, name):
    """Looks at the folder after each rename, as a kill there would leave it."""
    layout, paths, seen = Layout((2, 2, 1)), (tmp_path / name, tmp_path / "quality.tif"), set()

    def run(value):
        with Staging(paths[0]) as cube, Staging(paths[1]) as quality:
            outputs = [(staging, create_sink(staging.output, layout)) for staging in (cube, quality)]
            for _, sink in outputs:
                sink.write(0, 0, np.full(layout.shape, value))
                sink.finish()
            publish(outputs, overwrite=True)

    def watched(rename):
        def renamed(*arguments):
            rename(*arguments)
            if paths[0].exists():
                seen.add(tuple(round(float(gtfhsr.read(path)[0, 0, 0])) for path in paths))

        return renamed

    run(1)
    for call in "rename", "replace":
        monkeypatch.setattr(os, call, watched(getattr(os, call)))
    run(2)
    assert seen == {(1, 1), (2, 2)}
