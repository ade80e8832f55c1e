"""Reflectance from NEON's airborne observation platform: flight lines and mosaic tiles."""

from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.formats.envi_header import parse_map_info
from gtfhsr.io.products.common import hdf
from gtfhsr.io.products.common.files import File, NotAsDeliveredError
from gtfhsr.io.products.common.masks import by_class
from gtfhsr.io.products.common.metadata import epsg_crs, number, positive
from gtfhsr.io.products.common.product import Part, Product
from gtfhsr.io.raster import CLOUD, SATURATED, SHADOW, Bands, Grid
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands

_CLASS_MAP = "Haze_Cloud_Water_Map"
_CLASSES = {SHADOW: [1], SATURATED: [6], CLOUD: [2, 3, 4, 8, 9, 10, 15, 16, 18, 19]}  # ATCOR's, with cirrus
_MOST_SITES = 8  # names at the root that are tried; a product has one


def main_file(file: File) -> File | None:
    return file if _site(file) else None


def _site(file: File) -> str | None:
    sites = hdf.top_names(file)[:_MOST_SITES]
    return next((site for site in sites if "Reflectance_Data" in hdf.top_names(file, f"{site}/Reflectance")), None)


def open_product(file: File, named: File | None) -> Product:
    with hdf.opened(file) as root:
        group = root[f"{_site(file)}/Reflectance"]
        dataset = hdf.required(file, group, "Reflectance_Data")
        if hdf.node(group, "Metadata/Coordinate_System") is None or "Scale_Factor" not in dataset.attrs:
            raise NotAsDeliveredError(f"{file.label} lacks NEON's scale factor or coordinate system.")
        image = hdf.image_of(file, dataset, "rcb")  # whatever its attribute Interleave says
        factor = positive(file, "Scale_Factor", hdf.text(dataset.attrs["Scale_Factor"]))
        nodata = number(file, "Data_Ignore_Value", hdf.text(dataset.attrs.get("Data_Ignore_Value", -9999)))
        bands = _bands(file, group, image.shape[2])
        cube = hdf.cube_of(image, bands, Encoding((1 / factor,), nodata=(nodata,)), _grid(file, group))

        layers = (
            hdf.node(group, f"{folder}/{_CLASS_MAP}") for folder in ("Metadata/Ancillary_Imagery", "Metadata", "")
        )
        masks = [by_class(hdf.image_of(file, layer, "rc"), _CLASSES) for layer in layers if layer is not None]
    return Product("NEON reflectance", [Part.of(cube)], masks)


def _bands(file: File, group: Any, count: int) -> Bands:
    centres = hdf.values(hdf.required(file, group, "Metadata/Spectral_Data/Wavelength"))
    widths = hdf.values(hdf.node(group, "Metadata/Spectral_Data/FWHM"))
    windows = [np.asarray(group.attrs[key], float) for key in group.attrs if key.startswith("Band_Window_")]
    good = np.all([(centres < span.min()) | (centres > span.max()) for span in windows], 0) if windows else None
    return describe_bands(file.label, count, centres, "nm", widths, good=good)


def _grid(file: File, group: Any) -> Grid:
    map_info, code = (
        hdf.text(hdf.values(hdf.required(file, group, f"Metadata/Coordinate_System/{key}"))) or ""
        for key in ("Map_Info", "EPSG Code")
    )
    try:
        transform = parse_map_info(map_info.strip("{}"))
    except ValueError as error:
        raise InputError(f"{file.label}: its Map_Info gives no position and pixel size. Download it again.") from error
    return Grid(transform, epsg_crs(file, "EPSG Code", code))
