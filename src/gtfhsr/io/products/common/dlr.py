"""The layout that DLR gives both EnMAP and DESIS: one image, with an XML file that describes its bands."""

import re
from xml.etree.ElementTree import Element

from gtfhsr.errors import InputError
from gtfhsr.io.products.common.files import File, NotAsDeliveredError
from gtfhsr.io.products.common.images import ENVI_SUFFIX, GDAL_SUFFIX, decoded, open_image, without_fill
from gtfhsr.io.products.common.metadata import number, number_in, read_xml
from gtfhsr.io.products.common.product import unusable_level
from gtfhsr.io.raster import Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands

NODATA = -32768
_SUFFIX = f"(?:_COG)?(?:{GDAL_SUFFIX}|{ENVI_SUFFIX})"
_METADATA = r"-METADATA\.XML"


def find_metadata(file: File, mission: str) -> File | None:
    """The XML file, or else an image that has lost it."""
    named = file.match(rf"(.+)(?:{_METADATA}|-SPECTRAL_IMAGE(?:_VNIR|_SWIR)?(?:{_SUFFIX}|(?:{ENVI_SUFFIX})?\.HDR))")
    if not named:
        return None
    metadata = next(iter(file.beside(re.escape(named[1]) + _METADATA)), None)
    by_name = re.search("enmap|desis", named[1].lower())
    stated = by_name or (metadata and re.search("enmap|desis", metadata.first_bytes(8192).decode("latin-1").lower()))
    return metadata or file if stated and stated[0] == mission.lower() else None


def read_metadata(metadata: File, mission: str) -> tuple[Element, str]:
    """The tree, and the product's name with its level."""
    in_name = re.search(r"L(0|1B|1C|2A)(?![A-Z0-9])", metadata.name.upper())
    level = in_name[0] if in_name else ""
    if level in ("", "L1C", "L2A"):
        if not metadata.match(f".*{_METADATA}"):
            raise NotAsDeliveredError(
                f"{metadata.label} has no METADATA.XML beside it, which holds {mission}'s scale and wavelengths."
            )
        root = read_xml(metadata)
        level = level or (root.findtext("base/level") or "L2A").strip().upper()
        if level in ("L1C", "L2A"):
            return root, f"{mission} {level}"
    raise unusable_level(metadata, f"{mission} {level}", "is a raw swath without a map grid", "Order L2A")


def layer(metadata: File, kind: str) -> File | None:
    stem = metadata.name.rpartition("-")[0]
    return next(iter(metadata.beside(f"{re.escape(stem)}-{kind}{_SUFFIX}")), None)


def read_cube(metadata: File, named: File | None, root: Element, band_tag: str, width_tag: str) -> Raster:
    entries = root.findall(f".//bandcharacterisation/{band_tag.lower()}")  # the tag occurs elsewhere too
    image = named if named and named.match(f".*{_SUFFIX}") else layer(metadata, "SPECTRAL_IMAGE")
    if image is None:
        raise InputError(f"{metadata.label} has no SPECTRAL_IMAGE beside it. Download or unpack the product again.")
    if not entries:
        raise InputError(f"{metadata.label} describes no bands under bandCharacterisation. Download it again.")

    numbers = [(entry.get("number") or entry.findtext("bandnumber") or "").strip() for entry in entries]
    if all(map(str.isdecimal, numbers)):
        entries = [entry for _, entry in sorted(zip(map(int, numbers), entries), key=lambda pair: pair[0])]
    centres, widths, gains, offsets = (
        tuple(number_in(metadata, entry, tag) for entry in entries)
        for tag in ("wavelengthCenterOfBand", width_tag, "GainOfBand", "OffsetOfBand")
    )
    bands = describe_bands(metadata.label, len(entries), centres, "nm", widths)
    background = number(metadata, "backgroundValue", root.findtext(".//backgroundvalue") or 0)
    cube = decoded(open_image(image), bands, Encoding(gains, offsets, (NODATA, background or NODATA)))

    # Some processors fill the background with a stored 0, which in a single band is a measurement.
    return without_fill(cube, offsets)
