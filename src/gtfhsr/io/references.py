"""The other files that GDAL opens on a file's word. All must be local, and none may describe a web service."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from gtfhsr.errors import InputError
from gtfhsr.io.text import read_text
from gtfhsr.io.tile_index import read_index

HEAD_BYTES = 2**15  # more than GDAL looks at to tell a format
LABEL_BYTES = 2**20  # of a text label, in which the names of files are looked for
_VIRTUAL_FILE = re.compile(
    r"/vsi(curl|s3|gs|az|adls|oss|swift|(web)?hdfs|zip|tar|7z|rar|gzip|sparse|subfile|crypt|cached)[/?_\\]", re.I
)
_SERVICE = re.compile(rb"<(GDAL_WM|WCS_GDAL|(\w+:)?(Capabilities|WM[ST]_)|TileMap)", re.I)
_ITEM_NAMES_A_FILE = re.compile(r"[xyz]_dataset|rpc_dem|overview_file", re.I)
_NAMES_A_FILE = re.compile(rf".*filename(_\d+)?|sourcedataset|dempath|{_ITEM_NAMES_A_FILE.pattern}", re.I)
_XML_FORMAT = re.compile(rb"<(VRTDataset|MRF_META|GDALTileIndexDataset)")
_INDEX_NAME = re.compile(r".*\.gti\.(gpkg|fgb|parquet)", re.I)
_ARRAY_IN_FILE = re.compile(r'(?:NETCDF|HDF5|ZARR):(?:"([^"]+)"|([^:"]+))(?::.*)?|GTIFF_DIR:\d+:(.+)', re.I)
_PROSE = ("description", "category")


def is_vrt(path: Path) -> bool:
    return path.is_file() and b"<VRTDataset" in _head(path).partition(b"\0")[0]


def referred_files(path: Path) -> Iterator[tuple[Path, bool]]:
    """Each with whether GDAL will open it as an image. Raises where a reference is not to a local file."""
    if not path.is_file():
        return
    text = _head(path).partition(b"\0")[0]
    if _INDEX_NAME.fullmatch(path.name):
        yield from _of_index(path, path)
    kinds = set(_XML_FORMAT.findall(text))
    if b"VRTDataset" not in kinds and _SERVICE.search(text):
        raise _not_local(path, "a web service")
    if kinds:
        yield from _of_xml(path, kinds)
    elif len(text) >= min(path.stat().st_size, 64):
        yield from _of_label(path)
    for sidecar in sidecars(path):
        if sidecar.name.lower().removeprefix(path.name.lower()) in (".ovr", ".msk"):
            yield sidecar, True


def sidecars(path: Path) -> list[Path]:
    """The files that bear its name before their extension. GDAL finds them in any letter case."""
    start = path.stem.lower() + "."
    try:
        names = [name for name in os.listdir(path.parent) if name.lower().startswith(start)]  # noqa: PTH208
    except PermissionError:  # the folder may be entered but not listed
        names = [path.name + end for end in (".ovr", ".msk", ".OVR", ".MSK", ".aux.xml")]
    return [path.with_name(name) for name in names if name != path.name and path.with_name(name).is_file()]


def local_file(referrer: Path, name: str, relative: bool = True) -> Path:
    """The file behind a name in `referrer`, which may be that of an array in a file."""
    inner = _ARRAY_IN_FILE.fullmatch(name)
    file = next(filter(None, inner.groups())) if inner else name
    _check_is_no_address(referrer, name, file)
    path = (referrer.resolve().parent / file if relative else Path(file)).absolute()
    if not os.path.exists(path):  # noqa: PTH110, as Path.exists raises on overlong names
        raise InputError(f"{referrer} refers to {name[:200]}, which does not exist. Put it there, or correct the path.")
    return path


def _check_is_no_address(referrer: Path, name: str, file: str) -> None:
    is_connection = re.match(r"\w+:", file)  # GDAL would take it for a driver's connection string
    if is_connection or _VIRTUAL_FILE.search(name) or re.search(r"(https?|ftp|dods|dap4|s3|gs|vrt):/|<", name, re.I):
        raise _not_local(referrer, name)


def _head(path: Path, size: int = HEAD_BYTES) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _not_local(path: Path, what: str) -> InputError:
    return InputError(f"{path} refers to data that is not a local file ({what[:80]}). Download or unpack that first.")


def _of_xml(path: Path, kinds: set[bytes]) -> Iterator[tuple[Path, bool]]:
    """Follow a VRT, an MRF or a GTI."""
    fields = list(dict.fromkeys(_xml_fields(path)))  # a VRT may name one file thousands of times
    is_mrf, is_index = b"MRF_META" in kinds, b"GDALTileIndexDataset" in kinds
    for tag, key, value, relative, raw in fields:
        if (is_mrf and tag == "source") or (is_index and tag == "sql"):
            raise InputError(
                f"{path} fetches its pixels through <{tag}>, which is not followed. Save the image as one file, "
                "with gdal_translate."
            )
        if is_index and tag == "indexdataset":
            for index in _either_place(path, value):
                yield index, False
                for location_field in {"", *(field[2] for field in fields if field[0] == "locationfield")}:
                    yield from _of_index(path, index, location_field)
        elif is_index and tag == "dataset":  # an overview
            yield from ((file, True) for file in _either_place(path, value))
        elif is_mrf and tag in ("datafile", "indexfile"):
            yield local_file(path, value), False
        elif _NAMES_A_FILE.fullmatch(key):
            yield local_file(path, value, relative), tag.startswith("source") and not raw
        elif key.upper() == "ROOT_PATH" or _is_address(value):
            raise _not_local(path, value)


def _of_index(path: Path, index: Path, location_field: str = "") -> Iterator[tuple[Path, bool]]:
    names, settings = read_index(index, location_field)
    for key, value in settings.items():
        if key.upper().endswith("_DATASET"):  # an overview
            names.append(value)
        elif _is_address(value) or re.search(r"SQL$|<GDALTileIndex", f"{value} {key}", re.I):
            raise _not_local(path, value)
    for name in dict.fromkeys(names):
        yield from ((file, True) for file in _either_place(path, name))


def _either_place(referrer: Path, name: str) -> list[Path]:
    """Find a name beside the tile index and in the working folder. GDAL tries both."""
    folders = referrer.absolute().parent, referrer.resolve().parent, Path.cwd()
    found = dict.fromkeys(folder for folder in folders if os.path.exists(folder / name))  # noqa: PTH110
    if not found:
        return [local_file(referrer, name)]
    _check_is_no_address(referrer, name, name)
    return [folder / name for folder in found]


def _xml_fields(path: Path) -> Iterator[tuple[str, str, str, bool, bool]]:
    """Give each value with its tag and key, whether it would be a relative name, and whether its band is raw."""
    text = read_text(path)[0]
    if re.search("<!(DOCTYPE|ENTITY)", text, re.I):
        raise InputError(f"{path} declares XML entities, which an image has no use for. Remove its DOCTYPE.")
    try:
        # As bytes in disguise, so that names which are not UTF-8 come out as they went in.
        root = ElementTree.fromstring(path.read_bytes().removeprefix(codecs.BOM_UTF8).decode("latin-1").strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not well-formed XML ({error}). Repair it, or build it again.") from error

    for parent in root.iter():
        raw = any(key.lower() == "subclass" and value == "VRTRawRasterBand" for key, value in parent.items())
        # GDAL takes an attribute for an element of that name, in any letter case.
        fields: list[tuple[str, str, dict[str, str]]] = [(key, value, {}) for key, value in parent.items()]
        fields += [(child.tag, child.text or "", {k.lower(): v for k, v in child.items()}) for child in parent]
        for tag, value, attrs in fields:
            tag = tag.rpartition("}")[2].lower()
            key, value = attrs.get("key") or attrs.get("name") or tag, _as_file_name(value.strip())
            remark = tag in _PROSE or (tag == "mdi" and not _ITEM_NAMES_A_FILE.fullmatch(key))
            if value and not remark:
                yield tag, key, value, attrs.get("relativetovrt", "1" if raw or tag == "argument" else "0") != "0", raw


def _as_file_name(text: str) -> str:
    try:
        return os.fsdecode(text.encode("latin-1"))
    except UnicodeEncodeError:  # it was written as a character reference
        return text


def _is_address(text: str) -> bool:
    return bool(_VIRTUAL_FILE.search(text) or re.match(r"(https?|ftp)://(?!www\.opengis\.net/)", text, re.I))


def _of_label(path: Path) -> Iterator[tuple[Path, bool]]:
    """ISIS, PDS, ERS and DIMAP labels name the file that has their pixels, each in its own way."""
    text = os.fsdecode(_head(path, LABEL_BYTES).partition(b"\0")[0])
    if found := _VIRTUAL_FILE.search(text):
        raise _not_local(path, text[found.start() :].split()[0])
    for word in set(re.findall(r"[^\s\"'<>=(),]+", text)):
        if re.search("[A-Za-z]", word) and os.path.isfile(path.parent / word):  # noqa: PTH113
            yield path.parent / word, False
