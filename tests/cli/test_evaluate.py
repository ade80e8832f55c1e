"""`gtfhsr evaluate` on cubes of a part of the scene, or of some of its bands."""

import json

import numpy as np
import pytest
import rasterio

from gtfhsr.cli import main

from files import NORTH, WEST, grid, write_tif
from synthetic import box_pair, responses, scene, wavelengths

CUBE = scene(96, 90)
PAIR = ["--hsi", "hsi.tif", "--msi", "msi.tif", "--srf", "srf.npy"]
BOUNDS = ["--bounds", *map(str, (WEST + 250, NORTH - 800, WEST + 710, NORTH - 320))]


@pytest.fixture(autouse=True)
def in_folder_with_a_pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hsi, msi = box_pair(CUBE, 3)
    write_tif("truth.tif", CUBE, grid(10), centres=wavelengths())
    write_tif("hsi.tif", hsi, grid(30), centres=wavelengths())
    write_tif("bare.tif", hsi, grid(30))
    write_tif("msi.tif", msi, grid(10))
    np.save("srf.npy", responses())


def scored(capsys, *arguments):
    capsys.readouterr()
    assert main(["evaluate", *arguments, "--json"]) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


@pytest.mark.parametrize("part", [BOUNDS, ["--bands", "11-23"], [*BOUNDS, "--bands", "11-23"]])
def test_a_part_explains_the_pair_and_a_wrong_one_does_not(part, capsys):
    assert main(["fuse", "hsi.tif", "msi.tif", "-o", "part.tif", *part]) == 0
    figures, said = scored(capsys, "part.tif", *PAIR, "--reference", "truth.tif")
    assert figures["psnr"] > 35 and max(figures["hsi_misfit"], figures["msi_misfit"]) < 0.01
    assert ("3 of the MSI's 4" in said) == ("--bands" in part)

    with rasterio.open("part.tif", "r+") as file:
        file.write(np.roll(file.read(), 3, 2))
    figures = scored(capsys, "part.tif", *PAIR)[0]
    assert min(figures["hsi_misfit"], figures["msi_misfit"]) > 0.03


def test_bands_without_wavelengths_must_be_named(capsys):
    assert main(["fuse", "bare.tif", "msi.tif", "-o", "part.tif", "--bands", "2-4"]) == 0
    pair = ["part.tif", "--hsi", "bare.tif", "--msi", "msi.tif"]
    assert main(["evaluate", *pair]) == 2
    assert "same --bands" in capsys.readouterr().err
    figures = scored(capsys, *pair, "--bands", "2-4")[0]
    assert figures["hsi_misfit"] < 0.01 and figures["msi_misfit"] is None
