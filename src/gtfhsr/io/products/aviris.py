"""AVIRIS Classic, AVIRIS-NG, AVIRIS-3 and AVIRIS-5: ENVI files, and orthocorrected reflectance in NetCDF."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.formats import hdf5
from gtfhsr.io.formats.envi import DATA_SUFFIXES
from gtfhsr.io.products.common.files import File, Member, NotAsDeliveredError
from gtfhsr.io.products.common.images import header_of, open_image, without_fill
from gtfhsr.io.products.common.metadata import positive
from gtfhsr.io.products.common.product import Part, Product
from gtfhsr.io.raster import Raster, Reader
from gtfhsr.io.storage import container
from gtfhsr.io.storage.stored import StoredImage

FLOAT_FILL, INTEGER_FILL, NODATA = -0.005, -50, -9999  # the first two are stored in every band, and never declared
CLASSIC_FILL = -0.9999  # of reflectance, before each band is multiplied by its smoothing factor
WATER_NM = ((1330, 1460), (1780, 1980), (2470, 2520))  # where the atmosphere lets almost no light through
POSSIBLE_REFLECTANCE, MOST_IMPOSSIBLE = (-0.1, 1.2), 0.02  # a water band with a larger share outside is junk
PROBE_SIDE = 16  # pixels, of each of three windows in which the water bands are judged
_NETCDF, _REFLECTANCE = r".*_RFL_ORT\.nc", ".*(rfl|refl|corr).*"
_FLIGHTS = {
    r"f\d{6}t\d\dp\d\d_?r\d\d": "AVIRIS Classic",
    r"ang\d{8}t\d{6}": "AVIRIS-NG",
    r"AV3\d{8}t\d{6}": "AVIRIS-3",
    r"AV5\d{8}t\d{6}": "AVIRIS-5",
}
_FLIGHT = f"({'|'.join(_FLIGHTS)}).*"
_DATA_SUFFIX = f"({'|'.join(map(re.escape, DATA_SUFFIXES))})"


def main_file(file: File) -> File | None:
    """The data file of a cube. Those of angles, positions and uncertainty are none."""
    if not file.match(_FLIGHT) or file.match(r".*_unc(ert)?[_.].*"):
        return None
    if file.match(_NETCDF):
        return file
    if file.match(r".*\.hdr"):
        found = file.beside(re.escape(file.path.stem) + _DATA_SUFFIX)
        return main_file(found[0]) if len(found) == 1 else None
    header = header_of(file) if file.match(f"[^.]*{_DATA_SUFFIX}") else None
    return file if header and re.search(r"^\s*wavelength\s*=", header.text(), re.IGNORECASE | re.MULTILINE) else None


def open_product(data: File, named: File | None) -> Product:
    name = next(name for flight, name in _FLIGHTS.items() if data.match(f"{flight}.*"))
    image = _open_netcdf(data) if data.match(_NETCDF) else open_image(data)
    axes, encoding = image.axes or "", image.encoding
    if image.grid.transform is None:
        raise NotAsDeliveredError(f"{data.label} is a raw {name} swath without map info, not the orthocorrected file.")

    # Integers are in physical units only if the header or a gain file says how.
    integers, gain_files = np.dtype(image.dtype or image.array.dtype).kind in "iu", []
    if integers and set(encoding.scale) == {1}:
        gain_files = _gain_files(data)
        if gain_files:
            encoding = replace(encoding, scale=_scales(gain_files[0], image.shape_as(axes)[2]))
        else:
            warn(f"{data.label}: neither its header nor a .gain file beside it gives a scale. It is read as stored.")
    cube = replace(image, encoding=replace(encoding, nodata=(*encoding.nodata, NODATA))).raster(axes)
    cube = without_fill(cube, (INTEGER_FILL if integers else FLOAT_FILL) * np.array(encoding.scale) + encoding.offset)
    if data.match(_REFLECTANCE) and not (integers and set(encoding.scale) == {1}):
        cube = replace(cube, reader=partial(_read_without_classic_fill, cube.reader))
        cube = replace(cube, bands=replace(cube.bands, good=cube.bands.good or _judge_water_bands(cube)))

    # The Classic's four spectrometers overlap, so that the wavelengths step back between them.
    steps_back = np.diff(cube.bands.wavelengths or (), prepend=0) < 0
    if name == "AVIRIS Classic" and 0 < steps_back.sum() <= 3:
        cube = replace(cube, bands=replace(cube.bands, detectors=tuple(steps_back.cumsum().tolist())))
    return Product(name, [Part.of(cube)], metadata=gain_files)


def _open_netcdf(data: File) -> StoredImage:
    """Read it by CF's rules. The cube lies in a group with its wavelengths, beside groups for the atmosphere."""
    if isinstance(data, Member):
        raise InputError(f"{data.label} cannot be read within an archive. Unpack it, and name the folder.")
    variables = hdf5.variables(data.on_disk)
    (cube,) = container.choose_variables(data.label, variables, "reflectance")
    return container.stored_image(data.label, cube, variables, (data.on_disk,), container.stored_axes(cube, variables))


def _read_without_classic_fill(read: Reader, rows: slice, cols: slice) -> np.ndarray:
    """Blank the spectra that lie around the fill. Smoothing factors are near 1, so none need be known."""
    values = read(rows, cols)
    suspects = values[..., values.shape[2] // 8] < CLASSIC_FILL / 2  # one band rules out nearly all other pixels
    suspects[suspects] = np.mean(abs(values[suspects] - CLASSIC_FILL) < 0.5, 1) > 0.5
    values[suspects] = np.nan
    return values


def _judge_water_bands(cube: Raster) -> tuple[bool, ...] | None:
    """Make the list of good bands that most deliveries lack, from a few windows along the flight line."""
    centres, (rows, cols, count) = np.array(cube.bands.wavelengths or ()), cube.shape
    if len(centres) != count:
        return None
    across = slice(max(cols - PROBE_SIDE, 0) // 2, (cols + PROBE_SIDE) // 2)
    windows = (cube.read(slice(top, top + PROBE_SIDE), across) for top in (rows // 4, rows // 2, rows * 3 // 4))
    spectra = np.concatenate([window.reshape(-1, count) for window in windows])
    impossible = ((spectra < POSSIBLE_REFLECTANCE[0]) | (spectra > POSSIBLE_REFLECTANCE[1])).sum(0)
    is_junk = impossible > MOST_IMPOSSIBLE * np.isfinite(spectra).sum(0)
    in_water = np.any([(centres > low) & (centres < high) for low, high in WATER_NM], 0)
    if np.mean(is_junk[~in_water]) > 0.5 or not (is_junk & in_water).any():  # the first: not in units of reflectance
        return None
    return tuple((~(is_junk & in_water)).tolist())


def _gain_files(data: File) -> list[File]:
    """Gains belong to the radiance only."""
    flight = data.match(_FLIGHT)
    if not flight or data.match(_REFLECTANCE):
        return []
    return data.beside(rf"{re.escape(flight[1])}.*[._]gain(\.txt)?")[:1]


def _scales(file: File, count: int) -> tuple[float, ...]:
    """Each line has a band's factor, and then its number."""
    factors = [positive(file, "a gain", line.split()[0]) for line in file.text().splitlines() if line.strip()]
    if len(factors) != count:
        raise NotAsDeliveredError(f"{file.label} lists {len(factors)} gains for an image of {count} bands.")
    return tuple(1 / factor for factor in factors)
