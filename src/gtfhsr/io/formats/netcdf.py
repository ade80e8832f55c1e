"""Reading NetCDF 3 and writing NetCDF 4. NetCDF 4 is read as HDF5."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # loads io only on first use

from gtfhsr.errors import InputError
from gtfhsr.io.formats import hdf5
from gtfhsr.io.formats.output import cf_output
from gtfhsr.io.formats.output.deflate import LEVEL, DeflatingSink, Node, Packed, padded
from gtfhsr.io.formats.output.hdf5_output import DeferringFile, deferring, unfilled_storage
from gtfhsr.io.formats.output.sidecar import write_sidecar
from gtfhsr.io.location.crs import UNKNOWN_CRS
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.raw import RawArray
from gtfhsr.io.storage.sinks import TILE, PackedSink, Sink
from gtfhsr.io.storage.variables import Variable
from gtfhsr.runtime.extras import require

# The identity, to rioxarray. GDAL splits at spaces only: it finds no transform, and goes by the swath's coordinates.
_NO_TRANSFORM = "0\t1\t0\t0\t0\t1"


def classic_variables(path: Path) -> list[Variable]:
    with path.open("rb") as stream:
        if stream.read(4) == b"CDF\5":
            raise InputError(f"{path} is in the CDF-5 format. Convert it with: nccopy -k nc4")
    # The mapping only shows where each variable lies. No pixel is read through it.
    with scipy.io.netcdf_file(path, mmap=True) as file:
        return [_classic_variable(path, file, name) for name in file.variables]


def _classic_variable(path: Path, file: Any, name: str) -> Variable:
    source = file.variables[name]
    data, dims, attrs = source.data, source.dimensions, dict(source._attributes)
    if data.dtype.kind == "S" and data.ndim == 2:  # text, as rows of characters
        texts = np.array([row.tobytes().rstrip(b"\0 ") for row in data])
        return Variable(name, texts, texts.shape, texts.dtype, dims[:1], attrs)
    if data.ndim < 2:
        return Variable(name, data.copy(), data.shape, data.dtype, dims, attrs)
    array = RawArray(path, data.ctypes.data - file._mm_buf.ctypes.data, data.shape, data.dtype, data.strides)
    return Variable(name, array, data.shape, data.dtype, dims, attrs)


class _PlainSink(PackedSink):
    def _add_tags(self, tags: Mapping[str, str]) -> None:
        with deferring(self.path, "r+") as stream, require("h5py", "io").File(stream, "r+") as file:
            file.attrs.update(_as_chars(tags))


class _CompressedSink(DeflatingSink):
    @property
    def _chunk_shape(self) -> tuple[int, int]:
        return min(TILE, self.layout.shape[0]), min(TILE, self.layout.shape[1])

    def _filtered(self, planes: np.ndarray, level: int) -> np.ndarray:
        """Apply HDF5's shuffle, which groups the bytes by significance."""
        planes = np.ascontiguousarray(padded(planes, self._chunk_shape))
        return planes.view(np.uint8).reshape(len(planes), -1, planes.itemsize).transpose(0, 2, 1)

    def _assemble(self, tiles: dict[Node, Packed], threads: int) -> None:
        storage = {"chunks": (1, *self._chunk_shape), "compression": "gzip", "compression_opts": LEVEL, "shuffle": True}
        with deferring(self.path) as stream:
            _describe(stream, self.layout, **storage)
            stream.check()
            with require("h5py", "io").File(stream, "r+") as file:
                cube = file["cube"].id
                for node, tile in tiles.items():
                    data = tile.read()
                    for band, (start, size) in enumerate(zip(tile.offsets, tile.sizes)):
                        cube.write_direct_chunk((band, node.row * TILE, node.col * TILE), data[start : start + size])
                    stream.check()


def create(path: Path, layout: Layout) -> None:
    if layout.compress:
        _CompressedSink.create(path, layout)
    else:
        with deferring(path) as stream:
            _describe(stream, layout, dcpl=unfilled_storage())
    if layout.grid.transform is None:
        write_sidecar(path, layout, [("Subdataset", "cube")])


def _describe(stream: DeferringFile, layout: Layout, **storage: Any) -> None:
    """Write all but the cube's values."""
    rows, cols, bands = layout.shape
    coordinates = _upright_in_gdal(layout, cf_output.coordinates(layout))
    with require("h5netcdf", "io").File(stream, "w") as file:
        file.dimensions = dict(zip(cf_output.CUBE_DIMS, (bands, rows, cols)))
        file.attrs.update(_as_chars(cf_output.file_attrs(layout, coordinates)))
        for coordinate in coordinates:
            is_text = coordinate.dtype.kind == "U"
            dtype = require("h5py", "io").string_dtype() if is_text else coordinate.dtype
            variable = file.create_variable(coordinate.name, coordinate.dims, dtype)
            variable.attrs.update(_as_chars(coordinate.attrs))
            for index, values in cf_output.parts(coordinate):
                variable[index] = values.astype(object) if is_text else values
                stream.check()
        fill = layout.dtype.type(layout.nodata)
        cube = file.create_variable("cube", cf_output.CUBE_DIMS, layout.dtype, fillvalue=fill, **storage)
        cube.attrs.update(_as_chars(cf_output.cube_attrs(layout, coordinates)))


def _upright_in_gdal(layout: Layout, coordinates: list[Variable]) -> list[Variable]:
    """GDAL takes the first row for the lowest, unless y falls along the rows or a CRS comes with a GeoTransform."""
    grid, (rows, cols, _) = layout.grid, layout.shape
    mapping = next((other.attrs for other in coordinates if other.name == cf_output.MAPPING), {})
    others = [other for other in coordinates if other.name != cf_output.MAPPING]
    if min(rows, cols) > 1 and cf_output.has_axes(grid) and grid.crs is None:
        return coordinates
    if min(rows, cols) > 1 and not mapping:
        centres = {"x": np.arange(cols) + 0.5, "y": np.arange(rows)[::-1] + 0.5}
        attrs = {axis: {"axis": axis.upper(), "long_name": "pixels from the lower left corner"} for axis in centres}
        return others + [cf_output.variable(axis, (axis,), centres[axis], attrs[axis]) for axis in centres]
    mapping = {"spatial_ref": UNKNOWN_CRS, "GeoTransform": _NO_TRANSFORM, **mapping}
    return [*others, cf_output.variable(cf_output.MAPPING, (), np.array(0, np.int32), mapping)]


def _as_chars(attrs: Any) -> dict[str, Any]:
    """Older netCDF readers know character attributes only, not strings."""
    return {k: np.bytes_(v) if isinstance(v, str) and v and v.isascii() else v for k, v in attrs.items()}


def reopen(path: Path, layout: Layout) -> Sink:
    if layout.compress:
        return _CompressedSink.reopen(path, layout)
    return _PlainSink(**vars(hdf5.cube_sink(path, layout, "brc")))
