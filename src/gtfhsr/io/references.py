"""The other files that GDAL opens on a file's word. All must be local, and none may describe a web service."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from gtfhsr.errors import InputError
from gtfhsr.io.text import read_text

HEAD_BYTES = 2**15  # more than GDAL looks at to tell a format
LABEL_BYTES = 2**20  # of a text label, in which the names of files are looked for
_VIRTUAL_FILE = re.compile(
    r"/vsi(curl|s3|gs|az|adls|oss|swift|(web)?hdfs|zip|tar|7z|rar|gzip|sparse|subfile|crypt|cached)[/?_\\]", re.I
)
_SERVICE = re.compile(rb"<(GDAL_WM|WCS_GDAL|GDALTileIndex|MRF_META|(\w+:)?(Capabilities|WM[ST]_)|TileMap)", re.I)
_ITEM_NAMES_A_FILE = re.compile(r"[xyz]_dataset|rpc_dem|overview_file", re.I)
_NAMES_A_FILE = re.compile(rf".*filename(_\d+)?|sourcedataset|dempath|{_ITEM_NAMES_A_FILE.pattern}", re.I)
_ARRAY_IN_FILE = re.compile(r'(?:NETCDF|HDF5|ZARR):(?:"([^"]+)"|([^:"]+))(?::.*)?|GTIFF_DIR:\d+:(.+)', re.I)
_PROSE = ("description", "category")


def is_vrt(path: Path) -> bool:
    return path.is_file() and b"<VRTDataset" in _head(path).partition(b"\0")[0]


def referred_files(path: Path) -> Iterator[tuple[Path, bool]]:
    """Each with whether GDAL will open it as an image. Raises where a reference is not to a local file."""
    if not path.is_file():
        return
    text = _head(path).partition(b"\0")[0]
    if b"<VRTDataset" in text:
        yield from _of_vrt(path)
    elif _SERVICE.search(text):
        raise _not_local(path, "a web service or a tile index")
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
    if _VIRTUAL_FILE.search(name) or re.search(r"(https?|ftp|dods|dap4|s3|gs|vrt):/|<", name, re.I):
        raise _not_local(referrer, name)
    inner = _ARRAY_IN_FILE.fullmatch(name)
    file = next(filter(None, inner.groups())) if inner else name
    if re.match(r"\w+:", file):  # GDAL would take it for a driver's connection string
        raise _not_local(referrer, name)
    path = (referrer.resolve().parent / file if relative else Path(file)).absolute()
    if not os.path.exists(path):  # noqa: PTH110, as Path.exists raises on overlong names
        raise InputError(f"{referrer} refers to {name[:200]}, which does not exist. Put it there, or correct the path.")
    return path


def _head(path: Path, size: int = HEAD_BYTES) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _not_local(path: Path, what: str) -> InputError:
    return InputError(f"{path} refers to data that is not a local file ({what[:80]}). Download or unpack that first.")


def _of_vrt(path: Path) -> Iterator[tuple[Path, bool]]:
    text = read_text(path)[0]
    if re.search("<!(DOCTYPE|ENTITY)", text, re.I):
        raise InputError(f"{path} declares XML entities, which a VRT has no use for. Remove its DOCTYPE.")
    try:
        # As bytes in disguise, so that names which are not UTF-8 come out as they went in.
        root = ElementTree.fromstring(path.read_bytes().removeprefix(codecs.BOM_UTF8).decode("latin-1").strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not well-formed XML ({error}). Repair it, or build the VRT again.") from error

    for parent in root.iter():
        raw = any(key.lower() == "subclass" and value == "VRTRawRasterBand" for key, value in parent.items())
        # GDAL takes an attribute for an element of that name, in any letter case.
        fields: list[tuple[str, str, dict[str, str]]] = [(key, value, {}) for key, value in parent.items()]
        fields += [(child.tag, child.text or "", {k.lower(): v for k, v in child.items()}) for child in parent]
        for tag, value, attrs in fields:
            tag = tag.rpartition("}")[2].lower()
            key, value = attrs.get("key") or attrs.get("name") or tag, _as_file_name(value.strip())
            remark = tag in _PROSE or (tag == "mdi" and not _ITEM_NAMES_A_FILE.fullmatch(key))
            if remark or not value:
                continue
            if _NAMES_A_FILE.fullmatch(key):
                relative = attrs.get("relativetovrt", "1" if raw or tag == "argument" else "0") != "0"
                yield local_file(path, value, relative), tag.startswith("source") and not raw
            elif key.upper() == "ROOT_PATH" or _is_address(value):
                raise _not_local(path, value)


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
