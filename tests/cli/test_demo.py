import sys

import numpy as np
import pytest
from matplotlib.image import imread

from gtfhsr.cli import main
from gtfhsr.evaluate.experiment.demo.picture import is_demo_picture


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gain_over_cubic(table):
    psnr = {line.split()[1]: float(line.split()[2]) for line in table.splitlines()[1:]}
    return min(psnr["bgs"], psnr["guided"]) - psnr["cubic"]


def test_indian_pines(tmp_path, capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert gain_over_cubic(out) > 10
    assert "Baumgardner" in err
    assert "CC BY 3.0" in err
    assert is_demo_picture(tmp_path / "gtfhsr-demo" / "demo.png")


def test_the_bare_install_draws_a_generated_scene_twice(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for _ in range(2):
        assert main(["demo", "-o", "new/folder"]) == 0
        out, err = capsys.readouterr()
    assert gain_over_cubic(out) > 10
    assert "scene is generated" in err
    picture = imread("new/folder/demo.png")
    assert picture.shape[1] == 4 * picture.shape[0]
    hsi, _, fused, truth = (panel[4:-4, 4:-4] for panel in np.hsplit(picture, 4))
    assert abs(fused - truth).mean() < abs(hsi - truth).mean() / 4 < abs(truth[::-1] - truth).mean() / 4


def test_a_users_picture_is_replaced_only_on_request(tmp_path, capsys):
    picture = tmp_path / "demo.png"
    picture.write_bytes(b"mine")
    assert main(["demo", "-o", "."]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert picture.read_bytes() == b"mine"
    assert main(["demo", "-o", ".", "--overwrite"]) == 0
    assert is_demo_picture(picture)


def test_a_file_in_place_of_the_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["demo", "-o", "taken"]) == 2
    assert "taken cannot be made" in capsys.readouterr().err
