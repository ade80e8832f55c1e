"""PlanetScope's orthorectified analytic scenes, and the composites of an order."""

import re
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.products.common.files import File, NotAsDeliveredError
from gtfhsr.io.products.common.images import decoded, open_image
from gtfhsr.io.products.common.masks import Mask, by_bits, by_plane, open_layers, with_masks
from gtfhsr.io.products.common.metadata import number_in, positive, read_xml
from gtfhsr.io.products.common.product import Part, Product, stated_bands, unusable_level
from gtfhsr.io.raster import CLOUD, INVALID, SHADOW
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.ops.sensors.catalogue import SENSORS, SensorBand

NODATA, REFLECTANCE_SCALE, RADIANCE_SCALE = 0, 1e-4, 0.01
_ANALYTIC = r"_AnalyticMS(?:_(?:SR|8b|harmonized|clip|toar|file_format|reproject))*\.tiff?"
_NAMES = ("coastal_blue", "blue", "green_i", "green", "yellow", "red", "rededge", "nir")
_SUPERDOVE = [replace(band, name=name) for band, name in zip(SENSORS["planetscope"].bands, _NAMES)]
_DOVE_CLASSIC = [
    SensorBand("blue", 455, 515),
    SensorBand("green", 500, 590),
    SensorBand("red", 590, 670),
    SensorBand("nir", 780, 860),
]
# The first Doves' colour filters leak widely. These edges hold nine tenths of each of Planet's measured curves.
_DOVE_CLASSIC_REACH = ((440.0, 680.0), (445.0, 685.0), (560.0, 690.0), (755.0, 880.0))
_COMPOSITE = r"(.*composite)(?:_file_format)?"
# Each band's bit in the unusable data mask, for values that are missing or suspect.
_SUSPECT_BITS = {"blue": 2, "green": 3, "red": 4, "rededge": 5, "nir": 6, "coastal_blue": 7, "green_i": 7, "yellow": 7}


def main_file(file: File) -> File | None:
    """The scene's image: its surface reflectance if that is there, and with the most bands."""
    if composite := file.match(rf"{_COMPOSITE}(?:\.tiff?|_metadata\.json)"):
        stem = re.escape(composite[1])  # any program may write a composite.tif, so Planet's own files must be there
        is_planets = file.beside(rf"{stem}_udm2\w*\.tiff?") or any(
            "PSScene" in other.text() for other in file.beside(rf"{stem}_metadata\.json") if other.size
        )
        return next(iter(file.beside(rf"{stem}(_file_format)?\.tiff?")), None) if is_planets else None
    named = file.match(rf"(.+_[13]B){_ANALYTIC}") or file.match(r"(.+?)(?:_[13]B\w*)?_metadata\w*\.(?:xml|json)")
    images = file.beside(f"{re.escape(named[1])}(?:_[13]B)?{_ANALYTIC}") if named else []
    return max(images, key=lambda image: [bool(image.match(f".*_{mark}.*")) for mark in ("SR", "8b")], default=None)


