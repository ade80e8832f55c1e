"""HDF5, which also underlies NetCDF 4 and MATLAB v7.3."""

import errno
import math
from functools import partial
from pathlib import Path
from typing import Any

from gtfhsr.io.checks import check_length
from gtfhsr.io.per_process import LazyArray
from gtfhsr.io.storage.disk import UNSUPPORTED
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.raw import RawArray
from gtfhsr.io.storage.sinks import PackedSink
from gtfhsr.io.storage.variables import Variable, as_text
from gtfhsr.runtime.extras import require

_LINK_ATTRS = ("DIMENSION_LIST", "REFERENCE_LIST")


def open_file(path: Any) -> Any:
    """For reading. Locks stay on where they work, since one process cannot open a file both with and without."""
    h5py = require("h5py", "io")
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


def array_of(path: Path, dataset: Any, reverse: bool = False) -> Any:
    """Contiguous numbers are read directly, since h5py lets only one thread read at a time."""
    if dataset.dtype.kind in "iuf" and dataset.ndim and dataset.id.get_storage_size():
        offset = dataset.id.get_offset()
        if offset is not None and not dataset.chunks and not dataset.external:
            shape = dataset.shape[::-1] if reverse else dataset.shape
            return RawArray.packed(path, offset, shape, dataset.dtype, fortran=reverse)
    if math.prod(dataset.shape) == max(dataset.shape, default=1):  # metadata: keep no file open for them
        array = LazyArray(partial(_load, path, dataset.name))
    else:
        array = LazyArray(partial(_open, path, dataset.name))
    return _Reversed(array) if reverse else array


class _Reversed:
    def __init__(self, array: Any) -> None:
        self.array = array

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        return self.array[index[::-1]].T


def _open(path: Path, name: str) -> Any:
    return open_file(path)[name]


def _load(path: Path, name: str) -> Any:
    with open_file(path) as file:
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
