"""ENVI: raw pixels beside a text header. Needs no optional package."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import check_length, check_real, check_shape
from gtfhsr.io.formats import envi_header, gdal_raster
from gtfhsr.io.formats.envi_header import join_list, plain, split_list
from gtfhsr.io.gdal import open_dataset
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.raw import RawArray
from gtfhsr.io.storage.sinks import PackedSink, Sink
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.io.text import decode

DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".cube")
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


def is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.search(r"^\s*ENVI\b", decode(file.read(512))[0], re.IGNORECASE | re.MULTILINE))


def header_of(data: Path) -> Path | None:
    names = [stem + suffix for stem in (data.name, data.stem) for suffix in (".hdr", ".HDR")]
    return next((data.with_name(name) for name in names if is_header(data.with_name(name))), None)


def data_files_of(header: Path) -> list[Path]:
    """The files that a header could describe. One with a header of its own, NAME.EXT.hdr, is not."""
    paths = [header.with_name(header.stem + end) for s in DATA_SUFFIXES for end in (s, s.upper())]
    found = {path.stat().st_ino: path for path in reversed(paths) if path.is_file()}
    return sorted(path for path in found.values() if (header_of(path) or header).samefile(header))


def open_image(name: str, header: Path, data: Path | None) -> StoredImage:
    fields = envi_header.read_fields(header)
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
    encoding, grid = _encoding(header, fields, lengths["b"]), _grid(header, fields, data)
    return StoredImage(name, array, array.shape, axes, partial(_bands, name, fields), encoding, grid, (data, header))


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


def _encoding(header: Path, fields: dict[str, str], count: int) -> Encoding:
    def numbers(key: str, *default: float, counts: tuple[int, ...] = (1,)) -> tuple[float, ...]:
        try:
            values = tuple(map(float, split_list(fields[key]))) if fields.get(key) else default
        except ValueError:
            values = ()
        if fields.get(key) and len(values) not in counts:
            raise InputError(f"{header}: {key} is not {counts[-1]} number(s) with a decimal point. Repair it.")
        return values

    gains, offsets = (numbers(f"data {key} values", v, counts=(1, count)) for key, v in [("gain", 1), ("offset", 0)])
    factor = numbers("reflectance scale factor", 1)[0] or 1
    if all(math.isclose(gain * factor, 1, rel_tol=1e-6) for gain in gains):
        factor = 1  # one scale, stated twice for the sake of different readers
    scales, offsets = (tuple(value / factor for value in values) for values in (gains, offsets))
    return Encoding(scales, offsets, numbers("data ignore value"))


def _bands(name: str, fields: dict[str, str], count: int) -> Bands:
    centres, widths, names, good = (
        split_list(fields[key]) if fields.get(key) else None for key in ("wavelength", "fwhm", "band names", "bbl")
    )
    return describe_bands(name, count, centres, fields.get("wavelength units", ""), widths, names, good)


def _grid(header: Path, fields: dict[str, str], data: Path) -> Grid:
    wkt = fields.get("coordinate system string") or None
    if not fields.get("map info"):
        return Grid(None, wkt)
    try:
        transform = envi_header.parse_map_info(fields["map info"])
    except ValueError as error:
        raise InputError(f"{header}: map info gives no position and pixel size. Repair it.") from error
    if wkt is None and fields["map info"].lower().startswith(("arbitrary", "pixel")):
        return Grid(None if transform[:3] == (1, 0, 0) else transform)
    try:  # GDAL knows ENVI's names for projections and datums
        with open_dataset(data) as dataset:
            wkt = gdal_raster.grid_of(dataset).crs or wkt
    except (ImportError, OSError, ValueError):
        pass
    if wkt is None:
        warn(f"{header}: the CRS in its map info is not understood (that needs rasterio), and is ignored.")
    return Grid(transform, wkt)


def output_files(path: Path) -> tuple[Path, Path]:
    """The data file and the header of an output that is named by either."""
    return (path.with_suffix(".img"), path) if path.suffix.lower() == ".hdr" else (path, path.with_suffix(".hdr"))


def _interleave(data: Path) -> str:
    named = data.suffix.lower()[1:]
    return named if named in _AXES else "bip"  # the fastest to write in blocks


def create(path: Path, layout: Layout) -> None:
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
    with data.open("wb") as file:
        file.truncate(layout.n_bytes)


def reopen(path: Path, layout: Layout) -> Sink:
    data, header = output_files(path)
    check_length(header, 1)
    check_length(data, layout.n_bytes)
    return PackedSink(data, layout, 0, _AXES[_interleave(data)])
