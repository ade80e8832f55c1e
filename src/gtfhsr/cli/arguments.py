"""Flags that several commands share. Each sets the field of `Options` of the same name."""

import argparse
import dataclasses
from typing import Any

from gtfhsr.methods.registry import method_names

_FLAGS: dict[str, dict[str, Any]] = {
    "method": {"choices": method_names(), "metavar": "NAME", "type": str.lower, "help": "%(choices)s; default: bgs"},
    "psf": {
        "metavar": "FILE|SPEC",
        "help": "the blur, in MSI pixels: a file, igk, agk1 to agk4, box:SIZE, gaussian:SIGMA, "
        "gaussian:SIGMA1,SIGMA2,ANGLE or motion:LENGTH,ANGLE",
    },
    "srf": {
        "metavar": "FILE|SENSOR",
        "help": "the MSI's responses: a table of curves, a matrix, or sentinel2, landsat7, landsat8, landsat9, "
        "worldview2, worldview3, planetscope, ikonos, quickbird or rgb; sentinel2:B2,B3,B4 picks bands",
    },
    "offset": {
        "metavar": "X",
        "help": "where HSI pixel (0, 0) is centred, in MSI pixels: a number or ROW,COL",
    },
    "boundary": {"choices": ("reflect", "periodic", "zero"), "type": str.lower, "help": "default: found from the pair"},
    "calibration": {"metavar": "FILE.json", "help": "reuse what gtfhsr calibrate found"},
    "no-corrections": {
        "action": "store_false",
        "dest": "corrections",
        "help": "assume one shift, one pixel size and one linear response for the whole scene",
    },
    "allow-negative": {
        "action": "store_false",
        "dest": "non_negative",
        "help": "let the cube go below zero, also where the HSI does not",
    },
    "hsi-axes": {"metavar": "ORDER", "help": "rcb (rows, columns, bands), brc or rbc, where a file does not say"},
    "msi-axes": {"metavar": "ORDER", "help": "the same for the MSI"},
    "hsi-nodata": {"type": float, "metavar": "X", "help": "the stored value that marks missing data in the HSI"},
    "msi-nodata": {"type": float, "metavar": "X", "help": "the same for the MSI"},
    "hsi-wavelengths": {"metavar": "FILE|LIST", "help": "the HSI's band centres, in nm or µm, as in 450,460,470"},
    "msi-wavelengths": {"metavar": "FILE|LIST", "help": "the same for the MSI"},
    "hsi-mask": {"metavar": "FILE", "help": "an image on any grid, nonzero where the HSI is to be left out"},
    "msi-mask": {"metavar": "FILE", "help": "the same for the MSI"},
    "no-product-masks": {
        "action": "store_false",
        "dest": "product_masks",
        "help": "keep the pixels that a product marks as cloud, shadow, saturated or invalid",
    },
    "bounds": {
        "type": float,
        "nargs": 4,
        "metavar": ("LEFT", "BOTTOM", "RIGHT", "TOP"),
        "help": "fuse only this area, given in the output's CRS",
    },
    "bands": {"metavar": "LIST", "help": "write only these HSI bands, as in 1-40,60 or 2000-2400nm"},
    "msi-bands": {"metavar": "LIST", "help": "use only these MSI bands, as in 1-4, 400-900nm or B02,B8A"},
    "quality": {"metavar": "FILE.tif", "help": "also write each pixel's flags and displacement"},
    "uncertainty": {"action": "store_true", "help": "add each pixel's expected error to the quality file"},
    "dtype": {"choices": ("float32", "int16"), "help": "of the output; default: float32"},
    "scale": {"type": float, "metavar": "STEP", "help": "of int16 values; default: a power of ten that fits"},
    "cog": {"action": "store_true", "help": "write a cloud-optimized GeoTIFF: compressed, with overviews"},
    "compress": {"action": "store_true", "help": "compress a .tif, .nc or .zarr output, without loss"},
    "report": {
        "metavar": "FILE.html",
        "help": "also write a page that shows the inputs, the result and the fit",
    },
    "threads": {"type": int, "metavar": "N", "help": "default: the job's share of the machine"},
    "max-memory": {
        "metavar": "SIZE",
        "help": "for all processes together, as in 2GB; default: 60%% of the job's",
    },
    "workers": {"type": int, "metavar": "N", "help": "start a Dask cluster on this machine"},
    "scheduler": {"metavar": "ADDRESS", "help": "join a Dask cluster"},
    "overwrite": {"action": "store_true", "help": "replace outputs that exist"},
    "quiet": {"action": "store_true", "help": "print only warnings and errors"},
}

SENSORS = ("psf", "srf", "offset", "boundary", "no-corrections")
AXES = ("hsi-axes", "msi-axes")
READING = (
    *AXES, "hsi-nodata", "msi-nodata", "hsi-wavelengths", "msi-wavelengths", "hsi-mask", "msi-mask", "no-product-masks",
    "msi-bands",
)  # fmt: skip
SUBSET = ("bounds", "bands")
RESOURCES = ("threads", "max-memory", "workers", "scheduler")


def add_flags(parser: argparse.ArgumentParser, *names: str) -> None:
    for name in names:
        parser.add_argument(f"--{name}", **_FLAGS[name])


def add_pair(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hsi", metavar="HSI", help="the hyperspectral image; FILE:NAME picks an array in a file")
    parser.add_argument("msi", metavar="MSI", nargs="+", help="the finer image, or one file for each of its bands")


def options_of(arguments: argparse.Namespace) -> Any:
    from gtfhsr.pipeline.options import Options

    values = {field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)}
    return Options(**{name: value for name, value in values.items() if value is not None})  # type: ignore[arg-type]
