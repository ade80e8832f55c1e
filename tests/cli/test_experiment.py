import csv
import sys
from pathlib import Path

import numpy as np
import pytest
from troubles import pair_of, warped

from gtfhsr import __version__
from gtfhsr.cli import main
from gtfhsr.evaluate.experiment.outputs import FIGURES, TABLES

import synthetic
from files import grid, write_tif

SCENE = "a $\\x$ b.npy"
SENSORS = ["--wavelengths", "400:1000", "--srf", "ikonos", "--ratio", "4"]
OWN_METHODS = """
def vandal(hsi, msi, psf, srf):
    print("chatter")
    hsi[:] = msi[:] = psf[:] = srf[:] = 0
    raise SystemExit("gave up")

def nearest(hsi, msi, psf, srf):
    assert psf.any() and srf.any()
    return hsi.repeat(4, 0).repeat(4, 1)
"""


@pytest.fixture(autouse=True)
def in_folder_with_a_scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    np.save(SCENE, synthetic.scene(50, 45))


def experiment(*arguments):
    return main(["experiment", SCENE, "-o", "out", *SENSORS, *arguments])


def rows(name="results.csv"):
    with Path("out", name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def written():
    return {path.name for path in Path("out").iterdir()}


def test_tables_and_figures_and_a_second_run(capsys):
    noise = ["--snr", "40", "45", "--seed", "3"]
    assert experiment("--methods", "cubic", "bgs", "--conditions", "igk", "agk4", "blind", *noise) == 0
    assert written() == {*TABLES, *FIGURES}
    assert len(capsys.readouterr().out.splitlines()) == 7
    for cubic, bgs in zip(rows()[::2], rows()[1::2]):
        assert float(bgs["psnr"]) > float(cubic["psnr"]) + 3
        assert (bgs["scene"], bgs["seed"]) == (SCENE, "3")
    for name in TABLES:
        text = Path("out", name).read_text(encoding="utf-8")
        assert all(part in text for part in (f"gtfhsr {__version__}", "BgsSettings(", "SNR 40 dB", "seed"))
    assert not any(row["failure"] for row in rows("sweeps.csv"))
    by_rank = [float(row["psnr"]) for row in rows("sweeps.csv") if row["varied"] == "spectral rank"]
    assert len(by_rank) == 4 and len(set(by_rank)) > 2  # ranks beyond what stands clear of the noise are alike

    before = rows()
    assert experiment("--methods", "cubic") == 2
    assert rows() == before
    assert experiment("--methods", "cubic", "--tables-only", "--overwrite") == 0
    assert written() == set(TABLES)


def test_a_failing_method_spoils_nothing(capsys):
    Path("own_methods.py").write_text(OWN_METHODS)
    common = ["--conditions", "agk2", "--tables-only", "--overwrite", "--methods"]
    assert experiment(*common, "own_methods:nearest") == 0
    (alone,) = rows()
    assert experiment(*common, "own_methods:vandal", "own_methods:nearest") == 1
    failed, after = rows()
    assert (failed["psnr"], failed["failure"]) == ("", "SystemExit: gave up")
    assert after["psnr"] == alone["psnr"]
    assert "chatter" not in capsys.readouterr().out


def test_the_demo_scene_without_matplotlib(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    arguments = ["experiment", "-o", "out", "--methods", "start", "--conditions", "igk"]
    assert main(arguments) == 2
    assert "[plot]" in capsys.readouterr().err
    assert main([*arguments, "--tables-only"]) == 0
    assert "Baumgardner" in Path("out/results.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--methods best", "no method 'best'"),
        ("--methods absent:fuse", "absent:fuse cannot be imported"),
        ("--methods math:pi", "no function"),
        ("--conditions agk5", "no condition 'agk5'"),
        ("--conditions wald", "give --hsi and --msi"),
        ("--hsi a.tif --msi b.tif", "either reference cubes, or a real pair"),
        ("--msi-nodata 0", "--msi-nodata is for a real pair"),
        ("--ratio 1", "--ratio"),
        ("--ratio 32", "smaller --ratio"),
        ("--snr nan 30", "--snr"),
        ("--seed -1", "--seed"),
        ("--crop 256", "--crop"),
        ("--crop 0:256,0:256", f"{SCENE} has 50 × 45 pixels"),
        ("--drop-bands 0-3", "--drop-bands"),
        ("--drop-bands 39-41", "no band 41"),
        ("--drop-bands 1-40", "Fewer than two bands"),
        ("--power 0", "--power"),
        ("--wavelengths 1:40000", "--wavelengths"),
        ("--srf landsat7:5,7", "miss some of those of landsat7:5,7"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, message, capsys):
    assert experiment(*arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_cube_without_wavelengths(capsys):
    assert main(["experiment", SCENE, "-o", "out"]) == 2
    assert f"{SCENE}: It states no wavelengths" in capsys.readouterr().err


def test_walds_protocol_on_a_shifted_pair_with_gaps(capsys):
    cube = synthetic.scene(192, 192, 24)
    hsi, msi = pair_of(cube, 3, warped(cube, [2.0, -1.0]))
    hsi[..., 5] = hsi[:4, :9] = msi[-9:, 50:70] = np.nan
    write_tif("hsi.tif", hsi, grid(30), centres=synthetic.wavelengths(24))
    write_tif("msi.tif", 900 * msi + 50, grid(10))
    pair = ["experiment", "--hsi", "hsi.tif", "--msi", "msi.tif", "-o", "out"]
    for wrong, message in ("--snr 30 40", "--snr is for"), ("--conditions igk", "wald"), ("--ratio 30", "smaller"):
        assert main([*pair, *wrong.split()]) == 2
        assert message in capsys.readouterr().err and not Path("out").exists()

    assert main([*pair, "--methods", "cubic", "regression", "guided", "--drop-bands", "1-2"]) == 0
    assert written() == {*TABLES, "error_maps.png", "spectra.png"}
    psnr = {(row["condition"], row["method"]): float(row["psnr"]) for row in rows()}
    for condition in "wald", "blind-wald":
        assert min(psnr[condition, "regression"], psnr[condition, "guided"]) > psnr[condition, "cubic"] + 6
    record = Path("out/results.md").read_text(encoding="utf-8")
    assert "Wald's protocol; ratio 3" in record and "× 21, 4 MSI bands" in record
