"""What the commands tell users: inspect, the time left, and the ratio of ERGAS."""

import json
import subprocess
import sys

import numpy as np
import pytest

import gtfhsr
from gtfhsr.cli import console
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.writing import write_raster

import stand_ins
from files import NORTH, WEST, grid, read_tif, write_pair, write_tif
from synthetic import box_pair, scene, wavelengths

CUBE = 0.8 * scene(48, 36)
HSI, MSI = box_pair(CUBE, 3)
CLOUD = np.zeros(HSI.shape[:2], bool)
CLOUD[3:5, 4:7] = True


@pytest.fixture
def product(tmp_path):
    write_tif(tmp_path / "msi.tif", MSI, grid(10))
    return stand_ins.enmap(tmp_path, np.where(np.arange(40) == 30, np.nan, HSI), wavelengths().round(), CLOUD)


def test_one_file_is_described_without_the_solver(product):
    code = (
        "import sys, gtfhsr.cli; gtfhsr.cli.main(sys.argv[1:]); assert not {'numba', 'scipy.ndimage'} & {*sys.modules}"
    )
    facts = json.loads(subprocess.check_output([sys.executable, "-c", code, "inspect", product, "--json"]))
    expected = {
        "product": "EnMAP L2A",
        "shape": [16, 12, 40],
        "axes": "brc",
        "dtype": "int16",
        "crs": "EPSG:32633",
        "transform": [30, 0, WEST, 0, -30, NORTH],
        "bounds": [WEST, NORTH - 480, WEST + 360, NORTH],
        "wavelengths": wavelengths().round().tolist(),
        "bad_bands": [31],
        "scale": 1e-4,
        "nodata": -32768,
        "masks": ["cloud", "invalid"],
    }
    assert {key: facts[key] for key in expected} == expected


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".nc", ".zarr", ".mat", ".npz", ".npy"])
def test_every_format_is_described_and_gives_ergas_its_ratio(command, tmp_path, suffix):
    provenance = {"gtfhsr_settings": json.dumps({"method": "bgs", "ratio": (3, 3)})}
    write_raster(tmp_path / f"cube{suffix}", CUBE + 0.01, Layout(CUBE.shape, provenance=provenance))
    np.save(tmp_path / "truth.npy", CUBE)
    status, text, _ = command("inspect", f"cube{suffix}")
    assert status == 0 and "48 rows × 36 columns × 40 band(s)" in text and "float32" in text
    json.loads(command("inspect", f"cube{suffix}", "--json")[1], parse_constant=pytest.fail)

    _, text, said = command("evaluate", f"cube{suffix}", "--reference", "truth.npy", "--json")
    if suffix == ".npy":
        assert json.loads(text)["ergas"] is None and "--ratio" in said
    else:
        assert json.loads(text)["ergas"] == pytest.approx(
            100 / 3 * np.sqrt(np.mean((0.01 / CUBE.mean((0, 1))) ** 2)), 1e-3
        )


def test_a_pair_is_described_as_a_manifest_then_fuses_it(command, tmp_path, product):
    bounds = [WEST + 50, NORTH - 400, WEST + 300, NORTH - 20]
    flags = product, "msi.tif", "--bounds", *bounds, "--bands", "1-3,9", "--msi-bands", "1-3"
    facts = json.loads(command("inspect", *flags, "--json")[1])
    assert facts["ratio"] == [3, 3] and facts["overlap"]["hsi_pixels"] == [16, 12]
    assert "1-30,32-40 of the HSI, and 1-3 of the MSI" in command("inspect", *flags)[1]

    (tmp_path / "list.csv").write_text(
        "hsi,msi,output,bounds,bands,msi-bands,quality,product-masks,corrections\n"
        + "".join(
            f'{product.name},msi.tif,{masks}.tif,{" ".join(map(str, bounds))},"1-3,9",1-3,q{masks}.tif,{masks},no\n'
            for masks in ("yes", "no")
        )
    )
    assert command("batch", "list.csv")[0] == 0
    cube, transform, _ = read_tif(tmp_path / "yes.tif")
    assert facts["output"]["shape"] == [*cube.shape] == [38, 25, 4] and facts["output"]["bytes"] == cube.nbytes
    assert facts["output"]["transform"] == [*transform][:6] and facts["output"]["bounds"] == bounds
    assert [np.count_nonzero(read_tif(tmp_path / name)[0][..., 0] == 6) for name in ("qyes.tif", "qno.tif")] == [54, 0]
    assert "2 skipped" in command("batch", "list.csv")[2]


def test_a_flag_for_a_pair_is_not_ignored(command, tmp_path):
    status, _, said = command("inspect", write_pair(tmp_path)[0], "--msi-bands", "1")
    assert status == 2 and "for a pair" in said


def test_the_time_left_follows_the_pace_of_this_run(monkeypatch, capsys):
    monkeypatch.setattr(console, "time", type("Clock", (), {"monotonic": iter([0, 500, 560, 620]).__next__}))
    progress = console.Progress("tiles", quiet=False)
    for done in 5, 6, 7:
        progress(done, 10)
    assert capsys.readouterr().err.splitlines()[-1] == "7/10 tiles, 10 min, about 3 min left"


def test_a_blank_column_of_a_psf_is_not_lost_in_silence(tmp_path):
    from gtfhsr.io.tables.psf_file import read_psf

    (path := tmp_path / "psf.csv").write_text("1,2,\n3,4,\n")
    assert read_psf(path).shape == (2, 2)
    path.write_text("1,2,\n3,4,\n1,2,\n")
    with pytest.warns(gtfhsr.FusionWarning, match="blank column"):
        read_psf(path)
