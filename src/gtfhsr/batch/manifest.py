"""A batch's manifest, and its summary."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from gtfhsr.errors import InputError, warn
from gtfhsr.io.tables.delimited import SEPARATORS, Row, splittings
from gtfhsr.io.text import read_text
from gtfhsr.io.write.staging import write_text

REQUIRED_COLUMNS = ("hsi", "msi", "output")


@dataclass(frozen=True)
class ManifestRow:
    line: int
    cells: dict[str, str]  # by option name, such as "max-memory"; without the empty ones
    problem: str | None = None  # why this row cannot be run


def read_manifest(path: str | Path) -> list[ManifestRow]:
    """The rows below the header. A malformed row is returned with its problem, so that the others go on."""
    text, guessed = read_text(path)
    header, rows = _find_header(path, text)
    keys = [_key(cell) for cell in header.cells]
    if twice := next((key for key in keys if key and keys.count(key) > 1), None):
        raise InputError(f"{path}, line {header.line}: the column {twice} appears twice. Keep one.")
    jobs = [row for row in rows if not _is_comment(row) and [_key(cell) for cell in row.cells] != keys]
    if not jobs:
        raise InputError(f"{path} has no rows below its header. Add one for each pair of images.")
    if guessed and (doubtful := [cell for row in jobs for cell in row.cells if not cell.isascii()]):
        warn(
            f"{path} is not UTF-8 and is read as Windows-1252, which gives {doubtful[0]!r}. "
            "If that is wrong, save it as CSV UTF-8."
        )
    return [_manifest_row(keys, row) for row in jobs]


def _key(cell: str) -> str:
    return re.sub(r"[\s_]+", "-", cell.lower().lstrip("#- \t").strip())


def _is_comment(row: Row) -> bool:
    return bool(re.match(r"#(\s|$)", row.cells[0])) or (row.cells[0][:1] == "#" and not any(row.cells[1:]))


def _find_header(path: str | Path, text: str) -> tuple[Row, list[Row]]:
    fewest_missing = list(REQUIRED_COLUMNS)
    for _, rows in splittings(path, text, SEPARATORS):
        for number, row in enumerate(rows):
            missing = [column for column in REQUIRED_COLUMNS if column not in map(_key, row.cells)]
            if not missing:
                return row, rows[number + 1 :]
            fewest_missing = min(fewest_missing, missing, key=len)
    raise InputError(
        f"{path} has no column {', '.join(fewest_missing)}. Its header must name hsi, msi and output, "
        "separated by commas, semicolons or tabs."
    )


def _manifest_row(keys: list[str], row: Row) -> ManifestRow:
    cells = {key: cell for key, cell in zip(keys, row.cells) if key and cell}
    unnamed = [cell for key, cell in zip(keys + [""] * len(row.cells), row.cells) if cell and not key]
    missing = [column for column in REQUIRED_COLUMNS if column not in cells]
    if not keys[0] and row.cells[0].isdigit():  # the row numbers that pandas adds
        unnamed.pop(0)
    problem = None
    if row.open_quote or any("\n" in cells.get(column, "") for column in REQUIRED_COLUMNS):
        problem = "a quote is not closed on its line. Close or remove it."
    elif unnamed:
        problem = f"{unnamed[0]!r} is in no named column. Put quotes around a cell that holds the separator."
    elif missing:
        problem = f"{' and '.join(missing)} left empty. Every row needs hsi, msi and output."
    return ManifestRow(row.line, cells, problem)


def write_summary(path: str | Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV with a column for every key. The byte-order mark makes spreadsheets read it as UTF-8."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    write_text(path, "\ufeff" + buffer.getvalue())


def _inert(value: Any) -> Any:
    """An apostrophe keeps text from being a formula, also where a spreadsheet splits at semicolons."""
    if value is None or isinstance(value, Real) or re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", str(value)):
        return value
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])", r"\1'", str(value))
