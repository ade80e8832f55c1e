"""Each option's flag, column and part in the fingerprint follow from its one definition."""

import dataclasses
import json
import shlex

import numpy as np
import pytest
import rasterio

import gtfhsr
from gtfhsr import InputError
from gtfhsr.cli import _parser
from gtfhsr.cli.arguments import options_of
from gtfhsr.evaluate.report.facts import command_line
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run.fingerprints import job_fingerprint

from files import NORTH, UTM, WEST, read_tif, write_pair

# A value for every option but `settings`, as the command would give it. Those that change nothing come last.
VALUES = {
    "method": "guided", "set": "iterations=3 block=2,2,2", "bounds": (1, 2, 3, 4), "area": "a.gpkg", "bands": "1-3",
    "psf": "igk", "srf": "rgb", "offset": -1, "boundary": "reflect", "corrections": False, "calibration": "c.json",
    "non_negative": False, "hsi_axes": "brc", "msi_axes": "brc", "hsi_nodata": 0, "msi_nodata": 0,
    "hsi_wavelengths": "1,2", "msi_wavelengths": "1,2", "hsi_mask": "m.tif", "msi_mask": "m.tif",
    "product_masks": False, "msi_bands": "1", "msi_files": "tiles", "dtype": "int16", "scale": 0.1, "cog": True,
    "compress": True, "quality": "q.tif", "uncertainty": True,
}  # fmt: skip
IDLE = {"report": "r.html", "overwrite": True, "threads": 2, "max_memory": "1GB", "workers": 2, "scheduler": "a:1"}


def options_with(name):
    return Options(**{name: (VALUES | IDLE)[name]}, **({"dtype": "int16"} if name == "scale" else {}))


def test_every_option_that_changes_the_output_changes_the_fingerprint_and_no_other():
    assert {*VALUES, *IDLE, "settings"} == {field.name for field in dataclasses.fields(Options)}
    plain = job_fingerprint([], Options())
    assert len({plain, *(job_fingerprint([], options_with(name)) for name in VALUES)}) == 1 + len(VALUES)
    assert {job_fingerprint([], options_with(name)) for name in IDLE} == {plain}
    assert job_fingerprint([], Options(method="bgs", set="iterations=10")) == plain


def test_a_table_enters_the_fingerprint_by_what_it_holds(tmp_path):
    for name, text in ("a.csv", "1,1"), ("b.csv", "1,1"), ("c.csv", "1,2"):
        (tmp_path / name).write_text(text)
    first, same, other = (job_fingerprint([], Options(psf=tmp_path / f"{name}.csv")) for name in "abc")
    assert first == same != other


@pytest.mark.parametrize("name", [*VALUES, "report", "threads", "max_memory", "workers"])
def test_the_command_line_of_an_option_gives_it_back(name):
    words = shlex.split(command_line("h.tif", "m.tif", "o.tif", options_with(name)))
    assert options_of(_parser().parse_args(words[1:])) == options_with(name)


@pytest.mark.parametrize("given", ["Block=2, 2, 3; tau=none", ["block=(2,2,3)", "tau = None"]])
def test_settings_as_people_write_them(given):
    assert Options(set=given).chosen_method().settings == gtfhsr.BgsSettings(block=(2, 2, 3), tau=None)


@pytest.mark.parametrize(
    ("given", "words"),
    [("iterations", "NAME=VALUE"), ("steps=3", "no setting steps.*iterations"), ("iterations=many", "whole number")],
)
def test_a_faulty_setting_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        Options(set=given)


@pytest.mark.parametrize(("options", "share"), [({"method": "paper"}, 1), ({"set": "iterations=0"}, 0)])
def test_outputs_say_where_algorithm_2_ran(tmp_path, options, share):
    outcome = gtfhsr.fuse_files(*write_pair(tmp_path), tmp_path / "out.tif", **options)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert float(file.tags()["gtfhsr_algorithm2_share"]) == outcome.coded_share == share


def test_an_area_is_the_box_around_its_shapes(tmp_path):
    ring = np.add([WEST, NORTH], [[100, -100], [300, -120], [200, -400], [100, -100]]).tolist()
    shape = {"type": "Polygon", "coordinates": [ring], "crs": {"type": "name", "properties": {"name": UTM}}}
    (tmp_path / "field.geojson").write_text(json.dumps(shape))
    gtfhsr.fuse_files(*write_pair(tmp_path), tmp_path / "out.tif", area=tmp_path / "field.geojson")
    cube, transform, _ = read_tif(tmp_path / "out.tif")
    assert (cube.shape[:2], transform.c, transform.f) == ((30, 20), WEST + 100, NORTH - 100)
