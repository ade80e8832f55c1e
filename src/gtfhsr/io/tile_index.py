"""Vector files that name no other data, and the tiles that one of them lists as a GDAL tile index (GTI)."""

import glob
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gtfhsr.errors import InputError
from gtfhsr.runtime.extras import require

# By their suffix and their first bytes together, since either can decide which driver GDAL takes.
_VECTOR_MARKS = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb\3"}


def is_plain_vector(path: Path) -> bool:
    """Tell whether the file is a GeoPackage, a shapefile or a FlatGeobuf."""
    if path.suffix.lower() not in _VECTOR_MARKS or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16).startswith(_VECTOR_MARKS[path.suffix.lower()])


@contextmanager
def open_vector(path: Path) -> Iterator[tuple[Any, str]]:
    """Give pyogrio and its name for the file. It parses names as URLs, so an odd one is reached through links."""
    pyogrio, name = require("pyogrio", "io"), str(path.absolute())
    if not re.search(r"[!;?\t\n\r\udc80-\udcff]", name):
        yield pyogrio, name
        return
    with tempfile.TemporaryDirectory() as folder:
        for file in path.absolute().parent.glob(f"{glob.escape(path.stem)}.*"):
            Path(folder, "shapes" + file.name.removeprefix(path.stem)).symlink_to(file)
        yield pyogrio, str(Path(folder, "shapes" + path.suffix))


def read_index(path: Path, location_field: str = "") -> tuple[list[str], dict[str, str]]:
    """Give the names of the tiles in every layer of an index, and the settings that it holds."""
    if not is_plain_vector(path):
        raise InputError(
            f"{path} is a tile index, but no GeoPackage, shapefile or FlatGeobuf. Name the tiles themselves, which "
            "are read as a mosaic, or save the image as one file with gdal_translate."
        )
    with open_vector(path) as (pyogrio, name):
        return _read_layers(pyogrio, name, location_field)


def _read_layers(pyogrio: Any, name: str, location_field: str) -> tuple[list[str], dict[str, str]]:
    tiles: list[str] = []
    settings: dict[str, str] = {}
    for layer, _ in pyogrio.list_layers(name):
        info = pyogrio.read_info(name, layer)
        own = {**(info["dataset_metadata"] or {}), **(info["layer_metadata"] or {})}
        settings |= {f"{layer}/{key}": value for key, value in own.items()}
        stated = [value for key, value in own.items() if key.upper() == "LOCATION_FIELD"]
        wanted = {field.lower() for field in ("location", location_field, *stated)}
        fields = [field for field in info["fields"] if field.lower() in wanted or field.lower().endswith(".href")]
        columns = pyogrio.raw.read(name, layer, columns=fields, read_geometry=False)[3] if fields else []
        tiles += [str(value) for column in columns for value in column if value]
    return tiles, settings
