"""ENVI: raw pixels beside a text header. Needs no optional package."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import check_length, check_real, check_shape
from gtfhsr.io.formats import envi_header, envi_metadata, gdal_raster
from gtfhsr.io.formats.envi_header import join_list, plain
from gtfhsr.io.formats.envi_metadata import DATA_SUFFIXES, data_files_of, header_of, is_header
from gtfhsr.io.formats.output.sidecar import write_sidecar
from gtfhsr.io.formats.tiff.directory import is_tiff
from gtfhsr.io.location.crs import WGS84, converted, is_geographic
from gtfhsr.io.location.mesh import control_points_of
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.raw import RawArray
from gtfhsr.io.storage.sinks import PackedSink, Sink
from gtfhsr.io.storage.stored import StoredImage

__all__ = ["DATA_SUFFIXES", "create", "data_files_of", "header_of", "is_header", "open_image", "output_files", "reopen"]

_AXES = {"bsq": "brc", "bil": "rbc", "bip": "rcb"}
_TYPES = {
    1: "u1",
    2: "i2",
    3: "i4",
    4: "f4",
    5: "f8",
    6: "c8",
    9: "c16",
    12: "u2",
    13: "u4",
    14: "i8",
    15: "u8",
}


def open_image(name: str, header: Path, data: Path | None) -> StoredImage:
    fields = envi_header.read_fields(header)
    if tiff := _described_tiff(header, fields, data):
        return gdal_raster.open_image(name, tiff, True)
    whole = partial(_whole_number, header, fields)
    lengths = {"r": whole("lines"), "c": whole("samples"), "b": whole("bands")}
    check_shape(name, (lengths["r"], lengths["c"], lengths["b"]))
    dtype = _dtype(header, fields)
    check_real(name, dtype)
    axes = _AXES.get(fields.get("interleave", "bsq" if lengths["b"] == 1 else "").lower())
    if axes is None:
        raise InputError(f"{header} does not give the interleave as bsq, bil or bip. Repair the header.")
    if whole("file compression", 0) or re.search("[1-9]", fields.get("major frame offsets", "")):
        raise InputError(f"{name} is compressed or has frame offsets. Convert it with gdal_translate.")
    data = data or _only_data_file(header)
    array = RawArray.packed(data, whole("header offset", 0), tuple(lengths[axis] for axis in axes), dtype)
    if (size := data.stat().st_size) >= array.end + lengths["c"] * dtype.itemsize:
        warn(f"{data} has {size:,} bytes, but its header describes only {array.end:,}. Check the header.")
    encoding, grid = envi_metadata.encoding_of(header, fields, lengths["b"]), envi_metadata.grid_of(header, fields)
    bands_for, acquired = partial(envi_metadata.bands_of, name, fields), fields.get("acquisition time", "")
    return StoredImage(name, array, array.shape, axes, bands_for, encoding, grid, (data, header), acquired=acquired)


def _described_tiff(header: Path, fields: dict[str, str], data: Path | None) -> Path | None:
    """ENVI also keeps a header beside a TIFF, whose pixels are not raw."""
    files = [data] if data else data_files_of(header)
    if not data and (not files or envi_metadata.describes_a_tiff(fields)):
        files = [header.with_name(header.stem + end) for end in ("", ".tif", ".tiff", ".TIF", ".TIFF")]
    return next(
        (file for file in files if file.suffix.lower() in (".tif", ".tiff") and file.is_file() and is_tiff(file)), None
    )


def _only_data_file(header: Path) -> Path:
    found = data_files_of(header)
    if not found:
        raise InputError(
            f"{header} is a header without its data: no {header.stem}, .img, .dat, .bsq, .bil or .bip lies "
            "beside it. Put the data file there, or name that file."
        )
    if len(found) > 1:
        raise InputError(f"{header} could describe {' or '.join(p.name for p in found)}. Name the data file.")
    return found[0]


def _whole_number(header: Path, fields: dict[str, str], key: str, default: int | None = None) -> int:
    text = fields.get(key, str(default))
    if not re.fullmatch(r"\+?\d{1,30}", text):
        stated = f"gives {key} as {text[:40]!r}" if key in fields else f"has no field {key!r}"
        raise InputError(f"{header} {stated}. Repair the header: it needs a whole number there.")
    return int(text)


def _dtype(header: Path, fields: dict[str, str]) -> np.dtype:
    code = _whole_number(header, fields, "data type")
    order = _whole_number(header, fields, "byte order", 0)
    if code not in _TYPES or order > 1:
        raise InputError(f"{header}: data type {code} with byte order {order} is unknown. Repair the header.")
    return np.dtype("<>"[order] + _TYPES[code])


def output_files(path: Path) -> tuple[Path, Path]:
    """The data file and the header of an output that is named by either."""
    return (path.with_suffix(".img"), path) if path.suffix.lower() == ".hdr" else (path, path.with_suffix(".hdr"))


def _interleave(data: Path) -> str:
    named = data.suffix.lower()[1:]
    return named if named in _AXES else "bip"  # the fastest to write in blocks


class _EnviSink(PackedSink):
    def _add_tags(self, tags: Mapping[str, str]) -> None:
        _write_header(self.path, self.layout)


def create(path: Path, layout: Layout) -> None:
    data = output_files(path)[0]
    _write_header(path, layout)
    with data.open("wb") as file:
        file.truncate(layout.n_bytes)
    if layout.grid.transform is None:
        write_sidecar(data, layout)


def _write_header(path: Path, layout: Layout) -> None:
    data, header = output_files(path)
    rows, cols, bands = layout.shape
    fields: dict[str, object] = {
        "samples": cols,
        "lines": rows,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": 4 if layout.int16_scale is None else 2,
        "interleave": _interleave(data),
        "byte order": 0,
        "data ignore value": layout.nodata,
        **envi_header.grid_fields(path, layout.grid),
        **_geo_points(layout),
    }
    if layout.int16_scale is not None:  # GDAL reads the first, Spectral Python the second
        fields["data gain values"] = join_list([layout.int16_scale] * bands)
        fields["reflectance scale factor"] = 1 / layout.int16_scale
    if layout.bands.wavelengths is not None:
        fields["wavelength units"] = "Nanometers"
    for key, values in layout.band_vectors().items():
        fields[key.replace("band_name", "band names")] = join_list(values.tolist())
    for key, text in layout.tags.items():
        fields.setdefault(re.sub(r"\W", "_", key.lower()), plain(text))
    header.write_text("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items()), "utf-8")


def _geo_points(layout: Layout) -> dict[str, str]:
    """ENVI's control points: the column and the row, counted from 1, then the latitude and the longitude."""
    grid = layout.grid
    if not layout.is_curved or grid.crs is None:
        return {}
    points = np.array(control_points_of(grid, layout.shape))
    if not is_geographic(grid.crs):
        points[:, 2:] = converted(points[:, 2:].T, grid.crs, WGS84).T
    return {"geo points": "{\n " + ",\n ".join(f"{col + 1}, {row + 1}, {y}, {x}" for row, col, x, y in points) + "}"}


def reopen(path: Path, layout: Layout) -> Sink:
    data, header = output_files(path)
    check_length(header, 1)
    check_length(data, layout.n_bytes)
    return _EnviSink(data, layout, 0, _AXES[_interleave(data)])
