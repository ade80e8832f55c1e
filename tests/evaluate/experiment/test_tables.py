import csv
import io

from gtfhsr.evaluate.experiment import tables
from gtfhsr.evaluate.experiment.trials import COLUMNS, Row


def row(scene, method, value):
    return Row(scene, "igk", method, dict.fromkeys(COLUMNS, value))


ROWS = [
    row("=a,b", "my_own:f", 1),
    row("c", "my_own:f", 2),
    row("=a,b", "other", 3),
    Row("c", "igk", "other", {}, "50% | <b> \\input{x}\n$"),
]
RECORD = {"scene <i>": "one\n\\input{two}"}


def test_a_mean_needs_every_scene():
    own, other = tables.means(ROWS)
    assert own.figures["psnr"] == 1.5
    assert other.failure
    assert "failed on c" in tables.text_table(ROWS).splitlines()[2]


def test_csv_holds_every_row_and_no_formula():
    read = list(csv.DictReader(io.StringIO(tables.csv_table((row, {"seed": "7"}) for row in ROWS))))
    assert [line["scene"] for line in read] == ["'=a,b", "c"] * 2
    assert [line["psnr"] for line in read] == ["1", "2", "3", ""]
    assert read[3]["seed"] == "7"


def test_markdown_keeps_its_columns_and_holds_no_html():
    text = tables.markdown_table(ROWS, RECORD)
    assert {line.replace("\\|", "").count("|") for line in text.splitlines()[:4]} == {8}
    assert "<" not in text
    assert r"my\_own:f" in text


def test_latex_runs_no_command_of_the_users():
    body = [line for line in tables.latex_table(ROWS, RECORD).splitlines() if not line.startswith("%")]
    assert not any(r"\input" in line for line in body)
    assert r"igk & my\_own:f & 1.50 & 1.500 & 1.500 & 1.5000 & 1.50 \\" in body
    assert r"50\% \textbar{} \textless{}b\textgreater{} \textbackslash{}input\{x\} \$" in body[-3]
