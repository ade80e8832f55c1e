"""Tanager's orthorectified reflectance and radiance."""

import re
from typing import Any

from gtfhsr.errors import InputError
from gtfhsr.io.products.common import hdf
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.masks import by_class
from gtfhsr.io.products.common.metadata import epsg_crs, number
from gtfhsr.io.products.common.product import Part, Product, unusable_level
from gtfhsr.io.raster import CLOUD, INVALID, Grid
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands

NODATA, MASK_FILL = -9999, 255
_GRID = "HDFEOS/GRIDS/HYP"
_CUBES = {"surface_reflectance": "Tanager ortho reflectance", "toa_radiance": "Tanager ortho radiance"}
_MASKS = {"beta_cloud_mask": CLOUD, "beta_cirrus_mask": CLOUD, "nodata_pixels": INVALID}


def main_file(file: File) -> File | None:
    fields = (name for kind in ("GRIDS", "SWATHS") for name in hdf.top_names(file, f"HDFEOS/{kind}/HYP/Data Fields"))
    return file if any(name in _CUBES for name in fields) else None


def open_product(file: File, named: File | None) -> Product:
    with hdf.opened(file) as root:
        fields = hdf.node(root, f"{_GRID}/Data Fields")
        if fields is None:
            raise unusable_level(file, "Tanager basic", "is a swath without a map grid", "Order ortho_sr_hdf5")
        key = next(key for key in _CUBES if key in fields)
        dataset = hdf.required(file, fields, key)
        image = hdf.image_of(file, dataset, "brc")
        centres, widths, good = (dataset.attrs.get(key) for key in ("wavelengths", "fwhm", "good_wavelengths"))
        bands = describe_bands(file.label, image.shape[0], centres, "nm", widths, good=good)
        cube = hdf.cube_of(image, bands, Encoding(nodata=(NODATA,)), _grid(file, root, *image.shape[1:]))
        layers = [(hdf.node(fields, name), bit) for name, bit in _MASKS.items()]
        masks = [
            by_class(hdf.image_of(file, layer, "rc"), {bit: range(1, MASK_FILL)})
            for layer, bit in layers
            if layer is not None
        ]
    return Product(_CUBES[key], [Part.of(cube)], masks)


def _grid(file: File, root: Any, rows: int, cols: int) -> Grid:
    structure = hdf.text(hdf.values(hdf.required(file, root, "HDFEOS INFORMATION/StructMetadata.0"))) or ""
    structure = re.split(r'GridName\s*=\s*"HYP"', structure)[-1]

    def corner(key: str) -> list[float]:
        if not (found := re.search(rf"{key}\s*=\s*\(([^,()]*),([^,()]*)\)", structure)):
            raise InputError(f"{file.label}: its StructMetadata does not give {key}. Download it again.")
        return [number(file, key, part) for part in found.groups()]

    (west, north), (east, south) = corner("UpperLeftPointMtrs"), corner("LowerRightMtrs")  # outer edges
    crs = epsg_crs(file, "epsg_code", hdf.text(root[_GRID].attrs.get("epsg_code")))
    return Grid(((east - west) / cols, 0.0, west, 0.0, (south - north) / rows, north), crs)
