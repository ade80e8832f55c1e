"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import shutil
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from gtfhsr.io.checks import check_loadable
from gtfhsr.io.per_process import LazyArray
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.raw import RawArray
from gtfhsr.io.storage.sinks import PackedSink, Sink
from gtfhsr.io.storage.variables import Variable

_ZIP_ENTRY = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = npy.read_magic(file)
    return (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)


def _raw_npy(path: Path) -> RawArray:
    with path.open("rb") as file:
        shape, fortran, dtype = _read_header(file)
        return RawArray.packed(path, file.tell(), shape, dtype, fortran)


def npy_variables(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        if _read_header(file)[2].hasobject:
            return []
    array = _raw_npy(path)
    return [Variable(path.stem, array, array.shape, array.dtype)]


def npz_variables(path: Path) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        variables = [_member(path, archive, member) for member in members]
    return [variable for variable in variables if not variable.dtype.hasobject]


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as file:
        shape, fortran, dtype = _read_header(file)
        header_bytes = file.tell()
    n_bytes = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and header_bytes + n_bytes > member.file_size:
        raise ValueError(f"{name} claims {n_bytes:,} bytes but has {member.file_size:,}")
    if member.compress_type != zipfile.ZIP_STORED or len(shape) < 2 or dtype.hasobject:
        return Variable(name, LazyArray(partial(_load, path, name, n_bytes)), shape, dtype, (), {}, n_bytes)
    with path.open("rb") as file:
        file.seek(member.header_offset)
        start = sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size))) + file.tell()
    return Variable(name, RawArray.packed(path, start + header_bytes, shape, dtype, fortran), shape, dtype)


def _load(path: Path, name: str, n_bytes: int) -> np.ndarray:
    check_loadable(f"{path}:{name}", n_bytes)
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def create_npy(path: Path, layout: Layout) -> None:
    header = {"descr": layout.dtype.str, "fortran_order": False, "shape": tuple(map(int, layout.shape))}
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        file.truncate(file.tell() + layout.n_bytes)


def reopen_npy(path: Path, layout: Layout) -> Sink:
    return PackedSink(path, layout, _raw_npy(path).offset, "rcb")


class _NpzSink(PackedSink):
    """A zip file needs checksums, so the cube is built as NAME.npz.npy and packed at the end."""

    def _complete(self, threads: int) -> None:
        target = self.path.with_suffix("")
        with zipfile.ZipFile(target, "w") as archive:
            with self.path.open("rb") as cube, archive.open("cube.npy", "w", force_zip64=True) as member:
                shutil.copyfileobj(cube, member, 2**20)
            for name, values in self.layout.plain_variables().items():
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, values, allow_pickle=False)
        flush_to_disk(target)


def create_npz(path: Path, layout: Layout) -> None:
    create_npy(Path(f"{path}.npy"), layout)


def reopen_npz(path: Path, layout: Layout) -> Sink:
    cube = Path(f"{path}.npy")
    return _NpzSink(cube, layout, _raw_npy(cube).offset, "rcb")
