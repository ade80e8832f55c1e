import csv
import dataclasses
import io

import pytest

from gtfhsr.evaluate.experiment.output import tables
from gtfhsr.evaluate.experiment.trials import Row


def row(scene, method, value, seed=0, condition="igk"):
    return Row(scene, condition, method, {"psnr": value, "sam": value}, seed=seed)


ROWS = [
    row("=a,b", "my_own:f", 1),
    row("c", "my_own:f", 2),
    row("=a,b", "other", 3),
    Row("c", "igk", "other", {}, "50% | <b> \\input{x}\n$"),
]
PAGE = {"<u>\n\\input{y}": tables.tabulate(ROWS)}, ["a note"], {"scene <i>": "one\n\\input{two}"}


def test_a_mean_needs_every_scene():
    own, other = tables.means(ROWS)
    assert own.row.figures["psnr"] == 1.5
    assert other.row.failure
    assert "failed on c" in tables.text_table(*tables.tabulate(ROWS)).splitlines()[2]


def test_the_spread_is_over_seeds_and_not_over_scenes():
    (mean,) = tables.means([row("a", "m", 10), row("b", "m", 30), row("a", "m", 12, 1), row("b", "m", 32, 1)])
    assert (mean.row.figures["psnr"], mean.spread["psnr"]) == pytest.approx((21, 2**0.5))


def test_the_best_of_each_condition_is_bold_under_its_published_name():
    rows = [row("s", "a", 30), row("s", "b", 40), row("s", "c", 40.001), row("s", "a", 9, condition="blind")]
    rows.append(dataclasses.replace(row("s", "b", 8, condition="blind"), estimated="PSF"))
    (table,) = tables.tabulate(rows, ["sam", "hqnr", "psnr"], {"b": "HySure"})
    assert table.headings()[2:] == ["SAM (°) ↓", "PSNR (dB) ↑"]
    assert [cells[1:] for cells in table.lines(str, "*{}")] == [
        ["a", "*30.000", "30.00"],
        ["HySure", "40.000", "*40.00"],
        ["c", "40.001", "*40.00"],
        ["a", "9.000", "*9.00"],
        ["HySure†", "*8.000", "8.00"],
    ]
    latex = tables.latex_tables({"s": [table]}, ["† Ours.", "‡ Unused."], {})
    body = "".join(line for line in latex.splitlines() if not line.startswith("%"))
    assert body.isascii() and "Ours" in body and "Unused" not in body


def test_csv_holds_every_row_and_no_formula():
    read = list(csv.DictReader(io.StringIO(tables.csv_table([(row, {"machine": "7"}) for row in ROWS]))))
    assert [line["scene"] for line in read] == ["'=a,b", "c"] * 2
    assert [line["psnr"] for line in read] == ["1", "2", "3", ""]
    assert read[3]["machine"] == "7"


def test_markdown_keeps_its_columns_and_holds_no_html():
    text = tables.markdown_page(*PAGE)
    assert {line.replace("\\|", "").count("|") for line in text.splitlines()[2:6]} == {5}
    assert "<" not in text
    assert r"my\_own:f" in text


def test_latex_runs_no_command_of_the_users():
    body = [line for line in tables.latex_tables(*PAGE).splitlines() if not line.startswith("%")]
    assert not any(r"\input" in line for line in body)
    assert r"igk & my\_own:f & \textbf{1.50} & \textbf{1.500} \\" in body
    assert r"50\% \textbar{} \textless{}b\textgreater{} \textbackslash{}input\{x\} \$" in body[-3]
