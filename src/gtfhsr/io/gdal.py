"""GDAL's process-wide state: its block cache, its drivers and its warnings."""

import functools
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gtfhsr.errors import InputError, MissingExtraError
from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.references import local_file, referred_files, sidecars
from gtfhsr.runtime.extras import driver_advice, require

# A small local file can send these drivers to a server. What MRF and GTI name, `referred_files` checks.
_NETWORK_DRIVERS = re.compile("DAAS|EEDAI|HTTP|KMLSUPEROVERLAY|NGW|OGCAPI|PLMOSAIC|PLSCENES|STACIT|STACTA|WCS|WMS|WMTS")
_PRODUCT_DRIVERS = ["GTiff", "JP2OpenJPEG"]  # neither follows a link to other data
NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
_filters_lock = PerProcess(threading.RLock)
_links = PerProcess(functools.partial(tempfile.TemporaryDirectory, prefix="gtfhsr-"))

GDAL_CACHE = 32 << 20  # bytes; tiles are read once, so more would only hold on to old ones


@dataclass
class _CacheLimits:
    """The limits that callers hold at this moment, and the one from before the first of them."""

    held: list[int] = field(default_factory=list)
    before: Any = None
    lock: Any = field(default_factory=threading.Lock)


_cache_limits = PerProcess(_CacheLimits)


@contextmanager
def limit_cache(n_bytes: int = GDAL_CACHE) -> Iterator[None]:
    """Bound GDAL's block cache, which all threads share. Does nothing without rasterio.

    While calls overlap, the largest bound holds. The last to leave restores what the first one found.
    """
    try:
        from rasterio.env import get_gdal_config, set_gdal_config
    except ImportError:
        yield
        return
    limits = _cache_limits.get()
    with limits.lock:
        if not limits.held:
            limits.before = get_gdal_config("GDAL_CACHEMAX")
        limits.held.append(int(n_bytes))
        set_gdal_config("GDAL_CACHEMAX", max(limits.held))
    try:
        yield
    finally:
        with limits.lock:
            limits.held.remove(int(n_bytes))
            set_gdal_config("GDAL_CACHEMAX", max(limits.held, default=limits.before))


@contextmanager
def quiet_rasterio() -> Iterator[Any]:
    """rasterio, without its warning about images that have no georeferencing."""
    rasterio = require("rasterio", "io")
    with _filters_lock.get(), warnings.catch_warnings(), rasterio.Env():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def checked_files(path: Path) -> list[Path]:
    """The file and all that GDAL could open because of it, once each is known to be local."""
    errors = require("rasterio.errors", "io")
    found, waiting = {path.resolve(): path}, [(path, True)]
    images = []
    while waiting:
        file, is_image = waiting.pop()
        images += [file] if is_image else []
        for other, is_image in referred_files(file):
            if other.resolve() not in found:
                found[other.resolve()] = other
                waiting.append((other, is_image))

    # Inside a VRT, GDAL would try every driver on a source, and follow it to its overviews.
    for file in images:
        try:
            with open_dataset(file) as dataset:
                overviews = dataset.tags(ns="OVERVIEWS")
        except errors.RasterioIOError as error:
            if file != path:
                raise InputError(f"{path} relies on {file}, which is no local image. Repair or remove it.") from error
            continue
        for name in (value for key, value in overviews.items() if key.upper() == "OVERVIEW_FILE"):
            other = local_file(file, name.removeprefix(":::BASE:::"), name.startswith(":::BASE:::"))
            if other.suffix.lower() not in (".ovr", ".tif") or list(referred_files(other)):
                raise InputError(f"{file} names {name} as its overviews, which is no plain TIFF. Remove that entry.")
    return list(found.values())


def open_dataset(source: Path | str, georeferenced: bool = False, alone: bool = False) -> Any:
    """Open a file that has passed `checked_files`, or the text of a VRT of our own.

    `alone` opens any GeoTIFF or JPEG 2000 without its sidecars, which needs no check. Warning filters are shared by
    all threads, so they are left as they are for a file that is known to be `georeferenced`.
    """
    rasterio = require("rasterio", "io")
    name = gdal_name(source) if isinstance(source, Path) else source
    with nullcontext() if georeferenced else quiet_rasterio(), rasterio.Env(**(NO_SIDECARS if alone else {})):
        try:
            return rasterio.io.DatasetReader(
                name, driver=_PRODUCT_DRIVERS if alone else _local_drivers(), sharing=False
            )
        except rasterio.errors.RasterioIOError as error:
            if plugin := _missing_plugin(name, str(error)):
                raise MissingExtraError(
                    f"This installation of GDAL lacks the driver for {Path(name).name}. {driver_advice(plugin.lower())}"
                ) from error
            raise


def _missing_plugin(name: str, message: str) -> str | None:
    """Name the driver that a file needs, if GDAL says that it is not installed or has none for JPEG 2000."""
    if named := re.search(r"plugin gdal_(\w+)", message):
        return named[1]
    return "JP2OpenJPEG" if name.lower().endswith(".jp2") and "JP2OpenJPEG" not in _local_drivers() else None


def gdal_name(path: Path) -> str:
    """rasterio takes only UTF-8. Any other name is reached through links to the file and its sidecars."""
    if _is_utf8(str(path)):
        return str(path)
    folder = Path(tempfile.mkdtemp(dir=_links.get().name))
    if _is_utf8(path.name):
        (folder / "folder").symlink_to(path.absolute().parent)
        return str(folder / "folder" / path.name)
    for file in path, *sidecars(path):
        with suppress(FileExistsError):
            (folder / _legible(file.name)).symlink_to(file.absolute())
    return str(folder / _legible(path.name))


def _is_utf8(name: str) -> bool:
    return _legible(name) == name


def _legible(name: str) -> str:
    return os.fsencode(name).decode("utf-8", "replace")


@functools.cache
def _local_drivers() -> list[str]:
    with require("rasterio", "io").Env() as env:
        return [driver for driver in env.drivers() if not _NETWORK_DRIVERS.fullmatch(driver)]
