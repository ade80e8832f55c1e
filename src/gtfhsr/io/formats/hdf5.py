"""HDF5, which also underlies NetCDF 4 and MATLAB v7.3."""

import errno
import itertools
import math
import weakref
import zlib
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.io.checks import check_length
from gtfhsr.io.extents import Located, RawIn, stream_of
from gtfhsr.io.per_process import LazyArray
from gtfhsr.io.storage.disk import UNSUPPORTED
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.raw import RawArray, packed_strides, split_at_blocks
from gtfhsr.io.storage.sinks import PackedSink
from gtfhsr.io.storage.variables import Variable, as_text
from gtfhsr.runtime.extras import require

MARK = b"\x89HDF\r\n\x1a\n"
_LINK_ATTRS = ("DIMENSION_LIST", "REFERENCE_LIST")
_DEFLATE, _SHUFFLE = 1, 2  # HDF5's numbers for its filters
_CACHE_SLOTS = 100_003  # a prime, well above the number of chunks that fit
LEAST_CACHE_BYTES = 2**20
LEAST_OWN_CHUNK_BYTES = 2**15  # smaller chunks cost Python more than inflating them does

Source = Path | Located


def open_file(source: Source) -> Any:
    """Open a file for reading. Locks stay on where they work, since one process cannot open it with and without."""
    h5py = require("h5py", "io")
    path = source if isinstance(source, str | Path) else stream_of(source.extent())
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in (errno.ENOLCK, *UNSUPPORTED):
            raise
        return h5py.File(path, "r", locking=False)


def variables(path: Path) -> list[Variable]:
    h5py = require("h5py", "io")
    found = []

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        attrs = {as_text(key): node.attrs[key] for key in node.attrs if key not in _LINK_ATTRS}
        attrs = {key: value for key, value in attrs.items() if not isinstance(value, h5py.Empty)}
        if not as_text(attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
            chunk_bytes = math.prod(node.chunks) * node.dtype.itemsize if node.chunks else 0
            array = array_of(path, node)
            found.append(Variable(as_text(name), array, node.shape, node.dtype, _dims(node), attrs, chunk_bytes))

    with open_file(path) as file:
        file.visititems(visit)
    return found


def array_of(source: Source, dataset: Any, reverse: bool = False, cache_bytes: int = 0) -> Any:
    """Give a dataset as an array that pickles, and keeps up to `cache_bytes` of decoded chunks between windows.

    h5py lets only one thread of a process work at a time. So contiguous numbers are read without it, and
    deflated chunks are inflated outside it.
    """
    is_numeric, offset = dataset.dtype.kind in "iuf" and dataset.ndim, dataset.id.get_offset()
    if is_numeric and offset is not None and not (dataset.chunks or dataset.external) and dataset.id.get_storage_size():
        shape = dataset.shape[::-1] if reverse else dataset.shape
        if isinstance(source, Path):
            return RawArray.packed(source, offset, shape, dataset.dtype, fortran=reverse)
        strides = packed_strides(shape, dataset.dtype.itemsize, reverse)
        return RawIn(source, RawArray(Path(), offset, shape, dataset.dtype, strides))
    if math.prod(dataset.shape) == max(dataset.shape, default=1):  # metadata: keep no file open for them
        array = LazyArray(partial(_load, source, dataset.name))
    else:
        array = LazyArray(partial(_OpenDataset, source, dataset.name, max(cache_bytes, LEAST_CACHE_BYTES)))
    return _Reversed(array) if reverse else array


class _OpenDataset:
    """Indexed with one slice for each axis."""

    def __init__(self, source: Source, name: str, cache_bytes: int) -> None:
        h5py, root = require("h5py", "io"), open_file(source)
        weakref.finalize(self, root.close)  # HDF5 cannot close a Python stream once Python has ended
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_chunk_cache(_CACHE_SLOTS if cache_bytes > LEAST_CACHE_BYTES else 521, cache_bytes, 0.0)
        self.dataset = dataset = h5py.Dataset(h5py.h5d.open(root.id, name.encode(), access))
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

        creation = dataset.id.get_create_plist()
        filters = [creation.get_filter(number)[0] for number in range(creation.get_nfilters())]
        chunk_bytes = math.prod(self.chunks or ()) * self.dtype.itemsize
        is_plain = self.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(self.dtype)
        self.chunk_at = None
        if is_plain and filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) and chunk_bytes >= LEAST_OWN_CHUNK_BYTES:
            inflate = partial(_inflate_chunk, dataset, self.chunks, self.dtype, _SHUFFLE in filters)
            self.chunk_at = lru_cache(max(cache_bytes // chunk_bytes, 1))(inflate)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        if self.chunk_at is None:
            return np.asarray(self.dataset[index])
        spans = [range(length)[part] for length, part in zip(self.shape, index)]
        window = np.empty([len(span) for span in spans], self.dtype)
        for pieces in itertools.product(*map(split_at_blocks, spans, self.chunks)):
            numbers, within, places = zip(*pieces)
            window[places] = self.chunk_at(numbers)[within]
        return window


def _inflate_chunk(
    dataset: Any, shape: tuple[int, ...], dtype: np.dtype, shuffled: bool, numbers: tuple[int, ...]
) -> np.ndarray:
    corner, n_bytes = tuple(n * side for n, side in zip(numbers, shape)), math.prod(shape) * dtype.itemsize
    try:
        skipped_filters, packed = dataset.id.read_direct_chunk(corner)
        inflater = zlib.decompressobj()
        data = np.frombuffer(inflater.decompress(packed, n_bytes + 1), np.uint8)
        is_usual = not skipped_filters and inflater.eof and len(data) == n_bytes
    except (RuntimeError, OSError, MemoryError, zlib.error):
        is_usual = False
    if not is_usual:  # never written, stored as it is, or damaged: HDF5 knows which
        return np.asarray(dataset[tuple(slice(start, start + side) for start, side in zip(corner, shape))])
    if shuffled:
        data = np.stack(list(data.reshape(dtype.itemsize, -1)), 1)
    return data.view(dtype).reshape(shape)


class _Reversed:
    def __init__(self, array: Any) -> None:
        self.array = array

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        return self.array[index[::-1]].T


def _load(source: Source, name: str) -> Any:
    with open_file(source) as file:
        return file[name][...]


def _dims(dataset: Any) -> tuple[str, ...]:
    if dataset.ndim < 2:
        return ()
    return tuple(dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in dataset.dims)


def cube_sink(path: Path, layout: Layout, axes: str) -> PackedSink:
    with open_file(path) as file:
        offset = file["cube"].id.get_offset()
    check_length(path, offset + layout.n_bytes)
    return PackedSink(path, layout, offset, axes)