def open_product(file: File, named: File | None) -> Product:
    file = named if named and named.match(f".*{_ANALYTIC}") else file
    composite = file.match(rf"{_COMPOSITE}\.tiff?")
    scene, _, variant = (composite[1], "", _bundle(file)) if composite else file.name.lower().rpartition("_analyticms")
    if scene.endswith("_1b"):
        raise unusable_level(
            file,
            "PlanetScope Basic (1B)",
            "is located by RPCs only",
            "Order the Ortho scene (3B)",
        )
    image = open_image(file)
    count = image.shape[0]
    if count not in (4, 8):
        raise NotAsDeliveredError(f"{file.label} has {count} band(s), where PlanetScope has 4 or 8.")

    prefix = re.escape(scene.removesuffix("_3b")) + r"(?:_3B\w*)?"
    metadata = file.beside(rf"{prefix}_metadata\w*\.xml")
    metadata = sorted(metadata, key=lambda xml: bool(xml.match(".*_8b.*")) != (count == 8))[:1]
    root = read_xml(metadata[0]) if metadata else Element("none")
    sensor_bands = _sensor_bands(scene, root, count, _order_text(file) if composite else "")
    bands = stated_bands(sensor_bands)
    bands = replace(bands, edges=_DOVE_CLASSIC_REACH) if sensor_bands is _DOVE_CLASSIC else bands

    entries = root.findall(".//bandspecificmetadata")
    if "_sr" in variant or "_toar" in variant:
        name, scales = "surface reflectance" if "_sr" in variant else "TOA reflectance", [REFLECTANCE_SCALE]
    elif composite and not variant:
        warn(f"{file.label} does not say whether it holds reflectance or radiance. It is read without its scale.")
        name, scales = "composite", [1.0]
    elif root.find(".//reflectancecoefficient") is None:
        stated = root.findtext(".//radiometricscalefactor", RADIANCE_SCALE)
        name, scales = "radiance", [positive(file, "its radiometricScaleFactor", stated)]
    elif len(entries) != count:
        raise NotAsDeliveredError(f"{file.label} has {count} bands, but {metadata[0].name} describes {len(entries)}.")
    else:
        entries.sort(key=lambda entry: float(entry.findtext("bandnumber") or 0))
        name, scales = "TOA reflectance", [number_in(metadata[0], e, "reflectanceCoefficient") for e in entries]
    cube = decoded(image, bands, Encoding(tuple(scales), nodata=(NODATA,)))

    unusable = partial(_unusable, np.array([1 << _SUSPECT_BITS[band.name] for band in sensor_bands], np.uint8))
    if udm2 := file.beside(rf"{prefix}_udm2\w*\.tiff?"):
        layers = open_layers(min(udm2, key=lambda mask: bool(mask.match(".*_clip.*")) != ("_clip" in variant)))
        masks = [by_plane(layer, {SHADOW: [2], CLOUD: [5]}) for layer in layers]
        layers = [replace(layer, resident_bytes=0, cache_bytes=0) for layer in layers if layer.shape[0] == 8]
    else:
        layers = open_layers(*file.beside(rf"{prefix}_udm\w*\.tiff?")[:1])
        masks = [by_bits(layer, {CLOUD: 0b10}) for layer in layers]
    cube = with_masks(cube, [Mask(layer, unusable, (INVALID,)) for layer in layers])
    return Product(f"PlanetScope {name}", [Part.of(cube)], masks, metadata)


def _unusable(band_bits: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Read the unusable data mask, which is the last plane of a UDM2. Bit 0 is for ground that was not imaged."""
    flags = planes[..., -1:].astype(np.uint8) & ~np.uint8(0b10)
    return ((flags & (band_bits | 1) if flags.any() else flags) != 0) * np.uint8(INVALID)


def _order_text(composite: File) -> str:
    """Gather what an order says of a composite: its folder's name, its metadata and its manifest."""
    files = [
        *composite.beside(r".*composite(_metadata)?\.json|manifest\.json"),
        *composite.beside(r"manifest\.json", 1),
    ]
    return " ".join([composite.path.parent.name, *(file.text() for file in files if file.size)]).lower()


def _bundle(composite: File) -> str:
    """Tell from the name of the ordered bundle what a composite holds, as a scene's name would. "" if nothing tells."""
    text = _order_text(composite)
    if "toar" in text or re.search(r"analytic\w*_sr", text):
        return "_toar" if "toar" in text else "_sr"
    return "_radiance" if re.search(r"analytic(_[48]b)?_udm2", text) else ""


def _sensor_bands(scene: str, root: Element, count: int, order: str) -> list[SensorBand]:
    """The first Doves, PS2, have wider bands than all later ones, and no hundredths of a second in their names."""
    if count == 8:
        return _SUPERDOVE
    stated = re.search(r'"instrument":\s*"([^"]*)', order)
    instrument = (stated[1] if stated else root.findtext(".//instrument/shortname") or "").strip().upper()
    classic = instrument == "PS2" if instrument else re.match(r"\d{8}_\d{6}_(\d_)?(0[c-f]|1[01])\w\w_3b", scene)
    return _DOVE_CLASSIC if classic else _SUPERDOVE[1::2]
