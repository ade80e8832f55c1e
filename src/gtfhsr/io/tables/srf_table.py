"""Spectral responses from a file: curves over wavelength, or a ready matrix."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.read.sources import split_source
from gtfhsr.io.storage.spectral import counts_up, nm_per_unit
from gtfhsr.io.tables.numeric_table import NumericTable, read_numbers

_WAVELENGTH = re.compile(
    r"wave|wellenl|longueur|longitud|lambda|λ|(?<![a-z])(wl|wvl)(?![a-z])|^\W*(nm|[uµμ]m)\W*$", re.IGNORECASE
)
_INDEX = re.compile(r"|index|idx|no\.?|nr\.?|#|unnamed.*", re.IGNORECASE)
LEAST_NM = 200  # an unnamed column with less holds responses


@dataclass(frozen=True)
class Curves:
    wavelengths: np.ndarray  # in nm, ascending
    responses: np.ndarray  # (MSI bands, samples)
    names: tuple[str, ...]


def read_srf(path: str | Path) -> Curves | np.ndarray:
    """Curves, or the matrix as it is stored if the file has no wavelengths."""
    table = _without_row_numbers(read_numbers(*split_source(path)))
    if np.isinf(table.values).any() or not np.nan_to_num(table.values).any():
        raise InputError(f"{path} has infinite responses, or only zeros. Check the table.")
    rows, columns = table.values.shape
    if table.header is None and columns > rows and _looks_like_wavelengths(table.values[0], rows):
        table = NumericTable(table.values.T)
    column = _wavelength_column(table)
    if column is not None:
        return _curves(path, table, column)
    first = table.values[:, 0]
    if rows > columns and np.nanmin(first, initial=np.inf) > 10 * np.nanmax(table.values[:, 1:], initial=0):
        raise InputError(f"{path}: its first column is not wavelengths in order. Head it 'wavelength'.")
    return np.nan_to_num(table.values)


def _without_row_numbers(table: NumericTable) -> NumericTable:
    if table.header and _INDEX.fullmatch(table.header[0]) and counts_up(table.values[:, 0]):
        return NumericTable(table.values[:, 1:], table.header[1:])
    return table


def _wavelength_column(table: NumericTable) -> int | None:
    for column, name in enumerate(table.header or ()):
        # A band can be called "shortwave infrared"; its responses are no wavelengths.
        if _WAVELENGTH.search(name) and not re.search(r"(short|long).?wave", name, re.IGNORECASE):
            return column
    rows, columns = table.values.shape
    long_enough = table.header is not None or rows > columns
    return 0 if long_enough and _looks_like_wavelengths(table.values[:, 0], columns) else None


def _looks_like_wavelengths(values: np.ndarray, vectors: int) -> bool:
    steps, factor = np.diff(values), nm_per_unit(values)
    in_order = len(values) > 2 and (np.all(steps > 0) or np.all(steps < 0)) and not counts_up(values)
    return bool(vectors > 1 and in_order and factor and values.min() * factor >= LEAST_NM)


def _curves(path: str | Path, table: NumericTable, column: int) -> Curves:
    if np.isnan(table.values[:, column]).any():
        raise InputError(f"{path} has responses without a wavelength. Fill in or delete those rows.")
    values = table.values[np.argsort(table.values[:, column], kind="stable")]
    wavelengths, responses = values[:, column], np.delete(values, column, axis=1).T
    names = [name for number, name in enumerate(table.header or ()) if number != column]
    factor = nm_per_unit(wavelengths)
    if factor is None or (table.header and "number" in table.header[column].lower()):
        span = f"{wavelengths[0]:g} to {wavelengths[-1]:g}"
        raise InputError(f"{path}: {span} are not wavelengths of light in nm or µm. Convert them to nm.")
    if len(wavelengths) < 2 or not len(responses) or any(map(_names_wavelengths, names)):
        raise InputError(f"{path} needs one column of wavelengths, one for each band, and two or more rows.")
    repeated = np.flatnonzero(np.diff(wavelengths) == 0)
    for row in repeated:
        if not np.array_equal(values[row], values[row + 1], equal_nan=True):
            raise InputError(f"{path} has differing rows for the wavelength {wavelengths[row]:g}. Keep one.")
    wavelengths, responses = np.delete(wavelengths, repeated) * factor, np.delete(responses, repeated, axis=1)
    names = names or [f"band {number}" for number in range(1, len(responses) + 1)]
    filled = [_filled(path, name, wavelengths, curve) for name, curve in zip(names, responses)]
    return Curves(np.round(wavelengths, 6), np.array(filled), tuple(names))


def _names_wavelengths(name: str) -> bool:
    return bool(re.match(r"wave_?length|lambda", name, re.IGNORECASE))


def _filled(path: str | Path, name: str, wavelengths: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Empty cells are zeros, except for a short gap in the midst of a band, which is a missing sample."""
    filled = np.nan_to_num(curve)
    if not np.any(filled > 0):
        raise InputError(f"{path}: the band {name!r} has no response anywhere. Fill or delete its column.")
    strong = filled > 0.1 * filled.max()
    gaps = np.isnan(curve) & np.r_[False, strong[:-1]] & np.r_[strong[1:], False]
    if gaps.any():
        warn(f"{path}: {name} has no value at {wavelengths[gaps][0]:g} nm, within its band. Interpolated.")
        filled[gaps] = np.interp(wavelengths[gaps], wavelengths[~gaps], filled[~gaps])
    return filled
