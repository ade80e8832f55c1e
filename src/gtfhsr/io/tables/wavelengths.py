"""What `--hsi-wavelengths` and `--msi-wavelengths` take: a list of band centres, or a file with them."""

import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.raster import Bands
from gtfhsr.io.read.sources import container_variables, split_source
from gtfhsr.io.storage.spectral import counts_up, describe_bands, nm_per_unit
from gtfhsr.io.tables.numeric_table import NumericTable, read_numbers, table_of
from gtfhsr.io.text import read_text

_LIST = re.compile(r"[\[(]?\s*(\d[\d.,;\s]*|\.\d[\d.,;\s]*)(?:nm|[uµμ]m)?\s*[\])]?", re.IGNORECASE)
_ONE_CELL = re.compile(r'\s*"?\s*[-+]?(\d*[.,]?\d+|\d\d?,\d{3}\.\d+)(e[-+]?\d+)?\s*(nm|[uµμ]m)?\s*"?\s*', re.IGNORECASE)
_BRACKETED = re.compile(r"[\[({]([-+\d\s.,;eE]+)[\])}]")
_LABEL = re.compile(r"(\w[\w ]*?)\s*(?:[=:]|<-)[\w.\s(\[]*$")  # the name before a list
_CENTRE = re.compile(r"wave(?!n)|wellenl|longueur|cent|lambda|λ|\bc?wv?l\b", re.IGNORECASE)
_WIDTH = re.compile(r"fwhm|width", re.IGNORECASE)


def resolve_wavelengths(given: Any, image: str, count: int) -> Bands:
    """The centres in nm of an image's `count` bands, with their FWHM if a table has a column so named."""
    widths, name = None, "the list of wavelengths"
    if isinstance(given, str) and (listed := _LIST.fullmatch(given.strip())):
        given = listed[1].replace(",", " ").replace(";", " ").split()
    elif isinstance(given, str) and not os.path.exists(given) and (pasted := _pasted(given, count)):  # noqa: PTH110
        given, widths = _columns(name, pasted, count)
    elif isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        given, widths = _columns(name, _table(name, count), count)
    try:
        centres = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{image}: {name} must hold only numbers, as in 490,560,665.") from None

    if len(centres) != count:
        raise InputError(f"{image} has {count} bands, but {name} has {len(centres)} values. Give one for each band.")
    if not np.isfinite(centres).all():
        raise InputError(f"{image}: {name} has no number for band {np.argmin(np.isfinite(centres)) + 1}. Fill it in.")
    if not _are_centres(centres):
        span = f"{centres.min():g} to {centres.max():g}"
        raise InputError(f"{image}: {name} runs from {span}. Give the bands' centres, all in nm or all in µm.")
    return describe_bands(name, count, centres, "", widths)


def _pasted(text: str, count: int) -> NumericTable | None:
    """Read lists as Python, NumPy, R, MATLAB, JSON or an ENVI header write them. None if the text is a table."""
    text = re.sub(r"np\.\w+\d\(([^()]*)\)", r"\1", text)
    text = re.sub(r""",\s*(dtype|shape)=(\([\d, ]*\)|\S+?)(?=[,)])|["']|\.\.\.[ \t]*\n""", " ", text)
    text = re.sub(r"(?<=[\d. ])\]\s*,?\s*\[(?=\s*[\d.]+\s*\])", ",", text)  # a column, as [[400], [410]]

    lists: dict[str, list[float]] = {}
    for found in _BRACKETED.finditer(text):
        label = _LABEL.search(text[max(found.start() - 80, 0) : found.start()])
        if len(numbers := _numbers_in(found[1])) >= min(count, 2):
            lists[label[1] if label else f"list {len(lists) + 1}"] = numbers
    whole = {name: numbers for name, numbers in lists.items() if len(numbers) == count}
    if whole:
        return NumericTable(np.column_stack(list(whole.values())), tuple(whole))
    named = [name for name in lists if _CENTRE.search(name)]
    if named or (lists and not re.search(r"(?m)^\W*\d", _BRACKETED.sub("", text))):
        return NumericTable(np.array([lists[[*named, *lists][0]]]))  # of the wrong length, which is reported

    # One list that was wrapped over several lines, and lost its brackets.
    numbers = _numbers_in(text.strip("{}[]() \n"))
    is_wrapped = len(numbers) == count > 1 and _are_centres(np.array(numbers))
    return NumericTable(np.array([numbers])) if is_wrapped else None


def _numbers_in(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"[\s,;]+", text) if word]
    except ValueError:
        return []


def _table(source: str, count: int) -> NumericTable:
    file, variable = split_source(source)
    with wrap_read_errors(file):
        if container_variables(Path(file)) is not None:
            return read_numbers(file, variable)
    text = unicodedata.normalize("NFKC", read_text(file)[0])
    if pasted := _pasted(text, count):
        return pasted
    lines = [line for line in text.split("\n") if not re.match('"?sep=', line, re.IGNORECASE)]
    numeric = [line for line in lines if re.match(r'\s*"?[-+.]?\d', line)]
    if len(numeric) > 1 and all(map(_ONE_CELL.fullmatch, numeric)) and not _are_pairs(lines, numeric):
        if all(re.fullmatch(r"\d{3,},\d+", line.strip()) for line in lines if line.strip()):
            warn(f"{file}: the comma in {numeric[0]} is taken for a decimal mark. If it parts two columns, head them.")
        # A table has two columns at least.
        return table_of(file, "\n".join(f"{line}\t" for line in lines))
    return read_numbers(file, variable)


def _are_pairs(lines: list[str], numeric: list[str]) -> bool:
    """Whether lines such as 1,450 are two cells, and not one with a decimal comma."""
    if not all("," in line and '"' not in line for line in numeric):
        return False
    header = [line for line in lines[: lines.index(numeric[0])] if line.strip()]
    return bool(header and "," in header[-1]) or counts_up(
        np.array([float(line.split(",")[0] or 0) for line in numeric])
    )


def _columns(name: str, table: NumericTable, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The centres and the widths."""
    if len(table.values) == 1 and count > 1:
        return table.values[0], None
    across = len(table.values) != count == table.values.shape[1]
    columns, labels = (table.values, table.row_names) if across else (table.values.T, table.header or ())
    widths = [n for n, label in enumerate(labels) if _WIDTH.search(label)]
    others = [n for n in range(len(columns)) if n not in widths]
    named = [n for n in others if n < len(labels) and _CENTRE.search(labels[n])]
    found = named or (others if len(others) == 1 else [n for n in others if _are_centres(columns[n])])
    if len(found) > 1 and not labels and np.all(columns[found[1:]] < 0.5 * columns[found[0]]):
        found = found[:1]  # the others are widths
    if len(found) != 1:
        raise InputError(f"{name} does not show which column holds the band centres. Head just that one 'wavelength'.")
    return columns[found[0]], columns[widths[0]] if len(widths) == 1 else None


def _are_centres(values: np.ndarray) -> bool:
    return not counts_up(values) and nm_per_unit(values) is not None
