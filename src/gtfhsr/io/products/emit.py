"""EMIT L2A, as the swath that was measured. Its lookup table, which repeats and drops pixels, is not used."""

import re
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.location.crs import WGS84
from gtfhsr.io.location.mesh import MAX_SWATH_PIXELS
from gtfhsr.io.products.common import hdf
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.masks import Mask, by_plane
from gtfhsr.io.products.common.product import NotAsDeliveredError, Part, Product, unusable_level
from gtfhsr.io.raster import CLOUD, INVALID, Grid, Swath
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.variables import as_text

NODATA, BAD_BAND_VALUE = -9999, -0.01
_BANDS = "sensor_band_parameters"
_FLAGS = {CLOUD: r"(dilated )?cloud flag|cirrus flag", INVALID: "spacecraft flag"}
_USUAL_PLANES = {CLOUD: [0, 1, 4], INVALID: [3]}


def main_file(file: File) -> File | None:
    names = set(hdf.top_names(file))
    if not names & {_BANDS, "downtrack"}:
        return None
    if "mask" in names and not names & {"reflectance", "radiance"}:
        return next(iter(_granule_files(file, "RFL")), None)
    return file if "reflectance" in names or {"radiance", _BANDS} <= names else None


def open_product(file: File, named: File | None) -> Product:
    with hdf.opened(file) as root:
        if "reflectance" not in root:
            raise unusable_level(file, "EMIT L1B", "is radiance in the sensor's geometry", "Download L2A RFL")
        if hdf.node(root, f"{_BANDS}/wavelengths") is None or hdf.node(root, "location/lat") is None:
            raise NotAsDeliveredError(f"{file.label} lacks the groups that hold EMIT's wavelengths and location.")
        image = hdf.image_of(file, hdf.required(file, root, "reflectance"), "rcb")
        centres, widths, good = (
            hdf.values(hdf.node(root, f"{_BANDS}/{key}")) for key in ("wavelengths", "fwhm", "good_wavelengths")
        )
        bands = describe_bands(file.label, image.shape[2], centres, "nm", widths, good=good)

        # Early granules do not list their bad bands.
        encoding = Encoding(nodata=(NODATA, BAD_BAND_VALUE) if good is None else (NODATA,))
        cube = hdf.cube_of(image, bands, encoding, _grid(file, root, image.shape[:2]))
    return Product("EMIT L2A", [Part.of(cube)], [_mask(mask) for mask in _granule_files(file, "MASK")[-1:]])


def _granule_files(file: File, kind: str) -> list[File]:
    """The same scene's files of another kind, with the latest version last."""
    named = file.match(r"(.*?)_(?:RFL|MASK)(?:_\d{3})?(_.*|\.nc)")
    return file.beside(rf"{re.escape(named[1])}_{kind}(_\d{{3}})?{re.escape(named[2])}") if named else []


def _grid(file: File, root: Any, shape: tuple[int, ...]) -> Grid:
    planes = [hdf.required(file, root, f"location/{key}") for key in ("lon", "lat")]
    if any(plane.shape != shape for plane in planes):
        raise InputError(f"{file.label}: its latitudes and longitudes do not fit its image. Download it again.")
    if planes[0].size > MAX_SWATH_PIXELS:
        raise InputError(f"{file.label} claims {planes[0].size} pixels, over a swath's limit of {MAX_SWATH_PIXELS}.")
    lon, lat = (np.array(plane, float) for plane in planes)
    unknown = ~((abs(lon) <= 360) & (abs(lat) <= 90))
    lon[unknown] = lat[unknown] = np.nan
    return Grid(None, WGS84, Swath(lon, lat))


def _mask(file: File) -> Mask:
    with hdf.opened(file) as root:
        layer = hdf.image_of(file, hdf.required(file, root, "mask"), "rcb")
        listed = hdf.values(hdf.node(root, f"{_BANDS}/mask_bands"))
    names = [] if listed is None else [as_text(name).strip().lower().replace("_", " ") for name in listed]
    planes = {bit: [n for n, name in enumerate(names) if re.fullmatch(flag, name)] for bit, flag in _FLAGS.items()}
    return by_plane(layer, {bit: found for bit, found in planes.items() if found} if planes[CLOUD] else _USUAL_PLANES)
