"""EMIT L2A and L1B, as the swath that was measured. The lookup table, which repeats and drops pixels, is not used."""

import re
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import TooLargeError
from gtfhsr.io.location.crs import WGS84
from gtfhsr.io.location.mesh import MAX_SWATH_PIXELS
from gtfhsr.io.products.common import hdf
from gtfhsr.io.products.common.files import File, NotAsDeliveredError
from gtfhsr.io.products.common.masks import Mask, by_plane
from gtfhsr.io.products.common.product import Part, Product
from gtfhsr.io.raster import CLOUD, INVALID, Grid, Swath
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.variables import as_text

NODATA, BAD_BAND_VALUE = -9999, -0.01
_BANDS = "sensor_band_parameters"
_CUBES = {"reflectance": "EMIT L2A", "radiance": "EMIT L1B"}
# The flag of the SpecTf model replaces those by thresholds, which miss thin cloud and fire on desert and snow.
_MODEL_FLAG, _THRESHOLD_FLAGS = "spectf cloud flag", ("cloud flag", "dilated cloud flag")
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
        kind = next(kind for kind in _CUBES if kind in root)
        if hdf.node(root, f"{_BANDS}/wavelengths") is None or hdf.node(root, "location/lat") is None:
            raise NotAsDeliveredError(f"{file.label} lacks the groups that hold EMIT's wavelengths and location.")
        image = hdf.image_of(file, hdf.required(file, root, kind), "rcb")
        centres, widths, good = (
            hdf.values(hdf.node(root, f"{_BANDS}/{key}")) for key in ("wavelengths", "fwhm", "good_wavelengths")
        )
        bands = describe_bands(file.label, image.shape[2], centres, "nm", widths, good=good)

        # Early granules do not list their bad bands.
        encoding = Encoding(nodata=(NODATA, BAD_BAND_VALUE) if good is None and kind == "reflectance" else (NODATA,))
        cube = hdf.cube_of(image, bands, encoding, _grid(file, root, image.shape[:2]))
    return Product(_CUBES[kind], [Part.of(cube)], _masks(file, cube.shape[:2]))


def _granule_files(file: File, kind: str) -> list[File]:
    """Find the same scene's files of another kind, with the latest version first.

    Versions differ between the kinds, and newer names have no orbit and scene, so the time stamp pairs them.
    """
    if stamp := file.match(r".*_(\d{8}T\d{6})[_.].*"):
        found = file.beside(rf".*_{kind}_(\d{{3}}_)?{stamp[1]}(_.*)?\.nc")
    else:
        named = file.match(r"(.*?)_(?:RFL|RAD|MASK)(?:_\d{3})?(_.*|\.nc)")
        found = file.beside(rf"{re.escape(named[1])}_{kind}(_\d{{3}})?{re.escape(named[2])}") if named else []
    return found[::-1]


def _grid(file: File, root: Any, shape: tuple[int, ...]) -> Grid:
    planes = [hdf.required(file, root, f"location/{key}") for key in ("lon", "lat")]
    if any(plane.shape != shape for plane in planes):
        raise InputError(f"{file.label}: its latitudes and longitudes do not fit its image. Download it again.")
    if planes[0].size > MAX_SWATH_PIXELS:
        raise TooLargeError(f"{file.label} claims {planes[0].size} pixels, over a swath's limit of {MAX_SWATH_PIXELS}.")
    lon, lat = (np.array(plane, float) for plane in planes)
    unknown = ~((abs(lon) <= 360) & (abs(lat) <= 90))
    lon[unknown] = lat[unknown] = np.nan
    return Grid(None, WGS84, Swath(lon, lat))


def _masks(cube: File, shape: tuple[int, ...]) -> list[Mask]:
    """Give the latest mask that fits the cube, and say why any later one does not."""
    files = _granule_files(cube, "MASK")
    for file in files:
        try:
            return [_mask(file, shape)]
        except InputError as error:
            warn(f"{error} It is not applied.")
    if not files and (others := cube.beside(r"EMIT_.*_MASK_.*\.nc")):
        warn(f"{cube.label} has no cloud mask: {others[0].name} is of another time. Download its own.")
    return []


def _mask(file: File, shape: tuple[int, ...]) -> Mask:
    with hdf.opened(file) as root:
        layer = hdf.image_of(file, hdf.required(file, root, "mask"), "rcb")
        listed = hdf.values(hdf.node(root, f"{_BANDS}/mask_bands"))
    if layer.shape[:2] != shape:
        raise InputError(f"{file.label} differs in size from its cube. Crop both alike.")
    if listed is None:
        return by_plane(layer, _USUAL_PLANES)

    names = [" ".join(re.split(r"[\s_-]+", as_text(name).strip().lower())) for name in listed]
    clouds = [_MODEL_FLAG] if _MODEL_FLAG in names else _THRESHOLD_FLAGS
    flags = {CLOUD: [*clouds, "cirrus flag"], INVALID: ["spacecraft flag"]}
    planes = {bit: [n for n, name in enumerate(names) if name in wanted] for bit, wanted in flags.items()}
    if not planes[CLOUD]:
        raise InputError(f"{file.label} has no cloud flag that is known, among: {', '.join(names)}.")
    return by_plane(layer, {bit: found for bit, found in planes.items() if found})
