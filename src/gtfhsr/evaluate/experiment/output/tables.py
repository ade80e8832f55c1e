"""The results as CSV, Markdown, LaTeX and plain text. Names and messages stay text in each."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtfhsr.evaluate.experiment.protocol import FULL
from gtfhsr.evaluate.experiment.trials import COLUMNS, Row

CALIBRATED = "†"  # after a method that got something from our calibration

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
    "–": "--",
    "°": r"$^\circ$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "±": r"$\pm$",
    "λ": r"$_\lambda$",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
}


class Mean(NamedTuple):
    """A method under a condition: the mean over scenes and seeds, and its standard deviation over the seeds."""

    row: Row
    spread: dict[str, float]  # empty if there is one seed


def means(rows: Iterable[Row]) -> list[Mean]:
    """Average each condition and method. One failure fails it: a mean over only the runs that worked would flatter."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.condition, row.method), []).append(row)
    return [_mean(group) for group in groups.values()]


def _mean(rows: list[Row]) -> Mean:
    if failed := next((row for row in rows if row.failure), None):
        return Mean(failed, {})
    first, seeds = rows[0], {row.seed for row in rows}
    by_seed = [
        np.mean([[row.figures[name] for name in first.figures] for row in rows if row.seed == s], 0) for s in seeds
    ]
    with np.errstate(invalid="ignore"):  # an exact cube has an infinite PSNR
        spread = np.std(by_seed, 0, ddof=1).tolist() if len(seeds) > 1 else []
    figures = dict(zip(first.figures, np.mean(by_seed, 0).tolist()))
    return Mean(Row("mean", first.condition, first.method, figures, "", 0, first.estimated), dict(zip(figures, spread)))


@dataclass(frozen=True)
class Table:
    """Rows that have the same scores, in one block for each condition."""

    columns: list[str]
    entries: list[Mean]
    titles: Mapping[str, str]

    def headings(self) -> list[str]:
        columns = (COLUMNS[name] for name in self.columns)
        scores = [f"{c.heading}{f' ({c.unit})' if c.unit else ''} {'↑' if c.better > 0 else '↓'}" for c in columns]
        return ["Condition", "Method", *scores]

    def lines(self, escape: Callable[[str], str], bold: str = "{}") -> Iterator[list[str]]:
        """Yield each entry's cells, with each block's best in `bold`. A failed entry has three."""
        for entry in self.entries:
            row = entry.row
            title = self.titles.get(row.method, row.method) + CALIBRATED * bool(row.estimated)
            cells = [escape(row.condition), escape(title)]
            if row.failure:
                yield [*cells, escape(f"failed on {row.scene}: {row.failure}")]
            else:
                texts = ((name, escape(_figure(entry, name))) for name in self.columns)
                yield cells + [bold.format(text) if self._is_best(row, name) else text for name, text in texts]

    def _is_best(self, row: Row, name: str) -> bool:
        def merit(of: Row) -> float:
            return COLUMNS[name].better * round(of.figures.get(name, np.nan), COLUMNS[name].decimals)

        block = [merit(other) for other, _ in self.entries if other.condition == row.condition]
        return len(block) > 1 and not np.isnan(merit(row)) and not any(other > merit(row) for other in block)


def tabulate(rows: Sequence[Row], scores: Sequence[str] = (), titles: Mapping[str, str] | None = None) -> list[Table]:
    """Make a table of the conditions with a truth, and one of the real scale, each with the `scores` that apply."""
    tables = []
    for is_full in (False, True):
        if part := [row for row in rows if (row.condition == FULL) == is_full]:
            offered = [name for name in COLUMNS if any(name in row.figures for row in part)]
            columns = [name for name in dict.fromkeys(scores) if name in offered] or offered or ["seconds"]
            tables.append(Table(columns, means(part), titles or {}))
    return tables


