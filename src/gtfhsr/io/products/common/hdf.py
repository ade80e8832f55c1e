"""The arrays and attributes of a product that is an HDF5 file."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.checks import MAX_BANDS, MAX_TEXT_BYTES, check_loadable, check_real, check_shape, wrap_read_errors
from gtfhsr.io.formats.hdf5 import open_file
from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.products.common.files import File, Member, stream_of
from gtfhsr.io.products.common.images import CACHED_ROWS, MAX_CACHE_BYTES, RawIn, no_bands
from gtfhsr.io.raster import Bands, Grid, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.raw import RawArray, packed_strides
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.io.storage.variables import as_text
from gtfhsr.runtime.extras import require

_MARK = b"\x89HDF\r\n\x1a\n"
_USER_BLOCKS = (0, 512, 1024, 2048, 4096, 8192)  # bytes
_CACHE_SLOTS = 100_003  # a prime, well above the number of chunks that fit


@contextmanager
def opened(file: File) -> Iterator[Any]:
    with wrap_read_errors(file.label), _open(file) as root:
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
        return not isinstance(file, Member) and file.first_bytes(len(_MARK)) == _MARK
    start = file.first_bytes(max(_USER_BLOCKS) + len(_MARK))
    return any(start.startswith(_MARK, offset) for offset in _USER_BLOCKS)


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

    # Contiguous numbers are read directly, since h5py lets only one thread read at a time.
    cached, offset = 0, dataset.id.get_offset()
    if offset is not None and not dataset.chunks and dataset.id.get_storage_size() == dataset.nbytes:
        strides = packed_strides(dataset.shape, dataset.dtype.itemsize)
        array: Any = RawIn(file, RawArray(file.on_disk, offset, dataset.shape, dataset.dtype, strides))
    else:
        chunks = dataset.chunks or (1,) * len(axes)
        check_loadable(f"A chunk of {name}", chunk := math.prod(chunks) * dataset.dtype.itemsize)
        rows = min(max(2 * chunks[axes.index("r")], CACHED_ROWS), lengths["r"])
        cached = max(min(dataset.nbytes * rows // lengths["r"], MAX_CACHE_BYTES), chunk)
        array = _Chunked(file, dataset.name, cached)
    return StoredImage(name, array, dataset.shape, axes, no_bands, files=(file.on_disk,), resident_bytes=cached)


def cube_of(image: StoredImage, bands: Bands, encoding: Encoding, grid: Grid) -> Raster:
    return replace(image, bands_for=lambda _: bands, encoding=encoding, grid=grid).raster(image.axes or "")


def _open(file: File) -> Any:
    source = stream_of(file.extent()) if isinstance(file, Member) else file.on_disk
    return open_file(source)


class _Chunked:
    """Keeps its decoded chunks between windows."""

    def __init__(self, file: File, name: str, cache_bytes: int) -> None:
        self._opened = PerProcess(partial(_OpenDataset, file, name, cache_bytes))

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self._opened.get().dataset[index])


class _OpenDataset:
    def __init__(self, file: File, name: str, cache_bytes: int) -> None:
        h5py, root = require("h5py", "io"), _open(file)
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_chunk_cache(_CACHE_SLOTS, cache_bytes, 0.0)
        self.dataset = h5py.Dataset(h5py.h5d.open(root.id, name.encode(), access))
        weakref.finalize(self, root.close)  # HDF5 cannot close a Python stream once Python has ended
