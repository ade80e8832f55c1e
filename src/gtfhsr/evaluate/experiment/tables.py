"""The results as CSV, Markdown, LaTeX and plain text. Names and messages stay text in each."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gtfhsr.evaluate.experiment.trials import COLUMNS, Row

_HEADINGS = ["condition", "method", *(heading for heading, _ in COLUMNS.values())]
_UNITS = "Means over the scenes. PSNR in dB, RMSE on a scale of 0 to 255, SAM in degrees."
_LATEX = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{letter: "{" + letter + "}" for letter in "[]*"},  # after \\ or \item they would be read as arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "×": r"\texttimes{}",
}


def means(rows: Iterable[Row]) -> list[Row]:
    """One row for each condition and method. A mean over only the scenes that worked would flatter."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.condition, row.method), []).append(row)
    return [
        next((row for row in group if row.failure), None)
        or Row("mean", *key, {name: float(np.mean([row.figures[name] for row in group])) for name in COLUMNS})
        for key, group in groups.items()
    ]


def csv_table(lines: Iterable[tuple[Row, Mapping[str, str]]]) -> str:
    """Each row at full precision, followed by its own further columns."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, (row, further) in enumerate(lines):
        cells = {"scene": row.scene, "condition": row.condition, "method": row.method}
        fields = {**cells, **dict.fromkeys(COLUMNS, ""), **row.figures, "failure": row.failure, **further}
        if not number:
            writer.writerow(fields)
        writer.writerow(_no_formula(cell) if isinstance(cell, str) else cell for cell in fields.values())
    return text.getvalue()


def text_table(rows: Iterable[Row]) -> str:
    lines = [_HEADINGS, *([_printable(cell) for cell in _cells(row)] for row in means(rows))]
    complete = [line for line in lines if len(line) == len(_HEADINGS)]
    widths = [max(len(line[n]) for line in (lines if n < 2 else complete)) for n in range(len(_HEADINGS))]
    return "\n".join(
        "  ".join(cell.ljust(widths[n]) if n < 2 else cell.rjust(widths[n]) for n, cell in enumerate(line))
        for line in lines
    )


def markdown_table(rows: Iterable[Row], record: Mapping[str, str]) -> str:
    lines = [_HEADINGS, ["---"] * 2 + ["--:"] * len(COLUMNS)]
    lines += [[_markdown(cell) for cell in _cells(row)] for row in means(rows)]
    table = ["| " + " | ".join(line + [""] * (len(_HEADINGS) - len(line))) + " |" for line in lines]
    notes = [f"- **{_markdown(name)}**: {_markdown(value)}" for name, value in record.items()]
    return "\n".join([*table, "", _UNITS, "", *notes, ""])


def latex_table(rows: Iterable[Row], record: Mapping[str, str]) -> str:
    """A tabular that needs no package, with the record in comments."""
    lines = [f"% {_printable(line)}" for line in (_UNITS, *map(": ".join, record.items()))]
    lines += [r"\begin{tabular}{ll" + "r" * len(COLUMNS) + "}", r"\hline", " & ".join(_HEADINGS) + r" \\"]
    condition = None
    for row in means(rows):
        cells = ["".join(_LATEX.get(letter, letter) for letter in _printable(cell)) for cell in _cells(row)]
        if row.failure:
            cells[-1] = rf"\multicolumn{{{len(COLUMNS)}}}{{p{{6cm}}}}{{{cells[-1]}}}"
        lines += [r"\hline"] * (row.condition != condition) + [" & ".join(cells) + r" \\"]
        condition = row.condition
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _cells(row: Row) -> Sequence[str]:
    if row.failure:
        return row.condition, row.method, f"failed on {row.scene}: {row.failure}"
    return row.condition, row.method, *(f"{row.figures[name]:.{n}f}" for name, (_, n) in COLUMNS.items())


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", _printable(text))
    return re.sub(r"[&<>$~]", lambda found: f"&#{ord(found[0])};", escaped)  # not all dialects escape these


def _no_formula(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula."""
    text = _printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
