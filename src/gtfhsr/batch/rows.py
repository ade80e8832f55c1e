"""A manifest's row as the arguments of one fusion."""

import dataclasses
import difflib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gtfhsr.batch.manifest import REQUIRED_COLUMNS, ManifestRow
from gtfhsr.errors import InputError, warn
from gtfhsr.io.tables.specs import is_psf_spec
from gtfhsr.model.sensors import find_sensor
from gtfhsr.scenes.options import Options

_OPTION_COLUMNS = [field.name.replace("_", "-") for field in dataclasses.fields(Options) if field.name != "settings"]
_SWITCHES = ("overwrite", "cog", "compress")
_TRUTHS = {
    **dict.fromkeys(("yes", "y", "true", "1", "x"), True),
    **dict.fromkeys(("no", "n", "false", "0"), False),
}


@dataclass(frozen=True)
class Arguments:
    hsi: list[str]
    msi: list[str]
    output: Path
    options: Options


def check_columns(manifest: Path, rows: Iterable[ManifestRow]) -> None:
    """A misspelt option would be ignored in every row, so it is refused. Other columns are the user's notes."""
    known = [*REQUIRED_COLUMNS, *_OPTION_COLUMNS, "quiet"]
    for column in sorted({column for row in rows for column in row.cells} - set(known)):
        if close := difflib.get_close_matches(column, known, 1, cutoff=0.8):
            raise InputError(f"{manifest}: the column {column!r} is no option. Write {close[0]}, or name it otherwise.")
        warn(f"{manifest}: the column {column!r} is no option of gtfhsr fuse, and is ignored.")


def arguments_of(row: ManifestRow, folder: Path, defaults: Options) -> Arguments:
    """Paths are relative to `folder`. The files of one image are separated by |."""
    if row.problem:
        raise InputError(row.problem)

    def path(cell: str) -> str:
        written = folder / Path(cell.strip()).expanduser()
        return str(written if "\\" not in cell or written.exists() else folder / cell.strip().replace("\\", "/"))

    readers: dict[str, Callable[[str], Any]] = {
        "psf": lambda cell: cell if is_psf_spec(cell) else path(cell),
        "srf": lambda cell: cell if find_sensor(cell) else path(cell),
        "calibration": path,
        "report": path,
        "offset": _offset,
        "scale": lambda cell: float(cell.replace(",", ".")),
        "max-memory": lambda cell: re.sub(r"^(\d+),(\d{1,2})(?!\d)", r"\1.\2", cell),
        **dict.fromkeys(_SWITCHES, lambda cell: _TRUTHS[cell.lower()]),
        "threads": _whole,
        "workers": _whole,
        "scheduler": str,
    }
    changes = {}
    for column in (column for column in _OPTION_COLUMNS if column in row.cells):
        try:
            changes[column.replace("-", "_")] = readers.get(column, str.lower)(row.cells[column])
        except InputError:
            raise
        except (KeyError, ValueError):
            wanted = "yes or no" if column in _SWITCHES else "a number"
            raise InputError(f"{column} is {row.cells[column]!r}. Write {wanted}, or leave the cell empty.") from None
    hsi, msi = ([path(name) for name in row.cells[column].split("|")] for column in ("hsi", "msi"))
    return Arguments(hsi, msi, Path(path(row.cells["output"])), dataclasses.replace(defaults, **changes))


def _whole(cell: str) -> int:
    return int(re.sub(r"[.,]0$", "", cell))  # as tables with empty cells are saved


def _offset(cell: str) -> str:
    if re.fullmatch(r"[-+]?\d+,\d+", cell):
        raise InputError(
            f"the offset {cell} could be one number or two. Write {cell.replace(',', '.')} or {cell.replace(',', ' ')}."
        )
    return re.sub(r"(?<=\d),(?=\d)", ".", cell) if "." not in cell and re.search(r"[;\s]", cell) else cell