def csv_table(lines: Sequence[tuple[Row, Mapping[str, str]]]) -> str:
    """Each row at full precision, followed by its own further columns."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, (row, further) in enumerate(lines):
        cells = {"scene": row.scene, "condition": row.condition, "method": row.method, **dict.fromkeys(COLUMNS, "")}
        figures = {name: value for name, value in row.figures.items() if not np.isnan(value)}
        fields = {**cells, **figures, "failure": row.failure, **further, "seed": row.seed, "estimated": row.estimated}
        if not number:
            writer.writerow(fields)
        writer.writerow(_no_formula(cell) if isinstance(cell, str) else cell for cell in fields.values())
    return text.getvalue()


def text_table(table: Table) -> str:
    """Lay a table out for a terminal, in ASCII but for the user's own names."""
    lines = [
        [
            "condition",
            "method",
            *(name if "_" in name or name == "seconds" else COLUMNS[name].heading for name in table.columns),
        ]
    ]
    lines += table.lines(lambda text: _printable(text).replace(" ± ", "+-").removesuffix(CALIBRATED).replace("–", "-"))
    complete = [line for line in lines if not line[2].startswith("failed on")]
    widths = [max(len(line[n]) for line in (lines if n < 2 else complete)) for n in range(len(lines[0]))]
    return "\n".join(
        "  ".join(cell.ljust(widths[n]) if n < 2 else cell.rjust(widths[n]) for n, cell in enumerate(line))
        for line in lines
    )


def markdown_page(sections: Mapping[str, Sequence[Table]], notes: Sequence[str], record: Mapping[str, str]) -> str:
    paragraphs = []
    for heading, tables in sections.items():
        paragraphs.append(f"## {_markdown(heading)}")
        for table in tables:
            lines = [table.headings(), ["---"] * 2 + ["--:"] * len(table.columns), *table.lines(_markdown, "**{}**")]
            paragraphs.append(
                "\n".join("| " + " | ".join(line + [""] * (len(lines[0]) - len(line))) + " |" for line in lines)
            )
    entries = [f"- **{_markdown(name)}**: {_markdown(value)}" for name, value in record.items()]
    return "\n\n".join([*paragraphs, "## Notes", *map(_markdown, notes), "\n".join(entries)]) + "\n"


def latex_tables(sections: Mapping[str, Sequence[Table]], notes: Sequence[str], record: Mapping[str, str]) -> str:
    """Write tabulars that need no package, in the paper's layout, with the record in comments."""
    lines = [f"% {_printable(line)}" for line in (*notes, *map(": ".join, record.items()))]
    for heading, tables in sections.items():
        for table in tables:
            lines += ["", f"% {_printable(heading)}", *_tabular(table, notes)]
    return "\n".join([*lines, ""])


def _tabular(table: Table, notes: Sequence[str]) -> Iterator[str]:
    count, condition = len(table.columns), None
    yield from (
        r"\begin{tabular}{l|l|" + "r" * count + "}",
        r"\hline",
        " & ".join(map(_latex, table.headings())) + r" \\",
    )
    for (row, _), cells in zip(table.entries, table.lines(_latex, r"\textbf{{{}}}")):
        if row.failure:
            cells[-1] = rf"\multicolumn{{{count}}}{{p{{6cm}}}}{{{cells[-1]}}}"
        if row.condition != condition:
            yield r"\hline"
        yield " & ".join([cells[0] * (row.condition != condition), *cells[1:]]) + r" \\"
        condition = row.condition

    yield r"\hline"
    marks = {mark for cells in table.lines(str) for mark in cells[1] if not mark.isascii()}
    for note in notes:
        if note[0] in marks:
            yield rf"\multicolumn{{{count + 2}}}{{l}}{{\footnotesize {_latex(note)}}} \\"
    yield r"\end{tabular}"


def _figure(entry: Mean, name: str) -> str:
    value, decimals = entry.row.figures[name], COLUMNS[name].decimals
    if np.isnan(value):
        return "–"
    return f"{value:.{decimals}f}" + (f" ± {entry.spread[name]:.{decimals}f}" if entry.spread else "")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in _printable(text))


def _markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", _printable(text))
    return re.sub(r"[&<>$~]", lambda found: f"&#{ord(found[0])};", escaped)  # not all dialects escape these


def _no_formula(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula."""
    text = _printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
