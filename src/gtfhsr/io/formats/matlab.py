"""MATLAB v5, through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import math
import re
import struct
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # loads io only on first use

from gtfhsr.io.checks import check_length, check_loadable
from gtfhsr.io.formats import hdf5
from gtfhsr.io.formats.output.hdf5_output import deferring, unfilled_storage
from gtfhsr.io.per_process import LazyArray
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import PackedSink, Sink
from gtfhsr.io.storage.variables import Variable, as_text
from gtfhsr.runtime.extras import require

MAX_V5_BYTES = 2**31 - 1024  # MATLAB's limit for one variable
V73_MARK = b"MATLAB 7.3"
_CLASSES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MI_INT8, _MI_INT32, _MI_UINT32, _MI_SINGLE, _MI_MATRIX, _MX_SINGLE = 1, 5, 6, 7, 14, 7
_V5_HEADER_BYTES, _CUBE_HEADER_BYTES = 128, 64


def v5_variables(path: Path) -> list[Variable]:
    _v5_ends(path)
    found = []
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind in _CLASSES or kind == "char" or (kind == "cell" and "name" in name.lower()):
            dtype = np.dtype(_CLASSES.get(kind, "O"))
            n_bytes = math.prod(shape) * dtype.itemsize
            array = LazyArray(partial(_load_v5, path, name, n_bytes))
            found.append(Variable(name, array, shape, dtype, resident_bytes=n_bytes))
    return found


def _v5_ends(path: Path) -> list[int]:
    """Find where each variable ends. SciPy lists those of a truncated file without complaint, so this raises."""
    ends = []
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_V5_HEADER_BYTES)[-2:])
        while order and len(tag := file.read(8)) == 8:
            ends.append(file.seek(struct.unpack(f"{order}II", tag)[1], 1))
            check_length(path, ends[-1])
    return ends


def _load_v5(path: Path, name: str, n_bytes: int) -> np.ndarray:
    check_loadable(f"{path}:{name}", n_bytes)
    return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]


def v73_variables(path: Path) -> list[Variable]:
    h5py = require("h5py", "io")
    found = []

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#") or "MATLAB_empty" in node.attrs:
            return
        kind = as_text(node.attrs.get("MATLAB_class", ""))
        if kind == "char":
            lines = [codes.astype("<u2").tobytes().decode("utf-16-le", "replace") for codes in node[...].T]
            texts = np.array([line.rstrip() for line in lines])
            found.append(Variable(name, texts, texts.shape, texts.dtype))
        elif node.dtype.kind in "iuf" or node.dtype.names == ("real", "imag"):
            dtype = np.dtype(complex) if node.dtype.names else node.dtype
            chunk_bytes = math.prod(node.chunks) * dtype.itemsize if node.chunks else 0
            array = hdf5.array_of(path, node, reverse=True)
            found.append(Variable(name, array, node.shape[::-1], dtype, resident_bytes=chunk_bytes))

    with hdf5.open_file(path) as file:
        file.visititems(visit)
    return found


class _V5Sink(PackedSink):
    def _add_tags(self, tags: Mapping[str, str]) -> None:
        with self.path.open("r+b") as file:
            file.truncate(file.seek(self.offset + _padded(self.layout.n_bytes)))
            scipy.io.savemat(file, dict(tags))  # after the start of a file, it writes only the variables


class _V73Sink(PackedSink):
    def _add_tags(self, tags: Mapping[str, str]) -> None:
        with deferring(self.path, "r+") as stream, require("h5py", "io").File(stream, "r+") as file:
            _write_v73_variables(file, {name: np.array(text) for name, text in tags.items()})


def create(path: Path, layout: Layout) -> None:
    metadata = {re.sub(r"\W", "_", key, flags=re.ASCII): v for key, v in layout.plain_variables().items()}
    (_create_v73 if layout.n_bytes > MAX_V5_BYTES else _create_v5)(path, layout, metadata)


def reopen(path: Path, layout: Layout) -> Sink:
    if layout.n_bytes > MAX_V5_BYTES:
        return _V73Sink(**vars(hdf5.cube_sink(path, layout, "bcr")))
    ends = dict(zip((name for name, *_ in scipy.io.whosmat(path, appendmat=False)), _v5_ends(path)))
    return _V5Sink(path, layout, ends["cube"] - _padded(layout.n_bytes), "bcr")


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % 8


def _create_v5(path: Path, layout: Layout, metadata: dict[str, np.ndarray]) -> None:
    """SciPy writes the metadata. The cube comes last, as a matrix whose values are still to be written."""
    if "band_name" in metadata:
        metadata["band_name"] = metadata["band_name"].astype(object)
    with path.open("wb") as file:
        scipy.io.savemat(file, metadata)
        file.write(struct.pack("<II", _MI_MATRIX, _CUBE_HEADER_BYTES + _padded(layout.n_bytes)))
        file.write(struct.pack("<IIII", _MI_UINT32, 8, _MX_SINGLE, 0))
        file.write(struct.pack("<II3i4x", _MI_INT32, 12, *layout.shape))
        file.write(struct.pack("<II8s", _MI_INT8, 4, b"cube"))
        file.write(struct.pack("<II", _MI_SINGLE, layout.n_bytes))
        file.truncate(file.tell() + _padded(layout.n_bytes))


def _create_v73(path: Path, layout: Layout, metadata: dict[str, np.ndarray]) -> None:
    with deferring(path) as stream, require("h5py", "io").File(stream, "w", userblock_size=512) as file:
        _write_v73_variables(file, metadata)
        cube = file.create_dataset("cube", layout.shape[::-1], layout.dtype, dcpl=unfilled_storage())
        cube.attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write((V73_MARK + b" MAT-file, HDF5 schema 1.00 .").ljust(116) + bytes(8) + b"\0\2IM")


def _write_v73_variables(file: Any, metadata: dict[str, np.ndarray]) -> None:
    for name, values in metadata.items():
        file.pop(name, None)
        if values.dtype.kind == "U":
            lines = [text.encode("utf-16-le") for text in values.ravel().tolist()]
            width = max(2, *map(len, lines))
            codes = [np.frombuffer(line + b" \0" * ((width - len(line)) // 2), "<u2") for line in lines]
            file[name] = np.array(codes).T
            file[name].attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
        else:
            file[name] = np.atleast_2d(np.asarray(values, float)).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
