"""A block of numbers from a text table or a small array file."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import check_real, wrap_read_errors
from gtfhsr.io.read.sources import container_variables
from gtfhsr.io.storage.container import choose_variables, listing
from gtfhsr.io.tables.delimited import SEPARATORS, WHITESPACE, Row, splittings
from gtfhsr.io.text import read_text

MAX_MATRIX_VALUES = 2**24
SAMPLE_ROWS = 200  # that tell the separator
TO_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #REF!
_BLANK = re.compile(r"|nan|#?n/?a|null|none|[-–—.]", re.IGNORECASE)
_REMARKS = re.compile(
    r"(remark|comment|note|description|source|date|status|bemerkung|kommentar|remarque)(s|e|en)?", re.I
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’ \xa0\u202f]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?(?:\s?(?:%|[nuµμ]m))?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class NumericTable:
    values: np.ndarray  # NaN for empty cells
    header: tuple[str, ...] | None = None
    row_names: tuple[str, ...] = ()  # from a first column of text
    missing: str | None = None  # the first cell that says it has no value, as in "'n/a' (line 4)"
    blank_columns: int = 0  # at either side, which were left out


def read_numbers(file: str, variable: str | None) -> NumericTable:
    """The one matrix of a .npy, .npz, .mat or HDF5 file, or the numbers of a text table."""
    with wrap_read_errors(file):
        variables = container_variables(Path(file))
        if variables is None:
            return table_of(file, read_text(file)[0])
        numeric = [v for v in variables if v.dtype.kind in "biufc" and variable in (None, v.name)]
        if any(v.is_image for v in numeric) or len(numeric) != 1:  # else a lone vector will do
            numeric = choose_variables(file, variables, variable)
        if len(numeric) > 1:
            raise InputError(
                f"{file} holds several arrays: {listing(numeric)}. Name one, as in {file}:{numeric[0].name}"
            )
        (matrix,) = numeric
        check_real(file, matrix.dtype)
        if sum(length > 1 for length in matrix.shape) > 2 or math.prod(matrix.shape) > MAX_MATRIX_VALUES:
            raise InputError(f"{file} holds {listing(numeric)}, which is no small matrix. Check the path.")
        values = matrix.values().astype(float)
        missing = "NaN" if np.isnan(values).any() else None
        return NumericTable(np.atleast_2d(values.squeeze() if values.ndim > 2 else values), missing=missing)


def table_of(path: str, text: str) -> NumericTable:
    """The numbers of a file's text."""
    text = text.translate(TO_ASCII)
    separator, saved = max(splittings(path, text, (*SEPARATORS, WHITESPACE)), key=lambda way: _score(way[1]))
    texts = _text_columns(saved)
    rows = _emptied(saved, texts)
    first = next((number for number, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise InputError(f"{path} has no rows of two or more numbers. Below its header, remove any text.")
    above, body = rows[:first], [row for row in rows[first:] if not _COMMENT.match(row.cells[0])]
    while not any(map(_is_number, body[-1].cells)):  # notes below the table
        body.pop()
    while above and _ends_with_flawed_data(above, len(body[0].cells)):
        body.insert(0, above.pop())  # to be reported, rather than skipped as a title
    header = _header(path, above, body, separator)
    width = len(header) if header else max(map(_filled_width, body))
    for row in body:
        if len(row.cells) < width and (separator == WHITESPACE or not header):
            raise InputError(
                f"{path}, line {row.line} has {len(row.cells)} cells where others have {width}. Fill the row."
            )
    mark = _decimal_mark(path, body)
    values = np.array([[_parse(cell, mark) for cell in (row.cells + [""] * width)[:width]] for row in body])
    used = [n for n in range(width) if (header and _names_a_band(header[n])) or not np.isnan(values[:, n]).all()]
    used = [n for n in (used if header else range(used[0], used[-1] + 1)) if n not in texts]

    for name in (header[n] for n in texts if 0 < n < len(header)) if header else ():
        if _names_a_band(name):
            warn(f"{path}: the column {name!r} holds text, and is left out.")
    first_cells = {row.line: row.cells[0] for row in saved}
    row_names = tuple(first_cells[row.line] for row in body) if 0 in texts else ()
    cells = ((row.line, row.cells[n]) for row in body for n in used if n < len(row.cells))
    missing = next(
        (f"{cell!r} (line {line})" for line, cell in cells if len(cell) > 1 and _BLANK.fullmatch(cell)), None
    )
    blank = max(len(row.cells) for row in body) - len(used) - len(texts)
    return NumericTable(values[:, used], tuple(header[n] for n in used) if header else None, row_names, missing, blank)


def _names_a_band(name: str) -> bool:
    return bool(name) and not _REMARKS.fullmatch(name)


def _text_columns(rows: list[Row]) -> list[int]:
    """Those with names or remarks. A column that also has numbers has a flaw instead, unless its header says so."""
    numeric, words, numbers = [row for row in rows if sum(map(_is_number, row.cells)) > 1], set(), set()
    for row in (row for row in numeric if not _COMMENT.match(row.cells[0])):
        for column, cell in enumerate(row.cells):
            if _is_number(cell):
                numbers.add(column)
            elif not _BLANK.fullmatch(cell) and not re.fullmatch(r"#[A-Z/0]+[!?]|[-+]?inf|[\d\s.,;|]+", cell):
                words.add(column)
    remarks = {n for row in rows[:SAMPLE_ROWS] for n, cell in enumerate(row.cells) if n and _REMARKS.fullmatch(cell)}
    return sorted(words - (numbers - remarks))


def _emptied(rows: list[Row], columns: list[int]) -> list[Row]:
    """The rows that have numbers lose what is in these columns."""

    def emptied(row: Row) -> Row:
        cells = ["" if n in columns else cell for n, cell in enumerate(row.cells)]
        return row._replace(cells=cells) if any(map(_is_number, cells)) and not _COMMENT.match(row.cells[0]) else row

    return list(map(emptied, rows)) if columns else rows


def _marks_of(cell: str) -> list[str]:
    """The decimal marks under which the cell is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def _is_number(cell: str) -> bool:
    return bool(_marks_of(cell))


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if not _BLANK.fullmatch(cell)]
    return len(row.cells) > 1 and bool(filled) and all(map(_is_number, filled))


def _ends_with_flawed_data(above: list[Row], width: int) -> bool:
    first, *others = above[-1].cells[: _filled_width(above[-1])]
    if _is_number(first) or _COMMENT.match(first):
        return _is_number(first) and bool(others)
    numbers = [_parse(cell, _marks_of(cell)[0]) for cell in others if _is_number(cell)]
    if len(above[-1].cells) < width or not numbers or 2 * len(numbers) < len(others):
        return False
    # A header may name the bands by their numbers or centres.
    labels = len(set(numbers)) == len(others) and all(n >= 1 or n == 0 for n in numbers)
    return not labels or (len(above) > 1 and _filled_width(above[-2]) >= width)


def _score(rows: list[Row]) -> int:
    return sum(map(_is_data, _emptied(rows[:SAMPLE_ROWS], _text_columns(rows[:SAMPLE_ROWS]))))


def _filled_width(row: Row) -> int:
    return max(number for number, cell in enumerate(row.cells, 1) if cell)


def _header(path: str, above: list[Row], body: list[Row], separator: str) -> list[str] | None:
    """The names of the columns: the lowest row above the numbers that is neither a title nor units."""
    width = max(map(_filled_width, body))
    split_decimals = separator == "," and not any("." in cell for row in body for cell in row.cells)
    for row in reversed(above):
        cells = [row.cells[0].lstrip("#% "), *row.cells[1 : _filled_width(row)]]
        if separator == WHITESPACE:  # "# wavelength (nm) B1": neither the mark nor the unit is a column
            cells = [cell for cell in cells if cell and cell[0] not in "(["]
            if len(cells) == width or (len(cells) == width + 1 and _REMARKS.fullmatch(cells[-1])):
                return cells[:width]
        elif len(cells) > 1 and not (row is not above[0] and _is_units(cells)):
            if len(cells) < width and split_decimals and row is above[-1] and row.cells[0][:1] != "#":
                raise InputError(
                    f"{path}: line {row.line} names {len(cells)} columns, but rows below it have {width}. "
                    "Name every column; with decimal commas, separate the cells by semicolons."
                )
            if len(cells) >= width:
                return cells
    return None


def _is_units(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|nm|[uµμ]m|a\.?u\.?|[-–%]?", cell.lower()) for cell in cells)


def _decimal_mark(path: str, body: list[Row]) -> str:
    """Settled by the cells that only one mark explains."""
    shown: dict[str, str] = {}
    doubtful = None
    for row in body:
        for cell in row.cells:
            marks = _marks_of(cell)
            if len(marks) == 1:
                shown.setdefault(marks[0], f"{cell} (line {row.line})")
            elif marks and "," in cell:
                doubtful = doubtful or f"line {row.line}: the comma in {cell}"
            elif not marks and not _BLANK.fullmatch(cell):
                raise InputError(f"{path}, line {row.line}: {cell[:40]!r} is not a number. Correct that cell.")
    if len(shown) > 1:
        raise InputError(f"{path} mixes decimal marks: {' and '.join(shown.values())}. Use one of them.")
    if doubtful and not shown:
        raise InputError(f"{path}, {doubtful} could mark decimals or thousands. Use decimal points.")
    return next(iter(shown), ".")


def _parse(cell: str, mark: str) -> float:
    if _BLANK.fullmatch(cell):
        return math.nan
    digits = re.sub(rf"[^-+\de{mark}]", "", cell.lower().replace("d", "e"))
    return float(digits.replace(",", ".")) / (100 if cell.endswith("%") else 1)
