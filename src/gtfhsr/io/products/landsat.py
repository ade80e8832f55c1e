"""Landsat 4 to 9, Collection 2: surface reflectance from Level 2, top-of-atmosphere reflectance from Level 1."""

import json
import math
from functools import partial

from gtfhsr.errors import InputError
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.products.common.files import File, NotAsDeliveredError
from gtfhsr.io.products.common.images import decoded, open_image
from gtfhsr.io.products.common.masks import by_bits, open_layers, with_masks
from gtfhsr.io.products.common.metadata import number, positive, read_xml
from gtfhsr.io.products.common.product import Part, Product, stated_bands, unusable_level
from gtfhsr.io.raster import CLOUD, INVALID, SATURATED, SHADOW, Bands, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.ops.sensors.catalogue import SENSORS

NODATA = 0
_SCENE = r"(L([COTEM])0(\d)_(L[12])\w+?)"
_METADATA, _BAND = r"_MTL\.(?:txt|xml|json)", r"_(?:SR_)?(B\d)\.TIFF?"
_QA_BITS = {INVALID: 0b1, CLOUD: 0b1110, SHADOW: 0b10000}  # fill; dilated cloud, cirrus and cloud; shadow
_NOT_DEFAULT = ("B8", "B9")  # panchromatic, and cirrus

Groups = dict[str, dict[str, str]]


def main_file(file: File) -> File | None:
    named = file.match(f"{_SCENE}(?:{_METADATA}|{_BAND})")
    found = file.beside(named[1] + _METADATA) if named else []
    return min(found, key=lambda metadata: not metadata.match(r".*\.txt"), default=None)


def open_product(metadata: File, named: File | None) -> Product:
    parts_of_name = metadata.match(_SCENE + _METADATA)
    assert parts_of_name
    scene, instrument, satellite, level = (part.upper() for part in parts_of_name.groups())
    if scene[:-2].endswith("_01_"):
        raise NotAsDeliveredError(f"{metadata.label} is of Landsat Collection 1, not Collection 2.")
    if instrument == "M" or (instrument == "T" and int(satellite) >= 8):
        raise unusable_level(metadata, "Landsat MSS or TIRS", "is not read as a product", "Download TM, ETM+ or OLI")

    alone = named.match(f".*?{_BAND}") if named else None
    groups, sensor = _read_groups(metadata), SENSORS["landsat8" if int(satellite) >= 8 else "landsat7"]
    files = {file.path.stem[-2:].upper(): file for file in metadata.beside(scene + _BAND)}
    quality, saturation = (
        next(iter(open_layers(*metadata.beside(rf"{scene}_QA_{kind}\.TIFF?"))), None) for kind in ("PIXEL", "RADSAT")
    )

    parts = []
    for band in sensor.bands:
        if band.name in files and (not alone or band.name == alone[1].upper()):
            bands, encoding = stated_bands([band]), _encoding(metadata, groups, level, band.name[1:])
            opener = partial(_open_band, files[band.name], bands, encoding, saturation, int(band.name[1:]))
            parts.append(Part(bands, 1, opener, bool(alone) or band.name not in _NOT_DEFAULT, band.words.split()))
    if not parts and named and alone:
        raise NotAsDeliveredError(f"{named.label} is a thermal band, which has no reflectance.")
    if not parts:
        raise InputError(f"{metadata.label} has no band images beside it. Download or unpack the whole product.")

    contents = groups.get("product_contents", {})
    listed = [band.name for band in sensor.bands if f"file_name_band_{band.name[1:]}" in contents]
    missing = [] if alone else [name for name in listed if name not in (*files, *_NOT_DEFAULT)]
    masks = [by_bits(quality, _QA_BITS)] if quality else []
    return Product(f"Landsat {satellite} {level}", parts, masks, [metadata], missing)


def _read_groups(metadata: File) -> Groups:
    """The fields by group, since Level 2 repeats the keys of Level 1 with other values. Keys are in lower case."""
    if metadata.match(r".*\.xml"):
        return {group.tag: {field.tag: field.text or "" for field in group} for group in read_xml(metadata)}
    text = metadata.text().lower()
    if metadata.match(r".*\.json"):
        with wrap_read_errors(metadata.label):
            return {name: dict(group) for name, group in json.loads(text)["landsat_metadata_file"].items()}

    groups: Groups = {}
    fields: dict[str, str] = {}
    for key, _, value in (line.partition("=") for line in text.splitlines()):
        if key.strip() == "group":
            fields = groups.setdefault(value.strip(), {})
        else:
            fields[key.strip()] = value.strip().strip('"')
    return groups


def _encoding(metadata: File, groups: Groups, level: str, band: str) -> Encoding:
    group = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS" if level == "L2" else "LEVEL1_RADIOMETRIC_RESCALING"
    scale, offset = (
        number(metadata, f"{key} in {group}", groups.get(group.lower(), {}).get(key.lower()))
        for key in (f"REFLECTANCE_MULT_BAND_{band}", f"REFLECTANCE_ADD_BAND_{band}")
    )
    if level == "L1":  # its factors leave out the sun's height
        elevation = positive(metadata, "SUN_ELEVATION", groups.get("image_attributes", {}).get("sun_elevation"))
        scale, offset = (value / math.sin(math.radians(elevation)) for value in (scale, offset))
    return Encoding((scale,), (offset,), (NODATA,))


def _open_band(file: File, bands: Bands, encoding: Encoding, saturation: StoredImage | None, number: int) -> Raster:
    """QA_RADSAT has bit n - 1 for band n, and none for the panchromatic band 8."""
    masks = [by_bits(saturation, {SATURATED: 1 << (number - 1)})] if saturation and number != 8 else []
    return with_masks(decoded(open_image(file), bands, encoding), masks)
