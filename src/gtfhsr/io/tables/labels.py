"""The row and column labels that pandas, R and spreadsheets save around a block of numbers."""

import re
from dataclasses import replace

import numpy as np

from gtfhsr.io.storage.spectral import counts_up
from gtfhsr.io.tables.numeric_table import NumericTable

_INDEX = re.compile(r"|index|idx|no\.?|nr\.?|#|row|unnamed.*", re.IGNORECASE)
_BAND_INDEX = re.compile(r"(\w+[ _])?bands?([ _]\w+)?", re.IGNORECASE)


def without_numbering(table: NumericTable, largest_value: float = np.inf) -> NumericTable:
    """Without a first row or column that only counts. Where no header tells, the rest must be below `largest_value`."""
    values, header = table.values, table.header
    if header:
        # The few rows of a matrix may also go by their bands' numbers or centres.
        labels = counts_up(values[:, 0]) or (values.shape[1] > len(values) + 1 and np.all(values[:, 0] >= 1))
        numbered = labels and (_INDEX.fullmatch(header[0]) or _BAND_INDEX.fullmatch(header[0]))
        return replace(table, values=values[:, 1:], header=header[1:]) if numbered else table
    if min(values.shape) < 2:
        return table
    if np.isnan(values[0, 0]) and _numbers_places(values[0, 1:]) and _numbers_places(values[1:, 0]):
        return replace(table, values=values[1:, 1:], row_names=table.row_names[1:])
    if _counts(values[0]) and np.nanmax(values[1:], initial=0) < largest_value:
        return replace(table, values=values[1:], row_names=table.row_names[1:])
    if _counts(values[:, 0]) and np.nanmax(values[:, 1:], initial=0) < largest_value:
        return replace(table, values=values[:, 1:])
    return table


def _counts(values: np.ndarray) -> bool:
    return len(values) > 2 and counts_up(values)  # 0, 1 may well be weights


def _numbers_places(values: np.ndarray) -> bool:
    """From anywhere, as −2 to 2 around a PSF."""
    return bool(np.all(np.diff(values) == 1) and values[0] % 1 == 0 and values[0] <= 1)
