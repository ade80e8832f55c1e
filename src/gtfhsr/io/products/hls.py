"""Harmonized Landsat and Sentinel-2, version 2: S30 and L30."""

import re
from dataclasses import replace
from functools import partial

from gtfhsr.io.products import sentinel2
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.images import decoded, open_image
from gtfhsr.io.products.common.masks import by_class, open_layers
from gtfhsr.io.products.common.product import Part, Product, stated_bands
from gtfhsr.io.raster import CLOUD, INVALID, SHADOW, Bands, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.ops.sensors.catalogue import SENSORS

SCALE, NODATA, FMASK_FILL = 1e-4, -9999, 255
_SCENE = r"(HLS\.([SL]30)\.T\w{5}\.\d{7}(?:T\d{6})?\.v2\.\d)"
_OLI = [replace(band, name=f"B0{band.name[1:]}") for band in SENSORS["landsat8"].bands if band.name != "B8"]
_BANDS = {"S30": sentinel2.BANDS, "L30": _OLI}  # the L30's B10 and B11 are thermal
_DEFAULT = {"S30": sentinel2.DEFAULT_BANDS, "L30": tuple(band.name for band in _OLI[:7])}
_FMASK = {
    CLOUD: [value for value in range(FMASK_FILL) if value & 0b111],  # cirrus, cloud, and next to cloud or shadow
    SHADOW: [value for value in range(FMASK_FILL) if value & 0b1000],
    INVALID: [FMASK_FILL],
}


def main_file(file: File) -> File | None:
    """The scene's first band, as its metadata files are often not downloaded."""
    named = file.match(rf"{_SCENE}(?:\.(B\w\w)\.tiff?|\.cmr\.xml|(?:_stac)?\.json)")
    files = _band_files(file, named) if named else {}
    return next(iter(files.values()), None) if named and (not named[3] or named[3].upper() in files) else None


def _band_files(file: File, scene: re.Match[str]) -> dict[str, File]:
    names = "|".join(band.name for band in _BANDS[scene[2].upper()])
    return {band.path.stem[-3:].upper(): band for band in file.beside(rf"{re.escape(scene[1])}\.({names})\.tiff?")}


def open_product(first: File, named: File | None) -> Product:
    scene = first.match(f"{_SCENE}.*")
    assert scene
    alone = named if named and named.match(r".*\.tiff?") else None
    kind, files = scene[2].upper(), {alone.path.stem[-3:].upper(): alone} if alone else _band_files(first, scene)

    parts = []
    for band in (band for band in _BANDS[kind] if band.name in files):
        bands, default = stated_bands([band]), bool(alone) or band.name in _DEFAULT[kind]
        parts.append(Part(bands, 1, partial(_open_band, files[band.name], bands), default, band.words.split()))
    layers = open_layers(*first.beside(rf"{re.escape(scene[1])}\.Fmask\.tiff?"))
    masks = [by_class(layer, _FMASK) for layer in layers]
    return Product(f"HLS {kind}", parts, masks)


def _open_band(file: File, bands: Bands) -> Raster:
    return decoded(open_image(file), bands, Encoding((SCALE,), nodata=(NODATA,)))
