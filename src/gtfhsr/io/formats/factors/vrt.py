"""The two VRTs, in the elements that GDAL 3.6 knows.

Each band of NAME.linear.vrt is the sum of the planes of NAME.scores.tif, each times a number. NAME.vrt has the
metadata, and passes each of those bands through a look-up table, which is the floor at zero.
"""

import os
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from gtfhsr.io.formats.factors.blocks import floored
from gtfhsr.io.formats.geotiff import gdal_bands
from gtfhsr.io.formats.output.deflate import top_level
from gtfhsr.io.formats.output.sidecar import location_elements
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import Layout

VERSION = 1
_FAR = 1e38  # the ends of a table. GDAL repeats the last value beyond them
_KNOTS = 2 - 1.25 ** np.arange(32, -1, -1)  # in knees. Straight lines between these miss the floor by under 1.3 %
_NEXT_TO_ZERO = 1e-9  # knees
_SOURCE_PARTS = {"SourceFilename", "SourceBand", "SourceProperties", "NODATA"}


class Factors(NamedTuple):
    """What the two VRTs say."""

    scores: Path
    basis: np.ndarray  # (planes, bands)
    uses: np.ndarray  # (planes, bands): a band has no data where a plane that it uses has none
    tables: list[np.ndarray | None]  # of each band: (2, knots), from and to


def output_files(path: Path) -> tuple[Path, Path, Path]:
    return path.with_suffix(".scores.tif"), path.with_suffix(".linear.vrt"), path


def write_vrts(
    path: Path, layout: Layout, scores: Layout, basis: np.ndarray, marks: np.ndarray, knees: np.ndarray
) -> None:
    """`basis` is (components, bands), and `marks` (gap planes, bands) says which bands each of those planes is for."""
    scores_file, linear_file, _ = output_files(path)
    linear, cube = _dataset(layout), _dataset(layout)
    _add_tags(cube, {"": layout.tags})
    if factors := [str(2 << level) for level in range(top_level(scores))]:
        SubElement(cube, "OverviewList", resampling="nearest").text = " ".join(factors)

    for index, (description, domains) in enumerate(gdal_bands(layout)):
        band = _band(linear, index, subClass="VRTDerivedRasterBand")
        SubElement(band, "PixelFunctionType").text = "sum"
        SubElement(band, "PixelFunctionArguments", propagateNoData="true")
        weights = [*enumerate(basis[:, index]), *((len(basis) + n, 0.0) for n in np.flatnonzero(marks[:, index]))]
        for plane, weight in weights:
            SubElement(_source(band, scores_file, plane, scores.nodata), "ScaleRatio").text = f"{weight:.9g}"

        band = _band(cube, index)
        SubElement(band, "Description").text = description
        _add_tags(band, domains)
        source = _source(band, linear_file, index, np.nan)
        if not np.isnan(knees[index]):
            SubElement(source, "LUT").text = ",".join(f"{x:.9g}:{y:.9g}" for x, y in _floor_table(knees[index]).T)

    for root, file in (linear, linear_file), (cube, path):
        ElementTree.indent(root, "")
        file.write_bytes(ElementTree.tostring(root, "unicode").encode("utf-8", "surrogateescape"))
        flush_to_disk(file)


def _dataset(layout: Layout) -> Element:
    grid, root = layout.grid, Element("VRTDataset", rasterXSize=str(layout.shape[1]), rasterYSize=str(layout.shape[0]))
    if grid.crs and not layout.is_curved:
        SubElement(root, "SRS").text = grid.crs
    if grid.transform:
        a, b, c, d, e, f = map(float, grid.transform)
        SubElement(root, "GeoTransform").text = ", ".join(map(str, (c, a, b, f, d, e)))
    root.extend(part for part in location_elements(layout) if not (grid.transform and part.tag == "GCPList"))
    return root


