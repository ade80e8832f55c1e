import csv

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gtfhsr.batch.manifest import read_manifest, write_summary
from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.io.raster import Bands
from gtfhsr.io.tables.psf_file import read_psf
from gtfhsr.io.tables.specs import resolve_srf
from gtfhsr.io.tables.srf_table import read_srf

CURVES = "wavelength,Blue,Réd\n450,0.5,0\n500,1,0\n650,0,0.25\n1000,0,1\n"
MANIFEST = "hsi,msi,output,max-memory\na.tif,é b.tif,c.tif,2GB\nd.tif,e.tif,f.tif,\n"
SPELLINGS = {
    "clean": lambda text: text.encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "bars": lambda text: text.replace(",", " | ").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n,,\n\n")).encode(),
    "empty columns": lambda text: text.replace("\n", ",,\n").encode(),
    "sep line": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
    "title": lambda text: ("Survey; spring, 2024\n\n" + text).encode(),
    "padded title": lambda text: ("Survey,,\n" + text).encode(),
    "comments": lambda text: ("# made by me\n" + text + "# the end\n").encode(),
    "quotes": lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.splitlines()).encode(),
    "upper case": lambda text: text.replace("wavelength", "WAVELENGTH").replace("hsi,msi", "HSI,Msi").encode(),
}
CURVE_SPELLINGS = {
    "spaces": CURVES.replace(",", "   "),
    "decimal commas": CURVES.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CURVES.replace(",", " ").replace(".", ","),
    "quoted decimal commas": CURVES.replace("0.5", '"0,5"').replace("0.25", '"0,25"'),
    "grouped thousands": CURVES.replace("1000", '"1,000"'),
    "german thousands": CURVES.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
    "micrometres": "λ (µm),Blue,Réd\n0.45,0.5,0\n0.5,1,0\n0.65,0,0.25\n1,0,1\n",
    "descending": "nm,Blue,Réd\n1000,0,1\n650,0,0.25\n500,1,0\n450,0.5,0\n",
    "empty cells": "wl,Blue,Réd\n450,0.5,\n500,1\n650,-,0.25\n1000,,1\n",
    "wavelengths last": "Blue,Réd,Wavelength\n0.5,0,450\n1,0,500\n0,0.25,650\n0,1,1000\n",
    "row numbers": ",wl,Blue,Réd\n0,450,0.5,0\n1,500,1,0\n2,650,0,0.25\n3,1000,0,1\n",
    "units row": CURVES.replace("Réd\n", "Réd\nnm,-,-\n"),
    "bracketed units": CURVES.replace("Réd\n", "Réd\n[nm],[-],[1/sr]\n"),
    "remarks": 'wl,Blue,Réd,Remarks\n450,0.5,0,\n500,1,0,peak; see 2\n650,0,0.25,12\n1000,0,1,"far, red"\n',
    "remarks after spaces": "wl Blue Réd Note\n450 0.5 0 in the lab\n500 1 0\n650 0 0.25 ok\n1000 0 1\n",
    "no remarks": CURVES.replace("Réd", "Réd,Remarks"),
    "a sensor column": "sensor,wl,Blue,Réd\nS2,450,0.5,0\nS2,500,1,0\nS2,650,0,0.25\nS2,1000,0,1\n",
    "bands in rows": "band,450,500,650,1000\nBlue,0.5,1,0,0\nRéd,0,0,0.25,1\n",
    "units in cells": "wl,Blue,Réd\n450 nm,0.5,0\n500 nm,1,0\n650 nm,0,0.25\n1000 nm,0,1\n",
    "full-width digits": CURVES.replace("450", "４５０"),
    "percent signs": CURVES.replace("0.5", "50%").replace("0.25", "25 %"),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "content",
    [*(spell(CURVES) for spell in SPELLINGS.values()), *CURVE_SPELLINGS.values(), CURVES.encode("cp1252")],
    ids=[*SPELLINGS, *CURVE_SPELLINGS, "windows-1252"],
)
def test_every_spelling_gives_the_clean_curves(save, content):
    curves = read_srf(save(content))
    assert_array_equal(curves.wavelengths, [450, 500, 650, 1000])
    assert_array_equal(curves.responses, [[0.5, 1, 0, 0], [0, 0, 0.25, 1]])
    assert curves.names == ("Blue", "Réd")


