"""The arrays and attributes of a product that is an HDF5 file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.checks import MAX_BANDS, MAX_TEXT_BYTES, check_loadable, check_real, check_shape, wrap_read_errors
from gtfhsr.io.formats import hdf5
from gtfhsr.io.formats.gdal_pixels import CACHED_ROWS, MAX_CACHE_BYTES
from gtfhsr.io.products.common.files import File, Member
from gtfhsr.io.products.common.images import no_bands
from gtfhsr.io.raster import Bands, Grid, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.io.storage.variables import as_text
from gtfhsr.runtime.extras import require

_USER_BLOCKS = (0, 512, 1024, 2048, 4096, 8192)  # bytes


@contextmanager
def opened(file: File) -> Iterator[Any]:
    with wrap_read_errors(file.label), hdf5.open_file(_source(file)) as root:
        yield root


def top_names(file: File, group: str = "/") -> list[str]:
    """The names in a group. Empty if there is no such group, or if the file is no HDF5."""
    if not _is_hdf5(file):
        return []
    with opened(file) as root:
        found = node(root, group)
        return list(found) if hasattr(found, "keys") else []


def _is_hdf5(file: File) -> bool:
    """Looking into a member may unpack it, so its name must fit too. The mark can follow a user block."""
    if not file.match(r".*\.(h5|he5|hdf5?|nc4?)"):
        return not isinstance(file, Member) and file.first_bytes(len(hdf5.MARK)) == hdf5.MARK
    start = file.first_bytes(max(_USER_BLOCKS) + len(hdf5.MARK))
    return any(start.startswith(hdf5.MARK, offset) for offset in _USER_BLOCKS)


def node(group: Any, path: str) -> Any:
    """The group or dataset at `path`, or None. Nothing that lies in another file is followed."""
    h5py = require("h5py", "io")
    for name in filter(None, path.split("/")):
        if not isinstance(group, h5py.Group) or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return None
        group = group[name]
    return None if isinstance(group, h5py.Dataset) and (group.external or group.is_virtual) else group


def required(file: File, group: Any, path: str) -> Any:
    if (found := node(group, path)) is None:
        raise InputError(f"{file.label} lacks {path}. Download it again, or name an array in it as FILE:NAME.")
    return found


def values(dataset: Any) -> Any:
    """A short list or a text. None if there is no such dataset."""
    if dataset is None:
        return None
    if dataset.size > MAX_BANDS or dataset.nbytes > MAX_TEXT_BYTES:
        raise InputError(f"{dataset.name} claims {dataset.size} values, too many for metadata. Check the file.")
    return dataset[()]


def text(value: Any) -> str | None:
    """One value, however it is wrapped."""
    return None if value is None else as_text(np.asarray(value)).strip("\0 \r\n")


def image_of(file: File, dataset: Any, axes: str) -> StoredImage:
    name = f"{file.label}:{dataset.name.rpartition('/')[2]}"
    if dataset.ndim != len(axes):
        raise InputError(f"{name} has {dataset.ndim} axes, where the product has {len(axes)}. Check the file.")
    check_real(name, dataset.dtype)
    lengths = dict(zip(axes, dataset.shape))
    check_shape(name, (lengths["r"], lengths["c"], lengths.get("b", 1)))

    cached = 0
    if chunks := dataset.chunks:
        check_loadable(f"A chunk of {name}", chunk := math.prod(chunks) * dataset.dtype.itemsize)
        rows = min(max(2 * chunks[axes.index("r")], CACHED_ROWS), lengths["r"])
        cached = max(min(dataset.nbytes * rows // lengths["r"], MAX_CACHE_BYTES), chunk)
    array = hdf5.array_of(_source(file), dataset, cache_bytes=cached)
    return StoredImage(
        name, array, dataset.shape, axes, no_bands, files=(file.on_disk,), resident_bytes=cached, dtype=dataset.dtype
    )


def cube_of(image: StoredImage, bands: Bands, encoding: Encoding, grid: Grid) -> Raster:
    return replace(image, bands_for=lambda _: bands, encoding=encoding, grid=grid).raster(image.axes or "")


def _source(file: File) -> Path | File:
    return file if isinstance(file, Member) else file.on_disk
