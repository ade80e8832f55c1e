"""PlanetScope's orthorectified analytic scenes."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element

from gtfhsr.io.products.common.files import File
from gtfhsr.io.products.common.images import decoded, open_image
from gtfhsr.io.products.common.masks import by_bits, by_plane
from gtfhsr.io.products.common.metadata import number_in, positive, read_xml
from gtfhsr.io.products.common.product import NotAsDeliveredError, Part, Product, stated_bands, unusable_level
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


def main_file(file: File) -> File | None:
    """The scene's image: its surface reflectance if that is there, and with the most bands."""
    named = file.match(rf"(.+_[13]B){_ANALYTIC}") or file.match(r"(.+?)(?:_[13]B\w*)?_metadata\w*\.(?:xml|json)")
    images = file.beside(f"{re.escape(named[1])}(?:_[13]B)?{_ANALYTIC}") if named else []
    return max(images, key=lambda image: [bool(image.match(f".*_{mark}.*")) for mark in ("SR", "8b")], default=None)


def open_product(file: File, named: File | None) -> Product:
    file = named if named and named.match(f".*{_ANALYTIC}") else file
    scene, _, variant = file.name.lower().rpartition("_analyticms")
    if scene.endswith("_1b"):
        raise unusable_level(file, "PlanetScope Basic (1B)", "is located by RPCs only", "Order the Ortho scene (3B)")
    image = open_image(file)
    count = image.shape[0]
    if count not in (4, 8):
        raise NotAsDeliveredError(f"{file.label} has {count} band(s), where PlanetScope has 4 or 8.")

    prefix = re.escape(scene.removesuffix("_3b")) + r"(?:_3B\w*)?"
    metadata = file.beside(rf"{prefix}_metadata\w*\.xml")
    metadata = sorted(metadata, key=lambda xml: bool(xml.match(".*_8b.*")) != (count == 8))[:1]
    root = read_xml(metadata[0]) if metadata else Element("none")
    bands = stated_bands(_sensor_bands(scene, root, count))

    entries = root.findall(".//bandspecificmetadata")
    if "_sr" in variant or "_toar" in variant:
        name, scales = "surface reflectance" if "_sr" in variant else "TOA reflectance", [REFLECTANCE_SCALE]
    elif root.find(".//reflectancecoefficient") is None:
        stated = root.findtext(".//radiometricscalefactor", RADIANCE_SCALE)
        name, scales = "radiance", [positive(file, "its radiometricScaleFactor", stated)]
    elif len(entries) != count:
        raise NotAsDeliveredError(f"{file.label} has {count} bands, but {metadata[0].name} describes {len(entries)}.")
    else:
        entries.sort(key=lambda entry: float(entry.findtext("bandnumber") or 0))
        name, scales = "TOA reflectance", [number_in(metadata[0], e, "reflectanceCoefficient") for e in entries]
    cube = decoded(image, bands, Encoding(tuple(scales), nodata=(NODATA,)))

    if udm2 := file.beside(rf"{prefix}_udm2\w*\.tiff?"):
        layer = min(udm2, key=lambda mask: bool(mask.match(".*_clip.*")) != ("_clip" in variant))
        masks = [by_plane(open_image(layer), {SHADOW: [2], CLOUD: [5]})]
    else:
        older = file.beside(rf"{prefix}_udm\w*\.tiff?")[:1]
        masks = [by_bits(open_image(layer), {INVALID: 0b1, CLOUD: 0b10}) for layer in older]
    return Product(f"PlanetScope {name}", [Part.of(cube)], masks, metadata)


def _sensor_bands(scene: str, root: Element, count: int) -> list[SensorBand]:
    """The first Doves, PS2, have wider bands than all later ones, and no hundredths of a second in their names."""
    if count == 8:
        return _SUPERDOVE
    instrument = (root.findtext(".//instrument/shortname") or "").strip().upper()
    classic = instrument == "PS2" if instrument else re.match(r"\d{8}_\d{6}_(\d_)?(0[c-f]|1[01])\w\w_3b", scene)
    return _DOVE_CLASSIC if classic else _SUPERDOVE[1::2]