@pytest.mark.parametrize("text", ["450 1\n500 2\n550 3\n", "450,500,550\n1,2,3\n", "0.45;1\n0.5;2\n0.55;3"])
def test_curves_without_a_header(save, text):
    curves = read_srf(save(text))
    assert (curves.wavelengths.tolist(), curves.responses.tolist()) == ([450, 500, 550], [[1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        (CURVES.replace("0.25", "o.25"), "line 4: 'o.25'"),
        (CURVES.replace("0.5", "x"), "line 2: 'x'"),
        (CURVES.replace("0.25", '"0,25"'), "mixes decimal marks"),
        (CURVES.replace(".", ","), "names 3 columns"),
        ("wl;a\n900;1\n1,000;1\n", "decimals or thousands"),
        (CURVES.replace("450", "#REF!"), "line 2: '#REF!'"),
        (CURVES.replace("650", "#REF!"), "line 4: '#REF!'"),
        ("inf,0.5,0\n500,1,0\n600,0,1\n", "line 1: 'inf'"),
        (CURVES + "500,0.3,0\n", "differing rows"),
        (CURVES + ",0.3,0\n", "without a wavelength"),
        ("wl,a,b\n400,1,\n500,1,\n", "'b' has no response"),
        ("wl a b\n400 1 0\n500 1\n", "line 3"),
        ("wl,a\n0,1\n1,1\n", "not wavelengths"),
        (b"PK\3\4\0\0\0\0sheet", "save it as CSV"),
    ],
)
def test_doubtful_tables_say_why(save, text, message):
    with pytest.raises(InputError, match=message):
        read_srf(save(text))


def test_bands_named_by_numbers(save):
    assert read_srf(save(CURVES.replace("Blue,Réd", "490,665"))).names == ("490", "665")


def test_a_gap_within_a_band_is_interpolated(save):
    with pytest.warns(FusionWarning, match="500 nm"):
        assert_allclose(read_srf(save("wl,a\n400,1\n500,\n600,0.5\n")).responses, [[1, 0.75, 0.5]])


MATRIX = np.array([[0.25, 0.25, 0.5, 0, 0, 0, 0], [0, 0, 0.2, 0.3, 0.3, 0.2, 0], [0, 0, 0, 0, 0, 0.5, 0.5]])
CENTRES = (450.5, 500, 550, 600, 650, 700, 750)


@pytest.mark.parametrize("index", [None, ["B2", "B3", "B8A"], [2, 3, 8], [490, 620, 725], False])
@pytest.mark.parametrize("columns", [None, range(1, 8), list("abcdefg"), CENTRES])
@pytest.mark.parametrize("corner", [None, "band"])
def test_a_matrix_with_pandas_labels(save, index, columns, corner):
    frame = pd.DataFrame(MATRIX, index or None, columns)
    path = save(frame.to_csv(index=index is not False, index_label=corner))
    for hsi in Bands(), Bands(CENTRES):
        assert_allclose(resolve_srf(path, hsi, 7, Bands(), 3)[0], MATRIX)


@pytest.mark.parametrize("options", [{}, {"index": False}, {"header": False}, {"index_label": "row"}])
def test_a_psf_with_pandas_labels(save, options):
    assert_array_equal(read_psf(save(pd.DataFrame(MATRIX).to_csv(**options))), MATRIX)


@pytest.mark.parametrize("cell", ["n/a", "", "#N/A"])
@pytest.mark.parametrize(("columns", "expected"), [([3], [0.25]), ([3, 4], [0.2, 0.2]), ([2], [0])])
def test_a_missing_cell_of_a_matrix_is_named(save, cell, columns, expected):
    rows = MATRIX.astype(object)
    rows[1, columns] = cell
    with pytest.warns(FusionWarning, match="missing"):
        assert_allclose(read_srf(save("\n".join(",".join(map(str, row)) for row in rows)))[1, columns], expected)


def test_other_text_columns_are_named(save):
    with pytest.warns(FusionWarning, match="'Green' holds text"):
        assert read_srf(save("wl,Green,Red\n450,low,1\n500,high,1\n")).names == ("Red",)


@pytest.mark.parametrize(
    ("typed", "near"), [("sentinel", "sentinel2"), ("Landsat", "landsat7 or landsat8"), ("ikonas", "ikonos")]
)
def test_near_sensor_names_are_suggested(typed, near):
    with pytest.raises(InputError, match=f"Did you mean {near}"):
        resolve_srf(typed, Bands(), 7, Bands(), 3)


@pytest.mark.parametrize("read", [read_srf, read_psf])
def test_matrices(tmp_path, read):
    matrix = np.random.default_rng(0).random((3, 7))
    np.save(tmp_path / "m.npy", matrix)
    np.savetxt(tmp_path / "m.txt", matrix, header="made with numpy")
    scipy.io.savemat(tmp_path / "m.mat", {"R": matrix, "ratio": 4})
    scipy.io.savemat(tmp_path / "two.mat", {"R": matrix, "other": matrix.T})
    for name in ("m.npy", "m.txt", "m.mat", "two.mat:R"):
        assert_array_equal(read(tmp_path / name), matrix)
    with pytest.raises(InputError, match="several arrays"):
        read(tmp_path / "two.mat")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_psf(save, spelling):
    assert read_psf(save(SPELLINGS[spelling]("0,0.5,0\n0.25,1,0\n"))).tolist() == [[0, 0.5, 0], [0.25, 1, 0]]


def test_psf_from_a_tiff_and_bad_psfs(save, save_tiff, cube):
    assert_array_equal(read_psf(save_tiff("psf.tif", cube[..., :1], None)), cube[..., 0])
    with pytest.raises(InputError, match="one band"):
        read_psf(save_tiff("cube.tif", cube))
    for text, message in [("1,,1\n1,1,1", "row 1, column 2"), ("0 0\n0 0", "sum"), ("1 2 1\n1 2", "line 2")]:
        with pytest.raises(InputError, match=message):
            read_psf(save(text))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_manifest(save, spelling):
    rows = read_manifest(save(SPELLINGS[spelling](MANIFEST)))
    assert [(row.cells, row.problem) for row in rows] == [
        ({"hsi": "a.tif", "msi": "é b.tif", "output": "c.tif", "max-memory": "2GB"}, None),
        ({"hsi": "d.tif", "msi": "e.tif", "output": "f.tif"}, None),
    ]


@pytest.mark.parametrize("column", ["--max-memory", " Max Memory ", "MAX_MEMORY"])
def test_option_columns(save, column):
    assert read_manifest(save(MANIFEST.replace("max-memory", column)))[0].cells["max-memory"] == "2GB"


def test_a_guessed_code_page_warns(save):
    with pytest.warns(FusionWarning, match="Windows-1252"):
        assert read_manifest(save(MANIFEST.encode("cp1252")))[0].cells["msi"] == "é b.tif"


def test_bad_rows_leave_the_others_alone(save):
    rows = read_manifest(save('sep=,\nhsi,msi,output\na,b\n\na,b,c,d\n"a,b,c\na,"b,c",d\n'))
    assert [(row.line, row.problem is None) for row in rows] == [
        (3, False),
        (5, False),
        (6, False),
        (7, True),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [("hsi;msi\na;b", "no column output"), ("hsi,msi,output", "no rows"), ("hsi,msi,output,HSI\n", "twice")],
)
def test_bad_manifests(save, text, message):
    with pytest.raises(InputError, match=message):
        read_manifest(save(text))


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(text=st.text('=+-@;, "\t\r\nAé'))
def test_summary_text_is_never_a_formula(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "summary.csv"
    write_summary(path, [{"output": text}, {"output": "a.tif", "agreement": -1.5}])
    with path.open(encoding="utf-8-sig", newline="") as file:
        first, second = csv.DictReader(file)
    assert not first["output"].lstrip().startswith(tuple("=+-@"))
    assert first["output"].replace("'", "") == text
    assert second == {"output": "a.tif", "agreement": "-1.5"}