def _band(dataset: Element, index: int, **attributes: str) -> Element:
    band = SubElement(dataset, "VRTRasterBand", attributes, dataType="Float32", band=str(index + 1))
    SubElement(band, "NoDataValue").text = "nan"
    return band


def _source(band: Element, file: Path, index: int, nodata: float) -> Element:
    source = SubElement(band, "ComplexSource")
    # With a colon in it, a bare name could pass for a driver's connection string.
    SubElement(source, "SourceFilename", relativeToVRT="1").text = "./" * (":" in file.name) + file.name
    SubElement(source, "SourceBand").text = str(index + 1)
    SubElement(source, "NODATA").text = str(nodata)
    return source


def _add_tags(parent: Element, domains: dict[str, dict[str, str]]) -> None:
    for domain, tags in domains.items():
        if tags:
            listed = SubElement(parent, "Metadata", {"domain": domain} if domain else {})
            for key, text in tags.items():
                SubElement(listed, "MDI", key=key).text = "".join(c if c.isprintable() else " " for c in text)


def _floor_table(knee: float) -> np.ndarray:
    """Sample the floor (2, knots). Above the knee the table is a straight line, which changes nothing."""
    below = knee * np.sort([*_KNOTS, -_NEXT_TO_ZERO, 0, _NEXT_TO_ZERO]) if knee else np.zeros(1)
    return np.array([[*below, _FAR], [*floored(below, np.array(knee)), _FAR]])


def read_factors(path: Path) -> Factors | None:
    """Read a cube's factors. None for any other VRT, or one that was edited to mean more: GDAL reads those."""
    try:
        cube = _parse(path)
        if cube.findtext("Metadata/MDI[@key='gtfhsr_factors']") != str(VERSION):
            return None
        sources = [_sources(band, None, "LUT") for band in cube.findall("VRTRasterBand")]
        (linear_file,) = {_file(path, source) for (source,) in sources}
        linear = _parse(linear_file)
        bands = linear.findall("VRTRasterBand")
        terms = [_sources(bands[_index(source)], "sum", "ScaleRatio") for (source,) in sources]
        (scores,) = {
            _file(linear_file, term)
            for term in {term.findtext("SourceFilename"): term for band in terms for term in band}.values()
        }

        basis = np.zeros((1 + max(_index(term) for band in terms for term in band), len(terms)))
        uses = np.zeros(basis.shape, bool)
        for number, band in enumerate(terms):
            for term in band:
                basis[_index(term), number] += float(term.findtext("ScaleRatio", "1"))
                uses[_index(term), number] = True
        texts = [source.findtext("LUT") for (source,) in sources]
        tables = [np.array([pair.split(":") for pair in text.split(",")], float).T if text else None for text in texts]
    except (ValueError, IndexError, ElementTree.ParseError):
        return None
    return Factors(scores, basis, uses, tables) if linear.attrib == cube.attrib else None


def _parse(path: Path) -> Element:
    return ElementTree.fromstring(path.read_bytes().decode("latin-1"))  # names need not be UTF-8


def _sources(band: Element, function: str | None, extra: str) -> list[Element]:
    sources = [child for child in band if child.tag.endswith("Source")]
    arguments = {name for child in band.findall("PixelFunctionArguments") for name in child.attrib}
    is_plain = all(
        source.tag == "ComplexSource" and {part.tag for part in source} <= _SOURCE_PARTS | {extra} for source in sources
    )
    if (
        not is_plain
        or band.findtext("PixelFunctionType") != function
        or arguments - {"propagateNoData"}
        or band.get("dataType") != "Float32"
    ):
        raise ValueError("The band is none that gtfhsr wrote.")
    return sources


def _file(referrer: Path, source: Element) -> Path:
    (name,) = source.findall("SourceFilename[@relativeToVRT='1']")
    return referrer.resolve().parent / os.fsdecode((name.text or "").encode("latin-1"))


def _index(source: Element) -> int:
    if (number := int(source.findtext("SourceBand", "1"))) < 1:
        raise ValueError("Bands count from 1.")
    return number - 1
