"""Which columns of a manifest are options and which are the user's notes, and how each option's cell is read."""

import dataclasses
import difflib
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_origin

from gtfhsr.batch.manifest import REQUIRED_COLUMNS, ManifestRow
from gtfhsr.errors import InputError, warn
from gtfhsr.io.tables.specs import is_psf_spec
from gtfhsr.ops.sensors.catalogue import find_sensor
from gtfhsr.pipeline.options import Options

# The columns of release 0.1. Any other name may head the notes of a manifest that was written for it.
_RESERVED = (
    *REQUIRED_COLUMNS, "method", "psf", "srf", "offset", "boundary", "calibration", "hsi-axes", "msi-axes", "dtype",
    "scale", "report", "overwrite", "threads", "max-memory", "workers", "scheduler", "quiet",
)  # fmt: skip
_NEAR_MISS = 0.8  # difflib's ratio: a letter or two off

_TRUTHS = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0", "x"), True),
    **dict.fromkeys(("no", "n", "false", "0", "0.0"), False),
}
_NUMBER = r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?"
_NUMBER_LIST = rf"[\[(]?\s*{_NUMBER}([,;|\s]+{_NUMBER})+\s*[\])]?"
_FIGURES = r"[^a-df-z]*\d[^a-df-z]*"  # however they are punctuated
_FILE_NAME = r".*\w\.[a-z]\w{1,7}(:.+|[/\\])?"
_BAND = r"(\d+(\.\d+)?(\s*(nm|[uµμ]m))?|[a-z_]+\d\w*)"


class _Kind(NamedTuple):
    read: Callable[[str, Path], Any]  # takes the cell and the manifest's folder
    wanted: str  # for messages
    shape: str | None = None  # a pattern that tells such a cell, even a faulty one, from a note; else it must be valid


def path_of(cell: str, folder: Path) -> str:
    """Paths are relative to the manifest. Backslashes are Windows' separators, unless such a file exists."""
    written = folder / Path(cell.strip()).expanduser()
    return str(written if "\\" not in cell or written.exists() else folder / cell.strip().replace("\\", "/"))


def _numbers(cell: str) -> list[str]:
    """In "1,5 2,5" the commas are decimal marks. In "1,5,2,5" and "1, 5" they separate."""
    words = re.split(r"[;|\s]+", cell.strip("[]() ").replace("−", "-"))
    if len(words) > 1 and all(re.fullmatch(r"[-+]?\d+(,\d+)?", word) for word in words):
        return [word.replace(",", ".") for word in words]
    return [number for word in words for number in word.split(",") if number]


def _bounds(cell: str, _: Path) -> str:
    if len([float(number) for number in _numbers(cell)]) != 4:
        raise ValueError(cell)
    return " ".join(_numbers(cell))


def _wavelengths(cell: str, folder: Path) -> str:
    is_list = re.fullmatch(f"{_NUMBER_LIST}|{_NUMBER}", cell, re.IGNORECASE)
    return ",".join(_numbers(cell)) if is_list else path_of(cell, folder)


def _nodata(cell: str, _: Path) -> float:
    number = cell.replace("−", "-").replace(",", ".")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", number):  # a spreadsheet's thousands, or a fraction
        raise InputError(f"the nodata value {cell} is ambiguous. Write {number.replace('.', '')} or {number}0.")
    return float(number)


def _offset(cell: str, _: Path) -> str:
    if re.fullmatch(r"[-+]?\d+,\d+", cell):
        raise InputError(
            f"the offset {cell} could be one number or two. Write {cell.replace(',', '.')} or {cell.replace(',', ' ')}."
        )
    return re.sub(r"(?<=\d),(?=\d)", ".", cell) if "." not in cell and re.search(r"[;\s]", cell) else cell


def _whole(cell: str, _: Path) -> int:
    return int(re.sub(r"[.,]0$", "", cell))  # as tables with empty cells are saved


