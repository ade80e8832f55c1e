import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio

import gtfhsr
from gtfhsr.cli import COMMANDS
from gtfhsr.io.raster import Bands
from gtfhsr.io.tables.specs import resolve_psf, resolve_srf
from gtfhsr.pipeline.notation import parse_bytes

from files import WEST, grid, read_tif, write_pair, write_tif
from synthetic import scene, wavelengths

PAIR = "hsi.tif", "msi.tif"


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_loads_no_heavy_package(name):
    code = f"""
import sys
from gtfhsr.cli import main
try:
    main([{name!r}, "--help"])
finally:
    assert not {{"numpy", "numba"}} & set(sys.modules)
"""
    assert f"example:\n  gtfhsr {name}" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.parametrize("flags", [(), ("--psf", "box:4"), ("--psf", "agk3", "--offset", "0", "--srf", "ikonos")])
def test_simulate_fuse_and_evaluate_keep_the_metadata(command, flags):
    write_tif("cube.tif", scene(), grid(10), centres=wavelengths())
    with rasterio.open("cube.tif", "r+") as file:
        file.update_tags(7, bbl="0")
        file.descriptions = ["<b>$blue$</b>"] * 40
    assert command("simulate", "cube.tif", "--hsi", "hsi.hdr", "--msi", "msi.tif", *flags)[0] == 0
    assert command("fuse", "hsi.hdr", "msi.tif", "-o", "out.tif", "--report", "out.html", "--quiet") == (0, "", "")
    status, table, _ = command(
        "evaluate",
        "out.tif",
        "--reference",
        "cube.tif",
        "--hsi",
        "hsi.hdr",
        "--msi",
        "msi.tif",
        "--json",
        "--figure",
        "e.png",
    )
    figures = json.loads(table)
    assert status == 0 and figures["psnr"] > 33 and figures["hsi_misfit"] < 0.01 and figures["msi_misfit"] < 0.02
    assert Path("e.png").read_bytes().startswith(b"\x89PNG") and "<b>$blue" not in Path("out.html").read_text()
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.descriptions[0], file.tags(7)["bbl"]) == (grid(10), "<b>$blue$</b>", "0")
        assert float(file.tags(40)["wavelength"]) == 1000 and np.isnan(file.read(7)).all()
        assert file.tags()["gtfhsr_version"] == gtfhsr.__version__
        assert max(map(abs, json.loads(file.tags()["gtfhsr_settings"])["shift"])) < 0.02


