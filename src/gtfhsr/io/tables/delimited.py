"""Delimited text as people and spreadsheets save it: any separator, with titles and empty rows."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gtfhsr.errors import InputError

WHITESPACE = " "
SEPARATORS = ("\t", ";", "|", ",")


class Row(NamedTuple):
    line: int
    cells: list[str]
    open_quote: bool = False  # a quote that never closes; the row is then its first line alone


def splittings(path: str | Path, text: str, separators: tuple[str, ...]) -> Iterator[tuple[str, list[Row]]]:
    """The rows under each separator that the text could have. Its reader knows which makes sense."""
    declared = re.match(r'\s*"?sep=(.)"?[^\w\n]*$', text, re.IGNORECASE | re.MULTILINE)
    if declared:
        separators, text = (declared[1],), "\n" * declared[0].count("\n") + text[declared.end() :]
    for separator in separators:
        try:
            rows = [row for row in _split(text, separator) if any(row.cells)]
        except csv.Error as error:
            raise InputError(f"{path} is not a table ({error}). Save it as CSV.") from error
        yield separator, rows


def _split(text: str, separator: str) -> Iterator[Row]:
    if separator == WHITESPACE:
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", text))
    lines = io.StringIO(text.rstrip("\n") + "\n").readlines()
    start = 0
    while start < len(lines):
        rest = (lines[number] for number in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        cells = next(reader)
        taken = lines[start : start + reader.line_num]
        runs_on = len(taken) > 1 or any("\n" in cell for cell in cells)
        if runs_on and not _quotes_pair_up(taken, separator):
            yield Row(start + 1, [cell.strip('" \n') for cell in taken[0].split(separator)], open_quote=True)
            start += 1
        else:
            yield Row(start + 1, [cell.strip() for cell in cells])
            start += len(taken)


def _quotes_pair_up(lines: list[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True
