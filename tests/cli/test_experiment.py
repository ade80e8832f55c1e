import contextlib
import csv
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from troubles import pair_of, warped

import gtfhsr
from gtfhsr import __version__
from gtfhsr.cli import main
from gtfhsr.evaluate.experiment.output.files import FIGURES, TABLES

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

def curious(hsi, msi, psf, srf, offset, *, boundary, wavelengths=None, seed="mine", **others):
    assert (offset, boundary, len(wavelengths), seed, others) == ((1.5, 2), "zero", 40, "mine", {})
    assert psf.shape == (3, 2)
    return hsi.repeat(4, 0).repeat(4, 1)

calls = []

def interrupted(hsi, msi, psf, srf):
    calls.append(psf)
    if len(calls) == 2:
        raise KeyboardInterrupt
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
    assert Path("out/spectra.pdf").read_bytes().startswith(b"%PDF")
    for name in set(TABLES) - {"methods.bib"}:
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
        ("--conditions psf", "go together"),
        ("--psf absent.npy", "absent.npy"),
        ("--offset 9", "--offset"),
        ("--seeds 0", "--seeds"),
        ("--scores mse", "no score 'mse'"),
        ("--set rank", "NAME=VALUE"),
        ("--methods cstf --set stereo.rank=3", "setting stereo.rank"),
        ("--methods stereo --set rank=0", "rank is 0"),
        ("--cubes mine=absent", "names no folder"),
        ("--cubes mine=.", "holds no cubes named"),
        ("--cubes bgs=.", "Two methods"),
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

    assert main([*pair, "--methods", "cubic", "regression", "guided", "fuse", "--drop-bands", "1-2"]) == 0
    assert written() == {*TABLES, *(name for name in FIGURES if name.startswith(("error_maps", "spectra")))}
    psnr = {(row["condition"], row["method"]): float(row["psnr"] or "nan") for row in rows()}
    for condition in "wald", "blind-wald":
        assert min(psnr[condition, "regression"], psnr[condition, "guided"]) > psnr[condition, "cubic"] + 6
    record = Path("out/results.md").read_text(encoding="utf-8")
    assert "Wald's protocol; ratio 3" in record and "× 21, 4 MSI bands" in record

    full = {row["method"]: row for row in rows() if row["condition"] == "full"}
    assert abs(float(full["cubic"]["held_out"])) < 0.01 and full["fuse"]["estimated"] == "PSF and SRF"
    assert min(float(full[name]["held_out"]) for name in ("regression", "guided", "fuse")) > 4
    assert float(full["guided"]["hqnr"]) > max(float(full["cubic"]["hqnr"]), 0.95)
    assert "| full | FUSE† |" in record


def test_rivals_over_seeds_and_scenes():
    methods = [
        "--methods",
        "stereo",
        "blind-stereo",
        "glp-hs",
        "lrta",
        "--set",
        "rank=20",
        "--set",
        "lrta.iterations=2",
    ]
    crops = ["--crop", "0:32,0:32", "--crop", "16:48,8:40"]
    assert experiment(*methods, *crops, "--conditions", "box", "--seed", "4", "--seeds", "2", "--tables-only") == 0
    scores = {name: {row["psnr"] for row in rows() if row["method"] == name} for name in ("stereo", "glp-hs")}
    assert (len(scores["stereo"]), len(scores["glp-hs"])) == (4, 2)
    assert {row["seed"] for row in rows()} == {"4", "5"}

    page = Path("out/results.md").read_text(encoding="utf-8")
    assert page.count("| box | blind STEREO |") == page.count("| box | LRTA‡ |") == 3
    assert all(part in page for part in ("Mean of 2 scenes", " ± ", "rank=20", "iterations=2", "reflect border"))
    assert [
        Path("out", name).read_text(encoding="utf-8").count("begin{") for name in ("results.tex", "scenes.tex")
    ] == [1, 2]
    assert Path("out/methods.bib").read_text().count("@article") == 3


def test_a_function_learns_the_protocol():
    Path("own_methods.py").write_text(OWN_METHODS)
    np.save("psf.npy", np.arange(1.0, 7).reshape(3, 2))
    protocol = ["--psf", "psf.npy", "--offset", "1.5,2", "--boundary", "zero", "--conditions", "psf"]
    assert experiment(*protocol, "--methods", "own_methods:curious", "--tables-only") == 0


@pytest.mark.parametrize("kind", ["mat", "npz"])
def test_exported_pairs_come_back_into_the_table(kind):
    conditions = ["--conditions", "bicubic", "blind-igk", "--snr", "40", "40"]
    assert experiment(*conditions, "--export", kind) == 0
    assert written() == {"pairs"} and experiment(*conditions, "--export", kind) == 2

    Path("theirs").mkdir()
    for path in Path("out/pairs").iterdir():
        pair = loadmat(path, squeeze_me=True) if kind == "mat" else dict(np.load(path))
        assert ("psf" in pair) != ("blind" in path.name) and pair["truth"].shape == (48, 44, 40)
        told = {name: pair[name] for name in ("psf", "srf", "offset") if name in pair}
        cube = gtfhsr.fuse(pair["hsi"], pair["msi"], method="gsa", boundary=str(pair["boundary"]), **told).cube
        if kind == "mat":
            savemat(f"theirs/{path.name}", {"cube": cube, "other": pair["truth"]})
        else:
            np.save(f"theirs/{path.stem}.npy", np.moveaxis(cube, 2, 0))

    assert experiment(*conditions, "--methods", "gsa", "--cubes", "Their GSA=theirs", "--tables-only") == 0
    for ours, theirs in zip(rows()[::2], rows()[1::2]):
        assert float(theirs["psnr"]) == pytest.approx(float(ours["psnr"]), abs=0.02)
        assert (theirs["method"], theirs["seconds"]) == ("Their GSA", "")


def test_it_resumes_with_its_figures(capsys):
    Path("resumed_methods.py").write_text(OWN_METHODS)
    command = ["--methods", "cubic", "resumed_methods:interrupted", "--conditions", "agk4", "igk", "agk1"]
    with contextlib.suppress(KeyboardInterrupt):
        assert experiment(*command)
    (journal,) = written()
    kept = sorted(Path("out", journal).iterdir(), key=lambda path: path.stat().st_mtime_ns)
    assert len(kept) == 3
    kept[-1].write_bytes(b"PK damaged")

    assert experiment(*command) == 0
    assert len(sys.modules["resumed_methods"].calls) == 4  # agk4 was not fused again
    assert "Resuming" in capsys.readouterr().err and journal not in written()
    resumed = [row["q2n"] for row in rows()], Path("out/spectra.png").read_bytes()
    assert experiment(*command, "--overwrite") == 0
    assert resumed == ([row["q2n"] for row in rows()], Path("out/spectra.png").read_bytes())