_WORD = _Kind(lambda cell, _: cell.lower(), "one of the option's choices")
_SWITCH_OR_WORD = _Kind(lambda cell, _: _TRUTHS.get(cell.lower(), cell.lower()), "yes, no or a choice")
_PATH = _Kind(path_of, "a file name with its extension", _FILE_NAME)
_KINDS_BY_TYPE = {
    bool: _Kind(lambda cell, _: _TRUTHS[cell.lower()], "yes or no"),
    float: _Kind(lambda cell, _: float(cell.replace(",", ".")), "a number"),
    int: _Kind(_whole, "a whole number"),
}
_KINDS_BY_NAME = {  # without "hsi-" or "msi-"
    **dict.fromkeys(("calibration", "report", "mask", "quality"), _PATH),
    "psf": _Kind(lambda cell, folder: cell if is_psf_spec(cell) else path_of(cell, folder), "a file or a blur"),
    "srf": _Kind(lambda cell, folder: cell if find_sensor(cell) else path_of(cell, folder), "a file or a sensor"),
    "offset": _Kind(_offset, "one number or two"),
    "max-memory": _Kind(lambda cell, _: re.sub(r"^(\d+),(\d{1,2})(?!\d)", r"\1.\2", cell), "a size, as in 2GB"),
    "set": _Kind(lambda cell, _: cell, "NAME=VALUE, as in iterations=20", r"[\w-]+\s*=.+"),
    "scheduler": _Kind(lambda cell, _: cell, "an address"),
    "bounds": _Kind(_bounds, "four numbers: left, bottom, right and top", _FIGURES),
    "wavelengths": _Kind(_wavelengths, "a file or a list of numbers", f"{_FILE_NAME}|{_NUMBER_LIST}|{_NUMBER}"),
    "nodata": _Kind(_nodata, "a number", f"{_FIGURES}|[-+]?(nan|inf)"),
    # A lone number, such as 224, is more likely a count of bands than a choice of one.
    "bands": _Kind(
        lambda cell, _: cell,
        "a list or a range, as in 1-40,60 (for one band, 8-8)",
        rf"(?!\d+(\.0)?$){_BAND}([-–,;\s]+{_BAND})*[-,]?|\w+(\s*,\s*\w+)+",
    ),
}


class Columns:
    """The option columns of one manifest. Making it warns of each other column, and refuses a misspelt option."""

    def __init__(self, manifest: Path, rows: Sequence[ManifestRow], defaults: Options) -> None:
        self.folder, self._defaults = manifest.absolute().parent, defaults
        fields = (field for field in dataclasses.fields(defaults) if field.name != "settings")
        offered = {field.name.replace("_", "-"): _kind_of(field) for field in fields}
        self._kinds: dict[str, _Kind] = {}
        for column in sorted({column for row in rows for column in row.cells} - {*REQUIRED_COLUMNS, "quiet"}):
            cells, kind = [row.cells[column] for row in rows if column in row.cells], offered.get(column)
            if kind is None:
                _pass_over(manifest, column, list(offered))
            elif column in _RESERVED or any(self._could_be_option(column, kind, cell) for cell in cells):
                self._kinds[column] = kind
            else:
                warn(
                    f"{manifest}: the column {column!r} holds {cells[0]!r}, so it is taken for notes and ignored. "
                    f"For --{column}, write {kind.wanted}."
                )

    def options_of(self, row: ManifestRow) -> Options:
        changes = {}
        for column in (column for column in self._kinds if column in row.cells):
            cell, kind = row.cells[column], self._kinds[column]
            try:
                if kind is _PATH and column not in _RESERVED and not _has_shape(kind, cell):
                    raise ValueError(cell)
                changes[column.replace("-", "_")] = kind.read(cell, self.folder)
            except InputError:
                raise
            except (KeyError, ValueError):
                or_rename = "" if column in _RESERVED else " If the column holds notes, name it otherwise."
                raise InputError(
                    f"{column} is {cell!r}. Write {kind.wanted}, or leave the cell empty.{or_rename}"
                ) from None
        return dataclasses.replace(self._defaults, **changes)

    def _could_be_option(self, column: str, kind: _Kind, cell: str) -> bool:
        if kind.shape:
            return _has_shape(kind, cell)
        try:
            value = kind.read(cell, self.folder)
            if kind in (_WORD, _SWITCH_OR_WORD):  # only the options know their choices
                dataclasses.replace(self._defaults, **{column.replace("-", "_"): value})
        except (KeyError, ValueError):
            return False
        return True


def _kind_of(field: dataclasses.Field[Any]) -> _Kind:
    """By the option's name if it has a notation of its own, else by its type."""
    name = re.sub("^[hm]si-", "", field.name.replace("_", "-"))
    types = [get_origin(part) or part for part in get_args(field.type) or [field.type]]
    if name in _KINDS_BY_NAME:
        return _KINDS_BY_NAME[name]
    if os.PathLike in types or Path in types:
        return _PATH
    if str in types:
        return _SWITCH_OR_WORD if bool in types else _WORD
    return next((kind for type_, kind in _KINDS_BY_TYPE.items() if type_ in types), _WORD)


def _has_shape(kind: _Kind, cell: str) -> bool:
    return bool(kind.shape and re.fullmatch(kind.shape, cell, re.IGNORECASE))


def _pass_over(manifest: Path, column: str, options: list[str]) -> None:
    """A misspelt option would be ignored in every row. It is refused, unless earlier releases let it pass."""
    if close := difflib.get_close_matches(column, _RESERVED, 1, _NEAR_MISS):
        close = difflib.get_close_matches(column, options + close, 1)
        raise InputError(f"{manifest}: the column {column!r} is no option. Write {close[0]}, or name it otherwise.")
    hint = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(column, options, 1, _NEAR_MISS))
    warn(f"{manifest}: the column {column!r} is no option of gtfhsr fuse, and is ignored.{hint}")
