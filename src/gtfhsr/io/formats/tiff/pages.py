"""TIFFs with one page for each band, as tifffile, ImageJ and MATLAB write them. GDAL opens only the first."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import describe_shape

_PAGE = re.compile(r"Page (\d+) \((\d+)P x (\d+)L x (\d+)B\)")


def pages_as_bands(name: str, dataset: Any) -> str | None:
    """The text of a VRT that has the pages as its bands. None if the first page is the image."""
    described = (_PAGE.match(text) for text in dataset.tags(ns="SUBDATASETS").values())
    pages = {int(page[1]): tuple(map(int, page.groups()[1:])) for page in described if page}
    alike = sorted(page for page, size in pages.items() if size == (dataset.width, dataset.height, dataset.count))
    _check_description(name, dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", ""), max(len(pages), 1), dataset.count)
    if len(pages) < 2:
        return None
    if len(alike) < 2 or dataset.count > 1:
        warn(f"{name} has {len(pages)} pages that are not the bands of one image. Only the first is read.")
        return None
    if len(alike) < len(pages):
        warn(f"{name}: {len(pages) - len(alike)} of its pages have another size than the first, and are left out.")

    exact = "Float64" if dataset.dtypes[0] in ("float64", "int32", "uint32") else "Float32"  # pages may differ in type
    root = ElementTree.Element("VRTDataset", rasterXSize=str(dataset.width), rasterYSize=str(dataset.height))
    for number, page in enumerate(alike, 1):
        band = ElementTree.SubElement(root, "VRTRasterBand", dataType=exact, band=str(number))
        source = ElementTree.SubElement(band, "SimpleSource")
        ElementTree.SubElement(source, "SourceFilename", shared="0").text = f"GTIFF_DIR:{page}:{dataset.name}"
        ElementTree.SubElement(source, "SourceBand").text = "1"
    return ElementTree.tostring(root, encoding="unicode")


def pages_may_be_rows(dataset: Any, pages: int) -> bool:
    """tifffile stores any array with a page for each step along its first axis, also one with its bands last."""
    description = dataset.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
    bare_array = description.startswith('{"shape"') and '"axes"' not in description
    return bare_array and abs(math.log(pages / dataset.height)) < abs(math.log(dataset.width / dataset.height))


def _check_description(name: str, description: str, pages: int, samples: int) -> None:
    """ImageJ, OME and tifffile say there what the pages stand for."""
    lengths = re.findall(r"(?m)^(?:channels|slices|frames)=(\d+)$", description)
    lengths += re.findall(r'\bSize[CZT]="(\d+)"', description)[:3]
    if shape := re.match(r'\{"shape": \[([\d, ]+)\]', description):
        lengths = [length for length in re.findall(r"\d+", shape[1]) if int(length) > 1][:-2]
    stacked = [int(length) for length in lengths if int(length) > 1]
    if len(stacked) > 1 and samples == 1:
        raise InputError(
            f"{name} stacks its pages along several axes ({describe_shape(stacked)}), such as dates and bands. "
            "Save one date or layer."
        )
    if pages == samples == 1 and stacked:
        raise InputError(
            f"{name} describes {stacked[0]} images, but only the first has a page. Save it again with a page for each."
        )
