"""GDAL's process-wide state: its block cache, its drivers and its warnings."""

import functools
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gtfhsr.io.per_process import PerProcess
from gtfhsr.runtime.extras import require

# A small local file can send these drivers to a server.
_NETWORK_DRIVERS = frozenset(
    {
        "DAAS",
        "EEDAI",
        "HTTP",
        "NGW",
        "OGCAPI",
        "PLMOSAIC",
        "PLSCENES",
        "STACIT",
        "STACTA",
        "WCS",
        "WMS",
        "WMTS",
    }
)
_filters_lock = PerProcess(threading.RLock)

GDAL_CACHE = 32 << 20  # bytes; tiles are read once, so more would only hold on to old ones


@contextmanager
def limit_cache(n_bytes: int = GDAL_CACHE) -> Iterator[None]:
    """Bound GDAL's block cache, which all threads share. Does nothing without rasterio."""
    try:
        from rasterio.env import get_gdal_config, set_gdal_config
    except ImportError:
        yield
        return
    before = get_gdal_config("GDAL_CACHEMAX")
    set_gdal_config("GDAL_CACHEMAX", int(n_bytes))
    try:
        yield
    finally:
        set_gdal_config("GDAL_CACHEMAX", before)


@contextmanager
def quiet_rasterio() -> Iterator[Any]:
    """rasterio, without its warning about images that have no georeferencing."""
    rasterio = require("rasterio", "io")
    with _filters_lock.get(), warnings.catch_warnings(), rasterio.Env():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def open_dataset(path: Path, georeferenced: bool = False) -> Any:
    """Open a local file. Warning filters are shared by all threads, so they are left alone if possible."""
    rasterio = require("rasterio", "io")
    with rasterio.Env() if georeferenced else quiet_rasterio():
        return rasterio.io.DatasetReader(str(path), driver=_local_drivers(), sharing=False)


@functools.cache
def _local_drivers() -> list[str]:
    with require("rasterio", "io").Env() as env:
        return [driver for driver in env.drivers() if driver not in _NETWORK_DRIVERS]
