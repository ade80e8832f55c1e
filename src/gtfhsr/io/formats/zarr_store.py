"""Zarr. Versions 2 and 3 are read; version 2, which more programs open, is written."""

import base64
import json
import math
import os
import secrets
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gtfhsr.io.checks import check_length
from gtfhsr.io.formats.output import cf_output
from gtfhsr.io.formats.output.sidecar import write_sidecar
from gtfhsr.io.per_process import LazyArray, PerProcess
from gtfhsr.io.storage.disk import flush_to_disk, write_run
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE, Sink, tiles_of
from gtfhsr.io.storage.variables import Variable
from gtfhsr.runtime.extras import require

_DIMS = "_ARRAY_DIMENSIONS"


def is_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def variables(path: Path) -> list[Variable]:
    """Walks the folders itself, since zarr warns about any stray file in a store."""
    found = []
    for folder, children, _ in os.walk(path):
        node = _open(Path(folder))
        if hasattr(node, "shape"):
            name = Path(folder).relative_to(path).as_posix() if Path(folder) != path else path.stem
            found.append(_variable(name, Path(folder), node))
            children.clear()
        children[:] = sorted(child for child in children if is_store(Path(folder, child)))
    return found


def _open(path: Path) -> Any:
    return require("zarr", "io").open(path, mode="r")


def _variable(name: str, path: Path, array: Any) -> Variable:
    attrs = dict(array.attrs)
    if _DIMS in attrs and array.fill_value is not None and array.dtype.kind in "iuf":
        attrs["_FillValue"] = array.fill_value  # xarray's convention in version 2
    elif isinstance(fill := attrs.get("_FillValue"), str) and fill.endswith("="):
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]  # and in version 3
    dims = attrs.get(_DIMS) or getattr(array.metadata, "dimension_names", None) or ()
    chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
    lazy = LazyArray(partial(_open, path))
    return Variable(name, lazy, array.shape, array.dtype, tuple(map(str, dims)), attrs, chunk_bytes)


@dataclass
class ZarrSink(Sink):
    """Each tile is a chunk in a file of its own. An absent chunk reads as nodata."""

    chunk_shape: tuple[int, int]
    distributed: ClassVar[bool] = True
    unsynced: PerProcess[set[Path]] = field(default_factory=partial(PerProcess, set))

    def _chunk(self, row: int, col: int) -> Path:
        return self.path / "cube" / f"0.{row // TILE}.{col // TILE}"

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        for _, left, chunk in tiles_of(strip, self.chunk_shape, self.layout.nodata):
            path = self._chunk(row, col + left)
            # A worker may repeat a finished block. The chunk must stay whole meanwhile.
            if self.layout.compress:
                beside = self.path.with_name(f".{secrets.token_hex(8)}.chunk")
                beside.write_bytes(_compressor().encode(chunk))
                flush_to_disk(beside)
                beside.replace(path)
            else:
                write_run(path, chunk, 0, os.O_WRONLY | os.O_CREAT)
                self.unsynced.get().add(path)

    def _store_empty(self, row: int, col: int, h: int, w: int) -> None:
        for left in range(0, w, TILE):
            self.unsynced.get().discard(self._chunk(row, col + left))
            self._chunk(row, col + left).unlink(missing_ok=True)

    def sync(self) -> None:
        """Make durable the blocks that this copy of the sink wrote."""
        self.guard()
        unsynced = self.unsynced.get()
        for chunk in list(unsynced):
            flush_to_disk(chunk)
            unsynced.discard(chunk)
        flush_to_disk(self.path / "cube")

    def _add_tags(self, tags: Mapping[str, str]) -> None:
        merged = json.loads((self.path / ".zmetadata").read_bytes())
        merged["metadata"][".zattrs"] |= tags
        (self.path / ".zattrs").write_text(json.dumps(merged["metadata"][".zattrs"]))
        (beside := self.path.with_name(".zmetadata")).write_text(json.dumps(merged))
        beside.replace(self.path / ".zmetadata")

    def _complete(self, threads: int) -> None:
        for path in self.path.rglob("*"):
            flush_to_disk(path)


def _compressor() -> Any:
    blosc = require("numcodecs", "io").Blosc
    return blosc("zstd", clevel=1, shuffle=blosc.SHUFFLE)


def _chunk_shape(layout: Layout) -> tuple[int, int]:
    return min(TILE, int(layout.shape[0])), min(TILE, int(layout.shape[1]))


def pixel_bytes(layout: Layout) -> int:
    """What the chunks take before compression, with their padding."""
    rows, cols = (length + -length % side for length, side in zip(layout.shape, _chunk_shape(layout)))
    return rows * cols * layout.shape[2] * layout.dtype.itemsize


def create(path: Path, layout: Layout) -> None:
    """Built in memory and saved from here, since zarr's own store needs a file system with hard links."""
    zarr = require("zarr", "io")
    rows, cols, bands = layout.shape
    held: dict[str, Any] = {}
    coordinates = cf_output.coordinates(layout)
    group = zarr.open_group(held, mode="w", zarr_format=2, attributes=cf_output.file_attrs(layout, coordinates))

    for coordinate in coordinates:
        array = group.create_array(
            coordinate.name,
            shape=coordinate.shape,
            chunks=cf_output.part_shape(coordinate),
            dtype=coordinate.dtype,
            fill_value=None,
            compressors=None,
            attributes={_DIMS: list(coordinate.dims), **coordinate.attrs},
            config={"write_empty_chunks": True},
        )
        for index, values in cf_output.parts(coordinate):
            array[index] = values
            _save(path, held, [key for key in held if not Path(key).name.startswith(".")])

    group.create_array(
        "cube",
        shape=(int(bands), int(rows), int(cols)),
        chunks=(int(bands), *_chunk_shape(layout)),
        dtype=layout.dtype,
        fill_value=layout.nodata,
        compressors=_compressor() if layout.compress else None,
        order="C",
        attributes={_DIMS: list(cf_output.CUBE_DIMS), **cf_output.cube_attrs(layout, coordinates)},
    )
    zarr.consolidate_metadata(held, zarr_format=2)
    _save(path, held, list(held))

    # Older GDAL does not read CF's grid mapping. Its own attribute is a dictionary, which no NetCDF file could take.
    if layout.grid.crs:
        srs = f'<SRS dataAxisToSRSAxisMapping="3,2">{escape(layout.grid.crs, quote=False)}</SRS>'
        (path / "pam.aux.xml").write_text(f'<PAMDataset><Array name="/cube">{srs}</Array></PAMDataset>', "utf-8")
    if not _axes_locate(layout):
        slices = [f"AsClassicDataset(1,0) view of Sliced view of /cube ([{band}])" for band in range(bands)]
        views = ["AsClassicDataset(2,1) view of /cube", *(slices if layout.grid.transform else [])]
        write_sidecar(path / "cube" / ".zarray", layout, [("DerivedDataset", view) for view in views])


def _save(path: Path, held: dict[str, Any], keys: list[str]) -> None:
    for key in keys:
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        (path / key).write_bytes(held.pop(key).to_bytes())


def _axes_locate(layout: Layout) -> bool:
    """GDAL takes a Zarr's transform from the steps of its x and y alone."""
    return cf_output.has_axes(layout.grid) and min(layout.shape[:2]) > 1


def reopen(path: Path, layout: Layout) -> Sink:
    check_length(path / ".zmetadata", 1)
    _, h, w = json.loads((path / "cube" / ".zarray").read_bytes())["chunks"]
    return ZarrSink(path, layout, (h, w))
