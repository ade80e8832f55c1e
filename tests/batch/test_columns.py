"""Cells as options. The fields here stand for any that `Options` has or gains."""

import dataclasses
from pathlib import Path
from typing import Any

import pytest

from gtfhsr import FusionWarning, InputError
from gtfhsr.batch.columns import Columns
from gtfhsr.batch.manifest import ManifestRow
from gtfhsr.io.tables.specs import PathLike
from gtfhsr.pipeline.options import Options

FOLDER = Path("/campaign")
FIELDS = {
    **dict.fromkeys(("bounds", "bands", "msi_bands", "hsi_wavelengths", "hsi_mask", "quality"), Any),
    "msi_nodata": float | None,
    "lookup": PathLike | None,
    "smooth": bool | None,
    "codec": bool | str,
    "strength": int | float | None,
}
Fields = dataclasses.make_dataclass("Fields", [(name, kind, None) for name, kind in FIELDS.items()])


def options(column, *cells, defaults=None):
    rows = [ManifestRow(line, {column: cell}) for line, cell in enumerate(cells)]
    columns = Columns(FOLDER / "list.csv", rows, defaults or Fields())
    return [columns.options_of(row) for row in rows]


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [
        ("bounds", "380000 5819000 380400.5 5820000", "380000 5819000 380400.5 5820000"),
        ("bounds", "(-3.5, 40, -3, 40.25)", "-3.5 40 -3 40.25"),
        ("bounds", "-3,5 40 -3 40,25", "-3.5 40 -3 40.25"),
        ("bands", "1-40,60", "1-40,60"),
        ("bands", "2000-2400nm", "2000-2400nm"),
        ("msi-bands", "B02,B8A", "B02,B8A"),
        ("hsi-wavelengths", "450,5; 550", "450.5,550"),
        ("hsi-wavelengths", "Centres.txt", "/campaign/Centres.txt"),
        ("hsi-mask", r"Masks\Cloud.tif", "/campaign/Masks/Cloud.tif"),
        ("quality", "Flags.tif", "/campaign/Flags.tif"),
        ("msi-nodata", "-9999", -9999),
        ("msi-nodata", "−9999", -9999),
        ("lookup", "Table.csv", "/campaign/Table.csv"),
        ("smooth", "FALSE", False),
        ("smooth", "Yes", True),
        ("codec", "no", False),
        ("codec", "ZSTD", "zstd"),
        ("strength", "0,5", 0.5),
    ],
)
def test_a_cell_is_read_by_its_options_name_or_type(column, cell, value):
    assert getattr(options(column, cell)[0], column.replace("-", "_")) == value


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        ("bounds", ["1 2 3"], "four numbers"),
        ("quality", ["flags.tif", "good"], "a file name"),
        ("smooth", ["yes", "maybe"], "yes or no"),
        ("bounds", ["380.000 5.819.000 380.400 5.820.000"], "four numbers"),
        ("msi-nodata", ["-9,999"], "ambiguous"),
        ("msi-nodata", ["-9.999"], "ambiguous"),
        ("msi-nodata", ["(9999)"], "a number"),
    ],
)
def test_a_faulty_cell_is_refused(column, cells, words):
    with pytest.raises(InputError, match=words):
        options(column, *cells)


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [("quality", "good", "notes"), ("bands", "224", "notes"), ("bound", "1 2 3 4", "Did you mean bounds")],
)
def test_the_notes_of_an_older_manifest_stay_notes(column, cell, words):
    with pytest.warns(FusionWarning, match=words):
        assert options(column, cell) == [Fields()]


def test_every_switch_is_a_column():
    switches = [field for field in dataclasses.fields(Options) if field.type is bool]
    assert switches
    for field in switches:
        [given] = options(field.name.replace("_", "-"), "yes" if field.default else "no", defaults=Options())
        assert getattr(given, field.name) is field.default
