"""A method of another package, and what the pipeline does for it."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import rasterio

import gtfhsr
from gtfhsr import InputError
from gtfhsr.methods import method_class, method_names, registry
from gtfhsr.pipeline.run import budget

from files import read_tif, write_pair
from synthetic import box_pair, scene

PLUG_IN = """
from dataclasses import dataclass

import numpy as np

from gtfhsr import InputError
from gtfhsr.methods import Factored, Method, Needs, Solution

problems = []


class Blocks(Method):
    name = title = "blocks"
    needs = Needs(convolution=True, separable=True, whole_image=True, as_published=True)

    @dataclass(frozen=True)
    class Settings:
        gain: float = 1.0

    def check(self, size):
        if size.hsi[0] < 8:
            raise InputError("Too small for blocks.")

    def solve(self, problem):
        problems.append(problem)
        problem.progress(1, 1)
        return Solution(Factored(self.settings.gain * np.kron(problem.hsi, np.ones((4, 4, 1)))))
"""


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    (tmp_path / "blocky.py").write_text(PLUG_IN)
    (info := tmp_path / "blocky-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: blocky\nVersion: 1\n")
    points = "blocks = blocky:Blocks", "bgs = blocky:Blocks", "broken = absent:Method", "plain = blocky:problems"
    (info / "entry_points.txt").write_text("\n".join(["[gtfhsr.methods]", *points]))
    monkeypatch.syspath_prepend(tmp_path)
    registry._plug_ins.cache_clear()
    yield tmp_path
    registry._plug_ins.cache_clear()
    sys.modules.pop("blocky", None)


@pytest.mark.parametrize("name", method_names())
def test_each_method_says_what_it_is(name):
    method = method_class(name)
    assert method.name == name and method.title
    assert type(registry.find_method(settings=method.Settings())) is method


@pytest.mark.filterwarnings("ignore:.*given PSF")
def test_a_plug_in_gets_what_it_needs(plug_in, monkeypatch):
    (hsi, msi), steps = box_pair(scene(48, 48)), []
    result = gtfhsr.fuse(hsi, msi, method="blocks", psf=gtfhsr.psf.agk(4), progress=lambda *step: steps.append(step))
    np.testing.assert_array_equal(result.cube[::4, ::4], hsi)
    assert steps == [(1, 1)] and np.linalg.matrix_rank(sys.modules["blocky"].problems[0].blur.psf, 1e-9) == 1
    with pytest.raises(InputError, match="Too small"):
        gtfhsr.fuse(hsi[:4], msi[:16], method="blocks")

    monkeypatch.setattr(budget, "preferred_side", lambda scene: 128)
    files, settings = write_pair(plug_in, scene(160, 48)), method_class("blocks").Settings(2)
    assert gtfhsr.fuse_files(*files, plug_in / "out.tif", settings=settings).tiles == 1


def test_a_faulty_plug_in_harms_no_other_method(plug_in):
    assert method_class("bgs").name == "bgs"
    for name, words in ("broken", "cannot be imported"), ("plain", "no subclass"):
        with pytest.raises(InputError, match=words):
            method_class(name)


def test_the_command_offers_a_plug_in_and_its_settings_without_importing_it_for_help(plug_in):
    def run(*words):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(plug_in), *sys.path])}
        command = [sys.executable, "-X", "importtime", "-m", "gtfhsr", *map(str, words)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    helped = run("fuse", "--help")
    assert "blocks" in helped.stdout and not any(name in helped.stderr for name in ("blocky", "numpy"))
    files = write_pair(plug_in)
    run("fuse", *files, "-o", plug_in / "out.tif", "--method", "blocks", "--set", "gain=2")
    np.testing.assert_array_equal(read_tif(plug_in / "out.tif")[0][::4, ::4], 2 * read_tif(files[0])[0])
    with rasterio.open(plug_in / "out.tif") as file:
        assert json.loads(file.tags()["gtfhsr_settings"]).items() >= {"method": "blocks", "gain": 2}.items()