def test_calibrate_then_reuse(command, tmp_path):
    write_pair(tmp_path)
    assert command("calibrate", *PAIR, "-o", "c.json")[0] == 0
    assert (
        command("fuse", *PAIR, "-o", "a.tif", "--calibration", "c.json")[0]
        == command("fuse", *PAIR, "-o", "b.tif")[0]
        == 0
    )
    np.testing.assert_allclose(read_tif("a.tif")[0], read_tif("b.tif")[0], atol=1e-5)
    assert command("calibrate", *PAIR, "-o", "c.json")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("short.hdr", "msi.tif"), "short"),
        (("lonely.hdr", "msi.tif"), "lonely.hdr"),
        (("huge.hdr", "msi.tif"), "huge"),
        (("text.tif", "msi.tif"), "text.tif"),
        (("hsi.tif", "far.tif"), "hsi.tif and far.tif: the images do not overlap"),
        (("msi.tif", "hsi.tif"), "msi.tif and hsi.tif: the first has the finer pixels"),
        (("hsi.tif", "blank.tif"), "blank.tif: The MSI is all NaN"),
        ((*PAIR, "--srf", "swir.csv"), "swir.csv: The SRF misses the HSI's wavelengths"),
        ((*PAIR, "--srf", "landsat8:2,3,4,7"), "misses the HSI's wavelengths"),
        ((*PAIR, "--srf", "sentinel9"), "sentinel9: there is no such sensor or file"),
        ((*PAIR, "--psf", "gaussian:x"), "gaussian:SIGMA"),
        ((*PAIR, "--max-memory", "lots"), "2GB"),
        ((*PAIR, "--threads", "0"), "at least 1"),
        ((*PAIR, "--report", "text.tif"), "text.tif"),
        ((*PAIR, "-o", "far.tif"), "--overwrite"),
        ((*PAIR, "-o", "msi.tif", "--overwrite"), "input"),
        ((*PAIR, "-o", "nowhere/out.tif"), "nowhere"),
        ((*PAIR, "-o", "out.jpg"), "extension"),
    ],
)
def test_bad_input_gives_status_2_a_short_message_and_no_output(command, tmp_path, arguments, words):
    write_pair(tmp_path)
    for name in "short", "lonely", "huge":
        gtfhsr.write(f"{name}.hdr", gtfhsr.read("hsi.tif"))
    os.truncate("short.img", 999)
    Path("lonely.img").unlink()
    Path("huge.hdr").write_text(Path("huge.hdr").read_text().replace("lines = 16", "lines = 999999999999"))
    Path("text.tif").write_text("no image")
    Path("swir.csv").write_text("nm,a,b,c,d\n2000,1,0,0,1\n2100,1,1,1,0\n2200,0,1,1,1\n")
    write_tif("far.tif", read_tif("msi.tif")[0], grid(10, WEST + 9999))
    write_tif("blank.tif", np.nan * read_tif("msi.tif")[0], grid(10))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, output, messages = command("fuse", "-o", "out.tif", *arguments)
    assert (status, output) == (2, "") and words in messages and len(messages.splitlines()) <= 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(command, tmp_path):
    write_pair(tmp_path)
    messages = command("fuse", *PAIR, "-o", "a.tif")[2]
    assert "1/1 tiles" in messages and "\r" not in messages
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-m", "gtfhsr", "fuse", *PAIR, "-o", "b.tif"], stderr=terminal, check=True)
    assert b"####] 1/1 tiles" in os.read(screen, 9999)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("AGK3", gtfhsr.psf.agk(3)),
        ("igk", gtfhsr.psf.igk()),
        ("box:2,3", gtfhsr.psf.box((2, 3))),
        ("gaussian:2, 1, -30", gtfhsr.psf.gaussian((2, 1), -30)),
        ("motion:5,10", gtfhsr.psf.motion(5, 10)),
    ],
)
def test_psf_specs(spec, expected):
    np.testing.assert_array_equal(resolve_psf(spec), expected)


@pytest.mark.parametrize("msi", [Bands(names=("T33_B04_10m", "T33_B02_10m")), Bands(wavelengths=(655, 505))])
def test_a_tables_curves_follow_the_msis_bands(tmp_path, msi):
    (tmp_path / "t.csv").write_text("nm,B2,B3,B4\n500,1,0,0\n560,0,1,0\n660,0,0,1\n")
    matrix, _ = resolve_srf(tmp_path / "t.csv", Bands((500, 560, 660, 900)), 4, msi, 2)
    np.testing.assert_allclose(matrix, [[0, 0, 1, 0], [1, 0, 0, 0]])
    with pytest.raises(gtfhsr.InputError, match="3 curves and the MSI 2 bands"):
        resolve_srf(tmp_path / "t.csv", Bands((500, 560, 660, 900)), 4, Bands(), 2)


def test_amounts_of_memory():
    assert [parse_bytes(text) for text in ("2GB", "1.5 gib", "2G", "500mb", "1e9")] == [
        2e9,
        1.5 * 2**30,
        2**31,
        5e8,
        1e9,
    ]


def test_a_missing_extra_names_its_install_command(command, tmp_path, monkeypatch):
    write_pair(tmp_path)
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, messages = command("fuse", *PAIR, "-o", "out.tif", "--workers", 2)
    assert status == 2 and 'pip install ".[cluster]"' in messages
