"""Every `sh` and `python` block of the README and the manual, run page by page on stand-in files.

A block under `<!-- name: FILE -->` is saved, not run. `console` blocks install or call make, and CI runs those.
`make test-slurm` submits the examples for SLURM; here a local cluster stands in.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.io import savemat

import gtfhsr
from gtfhsr.evaluate.landscape import generated_scene

from files import grid, write_tif
from manual import BLOCK, ROOT, write_products, write_stand_ins

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search("```(sh|python)", page.read_text())
]
SMALLER_CROPS = {"0:256,0:256": "0:48,0:48", "30:286,30:286": "30:78,30:78"}  # the paper's take a minute
LOCAL_JOBQUEUE = """
from distributed import LocalCluster

class SLURMCluster(LocalCluster):
    def __init__(self, security, scheduler_options, **for_slurm):
        super().__init__(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", security=security)

    def scale(self, n=1, jobs=None):
        super().scale(n)
"""


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    return write_stand_ins(tmp_path_factory.mktemp("stand-ins"))


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0 and not re.search("gtfhsr: warning|(Fusion|Runtime|User)Warning", done.stderr), (
        f"{command[-1]}\n{done.stderr}"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, stand_ins, tmp_path):
    shutil.copytree(stand_ins, tmp_path, dirs_exist_ok=True)
    if "urban.mat" in page.read_text():
        savemat(tmp_path / "urban.mat", {"cube": generated_scene(52, 48, 210)[0]})
        write_tif(tmp_path / "houston.tif", generated_scene(80, 80, 36)[0], grid(2.5))
    if page.name == "index.md":  # a first example must take a cube of any size
        cube, centres = generated_scene(50, 47, 100)
        write_tif(tmp_path / "cube.tif", cube, grid(10), centres=centres)
    if "enmap.zip" in page.read_text():
        write_products(tmp_path, 96)
    for name, language, code in BLOCK.findall(page.read_text()):
        for window, smaller in SMALLER_CROPS.items():
            code = code.replace(window, smaller)
        if name:
            (tmp_path / name).write_text(code)
        elif language in ("sh", "python"):
            run(["bash", "-euc", code] if language == "sh" else [sys.executable, "-c", code], tmp_path)
    if (tmp_path / "jobqueue.py").exists():
        (tmp_path / "dask_jobqueue.py").write_text(LOCAL_JOBQUEUE)
        run([sys.executable, "jobqueue.py"], tmp_path)
        assert gtfhsr.read(tmp_path / "cluster.zarr").shape == (96, 96, 100)
