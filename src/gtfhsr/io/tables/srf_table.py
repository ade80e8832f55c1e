"""Spectral responses from a file: curves over wavelength, or a ready matrix."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.read.sources import container_variables, split_source
from gtfhsr.io.storage.spectral import counts_up, nm_per_unit
from gtfhsr.io.tables.labels import without_numbering
from gtfhsr.io.tables.long_table import read_long_table
from gtfhsr.io.tables.numeric_table import TO_ASCII, NumericTable, read_numbers
from gtfhsr.io.text import read_text

_WAVELENGTH = re.compile(
    r"wave|wellenl|longueur|longitud|lambda|λ|(?<![a-z])(wl|wvl)(?![a-z])|^\W*(nm|[uµμ]m)\W*$", re.IGNORECASE
)
LEAST_NM = 200  # an unnamed column with less holds responses
IN_ORDER = 0.9  # of the steps between wavelengths, since an HSI's detectors overlap
WITHIN_BAND = 0.02  # of a band's peak response


@dataclass(frozen=True)
class Curves:
    wavelengths: np.ndarray  # in nm, ascending
    responses: np.ndarray  # (MSI bands, samples)
    names: tuple[str, ...]
    stored: np.ndarray  # the responses in the file's order: a matrix, if the wavelengths are the HSI's own
    across: bool = False  # the wavelengths head the columns, as those of a matrix would


def read_srf(path: str | Path) -> Curves | np.ndarray:
    """Curves, or the matrix as it is stored if the file has no wavelengths."""
    table = _read_table(*split_source(path))
    if np.isinf(table.values).any() or not np.nan_to_num(table.values).any():
        raise InputError(f"{path} has infinite responses, or only zeros. Check the table.")
    if table.missing:
        warn(f"{path} has missing values, such as {table.missing}. Outside a band they are taken as 0.")
    table, across = _wavelengths_down(table)
    column = _wavelength_column(table)
    if column is not None:
        return replace(_curves(path, table, column), across=across)

    (rows, columns), first = table.values.shape, table.values[:, 0]
    if rows > columns and np.nanmin(first, initial=np.inf) > 10 * np.nanmax(table.values[:, 1:], initial=0):
        raise InputError(f"{path}: its first column is not wavelengths in order. Head it 'wavelength'.")
    matrix = table.values.T if rows > columns else table.values
    places = np.arange(matrix.shape[1]) + 1
    matrix = np.array([_filled(path, f"band {n}", places, row, "HSI band {:g}") for n, row in enumerate(matrix, 1)])
    return matrix.T if rows > columns else matrix


def _read_table(file: str, variable: str | None) -> NumericTable:
    with wrap_read_errors(file):
        is_text = container_variables(Path(file)) is None
    long = read_long_table(file, read_text(file)[0].translate(TO_ASCII), _WAVELENGTH) if is_text else None
    return long or without_numbering(read_numbers(file, variable))


def _wavelengths_down(table: NumericTable) -> tuple[NumericTable, bool]:
    """The table with any wavelengths in a column and the bands' labels in its header, and whether it was turned."""
    values, header, names = table.values, table.header, table.row_names[1:]
    if header and len(header) > len(values) and all(re.fullmatch(r"[\d.]+", cell) for cell in header[1:]):
        values, header = np.vstack([[np.nan, *map(float, header[1:])], values]), None  # "band,450,455" is no title
    if header:
        return table, False
    if min(values.shape) > 1 and np.isnan(values[0, 0]):  # the empty corner between two sets of labels
        top, side = values[0, 1:], values[1:, 0]
        longer, shorter = (top, side) if len(top) > len(side) else (side, top)
        labelled = np.isfinite(shorter).all() and len(set(shorter)) == len(shorter)
        if labelled and _looks_like_wavelengths(longer, 2):
            block = values.T if longer is top else values
            return NumericTable(block[1:], ("wavelength", *(f"{label:g}" for label in shorter))), longer is top
        if labelled and counts_up(longer):
            return NumericTable(values[1:, 1:]), False
    if values.shape[1] > len(values) and _looks_like_wavelengths(values[0], len(values)):
        return NumericTable(values.T, ("wavelength", *names) if names else None), True
    return table, False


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
    in_order = len(values) > 2 and max(np.mean(steps > 0), np.mean(steps < 0)) >= IN_ORDER and not counts_up(values)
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
            raise InputError(
                f"{path} has differing rows for the wavelength {wavelengths[row]:g}. Keep one, or, if each row is of "
                "one band, head the columns band, wavelength and response."
            )
    wavelengths, responses = np.delete(wavelengths, repeated) * factor, np.delete(responses, repeated, axis=1)
    names = names or [f"band {number}" for number in range(1, len(responses) + 1)]
    filled = np.array([_filled(path, name, wavelengths, curve, "{:g} nm") for name, curve in zip(names, responses)])
    stored = filled[:, np.searchsorted(wavelengths, table.values[:, column] * factor)]
    return Curves(np.round(wavelengths, 6), filled, tuple(names), stored)


def _names_wavelengths(name: str) -> bool:
    return bool(re.match(r"wave_?length|lambda", name, re.IGNORECASE))


def _filled(path: str | Path, name: str, places: np.ndarray, curve: np.ndarray, place: str) -> np.ndarray:
    """Empty cells are zeros outside a band, and missing samples within it. `place` words one of the `places`."""
    filled, empty = np.nan_to_num(curve), np.isnan(curve)
    if not np.any(filled > 0):
        raise InputError(f"{path}: the band {name!r} has no response anywhere. Fill or delete it.")
    strong = (filled[~empty] > WITHIN_BAND * filled.max()).astype(float)
    nearness = np.interp(places, places[~empty], strong, left=0, right=0) * empty  # 1 between two strong samples
    if (gaps := nearness == 1).any():
        warn(f"{path}: {name} is missing a value at {place.format(places[gaps][0])}, within its band. Interpolated.")
        filled[gaps] = np.interp(places[gaps], places[~empty], filled[~empty])
    responds = filled > WITHIN_BAND * filled.max()
    beside = empty & ~gaps & (np.r_[False, responds[:-1]] | np.r_[responds[1:], False])
    if beside.any() and np.any(curve == 0):  # elsewhere it spells its zeros out
        warn(f"{path}: {name} is missing a value at {place.format(places[beside][0])}, at its edge. Taken as 0.")
    return filled
