"""EnMAP L2A and L1C."""

import re
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.products.common import dlr
from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.masks import Mask, by_class, by_plane, open_layers, with_masks
from gtfhsr.io.products.common.product import Part, Product
from gtfhsr.io.raster import CLOUD, INVALID, SATURATED, SHADOW, Bands
from gtfhsr.io.storage.stored import StoredImage

OVERLAP_NM = (900, 1000)  # where both detectors have bands
_BLANK_MEAN = -1e6  # in the statistics of a band that holds only nodata
_BACKGROUND = 3  # of the classes
_DEFECTIVE = 1  # of the pixel mask
_ONE_BIT = {"CLOUD": CLOUD, "CIRRUS": CLOUD, "CLOUDSHADOW": SHADOW}
_SATURATED_VNIR, _SATURATED_SWIR = 1 << 5, 1 << 4  # of the test flags


def main_file(file: File) -> File | None:
    return dlr.find_metadata(file, "EnMAP")


def open_product(metadata: File, named: File | None) -> Product:
    root, name = dlr.read_metadata(metadata, "EnMAP")
    cube = dlr.read_cube(metadata, named, root, "bandID", "FWHMOfBand")
    detectors = _detectors(root, cube.bands)
    cube = replace(cube, bands=replace(cube.bands, detectors=detectors, good=_good(root, cube.shape[2])))

    def layers(kind: str) -> list[StoredImage]:
        return open_layers(dlr.layer(metadata, f"QL_{kind}"))

    masks = [by_plane(layer, {bit: [0]}) for kind, bit in _ONE_BIT.items() for layer in layers(f"QUALITY_{kind}")]
    masks += [by_class(layer, {INVALID: [_BACKGROUND]}) for layer in layers("QUALITY_CLASSES")]
    fields = np.choose(detectors, [_SATURATED_VNIR, _SATURATED_SWIR]) if detectors else None
    masks += [Mask(layer, partial(_saturated, fields), (SATURATED,)) for layer in layers("QUALITY_TESTFLAGS")]
    for layer in layers("PIXELMASK"):  # a plane for each band
        if (count := layer.shape_as(layer.axes or "")[2]) == cube.shape[2]:
            masks.append(by_class(layer, {INVALID: [_DEFECTIVE]}))
        else:
            warn(f"{layer.name} has {count} band(s) for an image of {cube.shape[2]}, and is not applied.")
    return Product(name, [Part.of(with_masks(cube, masks))], metadata=[metadata])


def _good(root: Element, count: int) -> tuple[bool, ...] | None:
    """The processor blanks the bands of deep water absorption, and marks them so in its statistics."""
    good = []
    for entry in root.findall(".//bandstatistics/bandid"):
        try:
            good.append(float(entry.findtext("mean") or 0) != _BLANK_MEAN)
        except ValueError:
            good.append(True)
    return tuple(good) if len(good) == count and any(good) and not all(good) else None


def _saturated(fields: np.ndarray | None, flags: np.ndarray) -> np.ndarray:
    """The flags tell the detector, not the band."""
    flags = flags.astype(np.uint8) & (_SATURATED_VNIR | _SATURATED_SWIR)
    if fields is not None and flags.any():
        flags = flags & fields.astype(np.uint8)
    return (flags != 0) * np.uint8(SATURATED)


def _detectors(root: Element, bands: Bands) -> tuple[int, ...] | None:
    """0 for VNIR and 1 for SWIR. The bands come detector by detector, or sorted by wavelength."""
    centres = np.array(bands.wavelengths or ())
    steps_back = np.flatnonzero(np.diff(centres) < 0)
    if len(steps_back) == 1:
        return tuple(int(index > steps_back[0]) for index in range(len(centres)))

    vnir, swir = (
        set(map(int, re.findall(r"\d{1,9}", root.findtext(f".//{side}productquality/expectedchannelslist") or "")))
        for side in ("vnir", "swir")
    )
    if vnir and swir and sorted([*vnir, *swir]) == list(range(1, len(centres) + 1)):
        return tuple(int(number in swir) for number in range(1, len(centres) + 1))

    # Within the overlap, the SWIR's bands are the wider.
    count = (root.findtext(".//numberofvnirbands") or "").strip()
    if not (count.isdecimal() and 0 < int(count) < len(centres) and bands.fwhm):
        return None
    zones = np.digitize(centres, OVERLAP_NM)
    order = np.lexsort((centres, np.where(zones == 1, bands.fwhm, 0), zones))
    return tuple(int(rank >= int(count)) for rank in np.argsort(order))
