"""PRISMA L2D: its two cubes as one, and its panchromatic band."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.products.common import hdf
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.images import without_fill
from gtfhsr.io.products.common.masks import by_class, with_masks
from gtfhsr.io.products.common.metadata import epsg_crs, number
from gtfhsr.io.products.common.product import Part, Product, stated_bands, unusable_level
from gtfhsr.io.raster import INVALID, SATURATED, Grid, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.ops.sensors.catalogue import SensorBand

CUBE_PIXEL, PAN_PIXEL = 30.0, 5.0  # m
CORNER_TOLERANCE = 1.0  # m; the corners are float32
_SWATHS = "HDFEOS/SWATHS"
_PAN = stated_bands([SensorBand("pan", 400, 700)])
# 1: invalid in L1. 2, negative after the atmospheric correction, is a measurement of dark ground. Saturation is 3 in
# the specification, and 4 in real files.
_ERRORS = {SATURATED: [3, 4], INVALID: [1, *range(5, 256)]}


def main_file(file: File) -> File | None:
    return file if _level(file) else None


def _level(file: File) -> str | None:
    return next(
        (found[1] for name in hdf.top_names(file, _SWATHS) if (found := re.match(r"PRS_(L\w+)_HCO", name))), None
    )


def open_product(file: File, named: File | None) -> Product:
    if (level := _level(file)) != "L2D":
        raise unusable_level(file, f"PRISMA {level}", "is a swath without a map grid", "Order L2D")
    with hdf.opened(file) as root:
        parts = [Part.of(_cube(file, root))]
        if hdf.node(root, f"{_SWATHS}/PRS_L2D_PCO/Data Fields/Cube") is not None:
            parts.append(Part(_PAN, 1, partial(_pan, file), default=False, words=["panchromatic"]))
    return Product("PRISMA L2D", parts)


def _cube(file: File, root: Any) -> Raster:
    fields, sides = hdf.required(file, root, f"{_SWATHS}/PRS_L2D_HCO/Data Fields"), ("Vnir", "Swir")
    cubes = [hdf.image_of(file, hdf.required(file, fields, f"{side.upper()}_Cube"), "rbc") for side in sides]
    counts = [cube.shape[1] for cube in cubes]
    if cubes[0].shape[::2] != cubes[1].shape[::2]:
        raise InputError(f"{file.label}: its VNIR and SWIR cubes differ in size. Download it again.")

    def listed(key: str, default: float | None = None) -> np.ndarray:
        keys = [key.format(side) for side in sides]
        lists = [np.ravel(root.attrs.get(k, [default] * n if default else [])) for k, n in zip(keys, counts)]
        if list(map(len, lists)) != counts:
            raise InputError(f"{file.label}: {' and '.join(keys)} do not fit its cubes' bands. Download it again.")
        return np.concatenate(lists).astype(float)

    # Bands that were not recorded are dropped, and the rest sorted by wavelength.
    centres, detectors = listed("List_Cw_{}"), np.repeat([0, 1], counts)
    used = np.flatnonzero((centres > 0) & (listed("List_Cw_{}_Flags", 1) != 0))
    order = used[np.argsort(centres[used], kind="stable")]
    bands = describe_bands(file.label, len(order), centres[order], "nm", listed("List_Fwhm_{}")[order])
    bands = replace(bands, detectors=tuple(detectors[order].tolist()))

    scales, offsets = np.array([_stretch(file, root, side) for side in sides])[detectors[order]].T.tolist()
    grid = _grid(file, root, cubes[0].shape[::2], CUBE_PIXEL)
    cube = hdf.cube_of(_joined(cubes, order), bands, Encoding(tuple(scales), tuple(offsets)), grid)
    cube = without_fill(cube, offsets)  # a stored 0 in only some bands is the bottom of their range

    errors = [hdf.node(fields, f"{side.upper()}_PIXEL_L2_ERR_MATRIX") for side in sides]
    if any(matrix is None for matrix in errors):
        return cube
    if [matrix.shape for matrix in errors] != [image.shape for image in cubes]:
        raise InputError(f"{file.label}: its error matrices do not fit its cubes. Download it again.")
    return with_masks(cube, [by_class(_joined([hdf.image_of(file, e, "rbc") for e in errors], order), _ERRORS)])


def _pan(file: File) -> Raster:
    with hdf.opened(file) as root:
        fields = hdf.required(file, root, f"{_SWATHS}/PRS_L2D_PCO/Data Fields")
        image, errors = hdf.image_of(file, fields["Cube"], "rc"), hdf.node(fields, "PIXEL_L2_ERR_MATRIX")
        scale, offset = _stretch(file, root, "Pan")
        pan = hdf.cube_of(image, _PAN, Encoding((scale,), (offset,), (0,)), _grid(file, root, image.shape, PAN_PIXEL))
        return pan if errors is None else with_masks(pan, [by_class(hdf.image_of(file, errors, "rc"), _ERRORS)])


def _attribute(file: File, root: Any, key: str) -> float:
    return number(file, key, hdf.text(root.attrs.get(key)))


def _stretch(file: File, root: Any, side: str) -> tuple[float, float]:
    low, high = (_attribute(file, root, f"L2Scale{side}{end}") for end in ("Min", "Max"))
    return (high - low) / 65535, low


def _grid(file: File, root: Any, shape: tuple[int, ...], pixel: float) -> Grid:
    """The corners are pixel centres, of the cube or of the pan. Either way both images are centred between them."""
    (west, north), (east, south) = (
        [_attribute(file, root, f"Product_{corner}corner_{axis}") for axis in ("easting", "northing")]
        for corner in ("UL", "LR")
    )
    spans, lengths = np.array([north - south, east - west]), np.array(shape)
    margins = (pixel * lengths - spans) / 2
    nominal = (margins >= -CORNER_TOLERANCE) & (margins <= CUBE_PIXEL / 2 + CORNER_TOLERANCE)
    height, width = [pixel, pixel] if nominal.all() else (spans / np.maximum(lengths - 1, 1)).tolist()
    left, top = (west + east - width * shape[1]) / 2, (north + south + height * shape[0]) / 2
    crs = epsg_crs(file, "Epsg_Code", hdf.text(root.attrs.get("Epsg_Code")))
    return Grid((width, 0.0, left, 0.0, -height, top), crs)


def _joined(images: list[StoredImage], order: np.ndarray) -> StoredImage:
    rows, _, cols = images[0].shape
    return replace(
        images[0],
        array=_Joined([image.array for image in images], order),
        shape=(rows, len(order), cols),
        resident_bytes=sum(image.resident_bytes for image in images),
    )


class _Joined:
    """Indexed by (row, all bands, col)."""

    def __init__(self, arrays: list[Any], order: np.ndarray) -> None:
        self.arrays, self.order = arrays, order

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.concatenate([array[index] for array in self.arrays], 1).take(self.order, 1)
