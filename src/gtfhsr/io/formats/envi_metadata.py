"""Which file an ENVI header describes, and what it says of that file's values, bands and location."""

import math
import re
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.formats.envi_header import parse_map_info, read_fields, split_list
from gtfhsr.io.gdal import quiet_rasterio
from gtfhsr.io.location.crs import WGS84, is_geographic, metres_per_crs_unit
from gtfhsr.io.location.mesh import grid_from_points
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.storage.cf_mapping import checked_crs
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.text import decode

DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi", ".cube")
_RPC_NUMBERS = [f"{axis}_{part}" for part in ("OFF", "SCALE") for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")]
_RPC_POLYNOMIALS = [f"{axis}_{part}_COEFF" for axis in ("LINE", "SAMP") for part in ("NUM", "DEN")]
_RPC_TERMS = 20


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


def describes_a_tiff(fields: dict[str, str]) -> bool:
    return "tiff" in fields.get("file type", "").lower()


def header_beside(image: Path, shape: tuple[int, int, int]) -> tuple[Path, dict[str, str]] | None:
    """The header of a TIFF or another image that is not raw, with its fields. One of its stem may be another file's."""
    header = header_of(image)
    if header is None:
        return None
    fields = read_fields(header)
    if not describes_a_tiff(fields) and any(not file.samefile(image) for file in data_files_of(header)):
        return None
    if any(fields.get(key, str(size)) != str(size) for key, size in zip(("lines", "samples", "bands"), shape)):
        warn(f"{header} describes an image of another size than {image.name}, and is ignored.")
        return None
    return header, fields


def encoding_of(header: Path, fields: dict[str, str], count: int) -> Encoding:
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


def bands_of(name: str, fields: dict[str, str], count: int) -> Bands:
    centres, widths, names, good = (
        split_list(fields[key]) if fields.get(key) else None for key in ("wavelength", "fwhm", "band names", "bbl")
    )
    return describe_bands(name, count, centres, fields.get("wavelength units", ""), widths, names, good)


def grid_of(header: Path, fields: dict[str, str]) -> Grid:
    wkt = checked_crs(header, fields.get("coordinate system string"))
    if fields.get("map info") and (grid := _from_map_info(header, fields, wkt)).transform:
        return grid
    if fields.get("geo points"):  # column and row from 1, latitude, longitude
        col, row, y, x = _numbers(header, fields, "geo points", 4).reshape(-1, 4).T
        crs = wkt if wkt and (is_geographic(wkt) or np.abs(y).max() > 90) else WGS84
        return grid_from_points(str(header), np.array([row - 1, col - 1, x, y]).T, crs)
    return Grid(None, wkt, rpcs=_rpcs(header, fields) if fields.get("rpc info") else None)


def _numbers(header: Path, fields: dict[str, str], key: str, group: int = 1) -> np.ndarray:
    try:
        return np.array(split_list(fields[key]), float).reshape(-1, group).ravel()
    except ValueError as error:
        raise InputError(f"{header}: {key} is not a whole list of numbers. Repair or remove it.") from error


def _rpcs(header: Path, fields: dict[str, str]) -> tuple[tuple[str, str], ...]:
    numbers, count = list(map(str, _numbers(header, fields, "rpc info"))), len(_RPC_NUMBERS)
    if len(numbers) < count + len(_RPC_POLYNOMIALS) * _RPC_TERMS:
        raise InputError(f"{header}: rpc info has too few numbers. Repair or remove it.")
    polynomials = (" ".join(numbers[start : start + _RPC_TERMS]) for start in range(count, len(numbers), _RPC_TERMS))
    return *zip(_RPC_NUMBERS, numbers), *zip(_RPC_POLYNOMIALS, polynomials)


def _from_map_info(header: Path, fields: dict[str, str], wkt: str | None) -> Grid:
    try:
        transform = parse_map_info(fields["map info"])
    except ValueError as error:
        raise InputError(f"{header}: map info gives no position and pixel size. Repair it.") from error
    if wkt is None and fields["map info"].lower().startswith(("arbitrary", "pixel")):
        return Grid(None if transform[:3] == (1, 0, 0) else transform)
    if re.search(r"units\s*=\s*(km|kilomet)", fields["map info"], re.IGNORECASE):
        fields = fields | {"map info": re.sub(r"(?i)units\s*=\s*\w+", "units=Meters", fields["map info"])}
        a, b, c, d, e, f = (1000 / metres_per_crs_unit(wkt) * value for value in transform)
        transform = a, b, c, d, e, f
    wkt = _crs_by_gdal(fields | {"coordinate system string": wkt or ""}) or wkt
    if wkt is None:
        warn(f"{header}: the CRS in its map info is not understood (that needs rasterio), and is ignored.")
    return Grid(transform, wkt)


def _crs_by_gdal(fields: dict[str, str]) -> str | None:
    """GDAL knows ENVI's names for projections and datums, but only in a header that is saved just so."""
    text = "ENVI\nsamples = 2\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\n"
    for key in ("map info", "projection info", "coordinate system string"):
        value = re.sub(r"\s*=\s*", "=", " ".join(fields.get(key, "").split()))
        text += f"{key} = {{{value}}}\n" if value else ""
    try:
        with quiet_rasterio() as rasterio, rasterio.MemoryFile(text.encode(), filename="a.hdr") as header:
            folder = Path(header.name).parent.name
            with rasterio.MemoryFile(bytes(2), folder, "a.img") as data, data.open(driver="ENVI") as dataset:
                wkt = str(dataset.crs.to_wkt()) if dataset.crs else ""
    except (ImportError, OSError, ValueError):
        return None
    return wkt if wkt and not wkt.startswith(("LOCAL_CS", "ENGCRS")) else None
