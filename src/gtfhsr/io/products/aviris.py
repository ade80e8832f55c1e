"""The ENVI files of AVIRIS Classic, AVIRIS-NG and AVIRIS-3."""

import re
from dataclasses import replace

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.formats.envi import DATA_SUFFIXES
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.images import header_of, open_image, without_fill
from gtfhsr.io.products.common.metadata import positive
from gtfhsr.io.products.common.product import NotAsDeliveredError, Part, Product

FLOAT_FILL, INTEGER_FILL, NODATA = -0.005, -50, -9999  # the first two are stored in every band, and never declared
_FLIGHTS = {r"f\d{6}t\d\dp\d\d_?r\d\d": "AVIRIS Classic", r"ang\d{8}t\d{6}": "AVIRIS-NG", r"AV3\d{8}t\d{6}": "AVIRIS-3"}
_FLIGHT = f"({'|'.join(_FLIGHTS)}).*"
_DATA_SUFFIX = f"({'|'.join(map(re.escape, DATA_SUFFIXES))})"


def main_file(file: File) -> File | None:
    """The data file of a cube. Those of angles, positions and uncertainty are none."""
    if not file.match(_FLIGHT) or file.match(r".*_unc(ert)?[_.].*"):
        return None
    if file.match(r".*\.hdr"):
        found = file.beside(re.escape(file.path.stem) + _DATA_SUFFIX)
        return main_file(found[0]) if len(found) == 1 else None
    header = header_of(file) if file.match(f"[^.]*{_DATA_SUFFIX}") else None
    return file if header and re.search(r"^\s*wavelength\s*=", header.text(), re.IGNORECASE | re.MULTILINE) else None


def open_product(data: File, named: File | None) -> Product:
    name = next(name for flight, name in _FLIGHTS.items() if data.match(f"{flight}.*"))
    image = open_image(data)
    axes, encoding = image.axes or "", image.encoding
    if image.grid.transform is None:
        raise NotAsDeliveredError(f"{data.label} is a raw {name} swath without map info, not the orthocorrected file.")

    # Integers are in physical units only if the header or a gain file says how.
    integers, gain_files = image.array.dtype.kind in "iu", []
    if integers and set(encoding.scale) == {1}:
        gain_files = _gain_files(data)
        if gain_files:
            encoding = replace(encoding, scale=_scales(gain_files[0], image.shape_as(axes)[2]))
        else:
            warn(f"{data.label}: neither its header nor a .gain file beside it gives a scale. It is read as stored.")
    cube = replace(image, encoding=replace(encoding, nodata=(*encoding.nodata, NODATA))).raster(axes)
    cube = without_fill(cube, (INTEGER_FILL if integers else FLOAT_FILL) * np.array(encoding.scale) + encoding.offset)

    # The Classic's four spectrometers overlap, so that the wavelengths step back between them.
    steps_back = np.diff(cube.bands.wavelengths or (), prepend=0) < 0
    if name == "AVIRIS Classic" and 0 < steps_back.sum() <= 3:
        cube = replace(cube, bands=replace(cube.bands, detectors=tuple(steps_back.cumsum().tolist())))
    return Product(name, [Part.of(cube)], metadata=gain_files)


def _gain_files(data: File) -> list[File]:
    """Gains belong to the radiance only."""
    flight = data.match(_FLIGHT)
    if not flight or data.match(".*(rfl|refl|corr).*"):
        return []
    return data.beside(rf"{re.escape(flight[1])}.*[._]gain(\.txt)?")[:1]


def _scales(file: File, count: int) -> tuple[float, ...]:
    """Each line has a band's factor, and then its number."""
    factors = [positive(file, "a gain", line.split()[0]) for line in file.text().splitlines() if line.strip()]
    if len(factors) != count:
        raise NotAsDeliveredError(f"{file.label} lists {len(factors)} gains for an image of {count} bands.")
    return tuple(1 / factor for factor in factors)
