"""Response curves in long format: one row for each band and wavelength."""

import re

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.tables.delimited import SEPARATORS, WHITESPACE, Row, splittings
from gtfhsr.io.tables.numeric_table import NumericTable, table_of

HEADER_ROWS = 50  # among which the header is looked for
_BAND = re.compile(r"(\w+[ _])?(band|channel|kanal|bande|variable|name)([ _]?(name|id|number|no|nr))?\.?", re.I)
_RESPONSE = re.compile(r"resp|rsr|srf|value|weight|sensitiv|transmi", re.I)
_NO_RESPONSE = re.compile(r"|index|unnamed.*|.*(std|dev|err|uncert).*", re.I)
_BLANK = re.compile(r"|nan?|#?n/a|null|none|[-–—.]", re.I)


def read_long_table(path: str, text: str, wavelength: re.Pattern[str]) -> NumericTable | None:
    """Turn the table into one with a column for each band. None if its header shows no long format."""
    if not re.search("band|channel|kanal|variable|name", text, re.I):
        return None
    for separator, rows in splittings(path, text, (*SEPARATORS, WHITESPACE)):
        for number, row in enumerate(rows[:HEADER_ROWS]):
            cells = [row.cells[0].lstrip("#% "), *row.cells[1:]]
            cells = [cell for cell in cells if cell and cell[0] not in "(["] if separator == WHITESPACE else cells
            if columns := _find_columns(cells, wavelength):
                body = [r for r in rows[number + 1 :] if r.cells != row.cells and not r.cells[0].startswith("#")]
                labels = [r.cells[columns[0]] for r in body if len(r.cells) > columns[0]]
                if len(set(labels)) < len(labels):  # else the column only numbers the rows
                    return _pivot(path, body, *columns)
    return None


def _find_columns(header: list[str], wavelength: re.Pattern[str]) -> tuple[int, int, int] | None:
    """Find the columns of the band, the wavelength and the response."""
    along = [n for n, cell in enumerate(header) if wavelength.search(cell)]
    bands = [n for n, cell in enumerate(header) if _BAND.fullmatch(cell) and n not in along]
    bands = [n for n in bands if "band" in header[n].lower()] or bands
    others = [n for n, cell in enumerate(header) if n not in (*along, *bands) and not _NO_RESPONSE.fullmatch(cell)]
    values = [n for n in others if _RESPONSE.search(header[n])] or others
    return (bands[0], along[0], values[0]) if bands and len(along) == len(values) == 1 else None


def _pivot(path: str, body: list[Row], band: int, along: int, value: int) -> NumericTable:
    # Rows without a digit for the wavelength are units or notes. Empty lines keep the others' numbers for messages.
    lines = [""] * body[-1].line
    labels: list[str] = []
    for row in body:
        label, place, response = ((row.cells + [""] * (max(band, along, value) + 1))[n] for n in (band, along, value))
        if not re.search(r"\d", place) and not re.fullmatch(r"[-+\d.,eE% ]*\d[%]?", response):
            continue
        if _BLANK.fullmatch(place) or not (label or labels):
            raise InputError(f"{path}, line {row.line} lacks its band or its wavelength. Fill it in.")
        if _BLANK.fullmatch(response):
            warn(f"{path}, line {row.line} is missing its response, and is left out.")
            continue
        labels.append(label or labels[-1])  # a spreadsheet's merged cell names the band once
        lines[row.line - 1] = f"{place}\t{response}"
    samples = table_of(path, "\n".join(lines)).values
    if samples.shape != (len(labels), 2):
        raise InputError(f"{path} has wavelengths or responses that are no numbers. Correct or delete those rows.")

    # One spelling for each band, whatever the case.
    spellings: dict[str, str] = {}
    of_row = np.array([spellings.setdefault(label.lower(), label) for label in labels])
    curves = {name: np.unique(samples[of_row == name], axis=0) for name in spellings.values()}
    for name, curve in curves.items():
        if len(curve) < 2 or (steps := np.diff(curve[:, 0])).min() == 0:
            raise InputError(
                f"{path}: band {name} needs two or more wavelengths, each with one response. If the table holds "
                "several sensors, keep one."
            )
        # Beyond its samples a band falls to zero within a step, however far away the next band's samples begin.
        curves[name] = np.vstack([[curve[0, 0] - steps[0], 0], curve, [curve[-1, 0] + steps[-1], 0]])

    places = np.unique(np.concatenate([curve[:, 0] for curve in curves.values()]).round(12))
    places = places[(places >= samples[:, 0].min() - 1e-12) & (places <= samples[:, 0].max() + 1e-12)]
    responses = [np.interp(places, *curve.T) for curve in curves.values()]
    names = (f"B{name}" if re.fullmatch(r"\d+a?", name, re.I) else name for name in curves)
    return NumericTable(np.column_stack([places, *responses]), ("wavelength", *names))
