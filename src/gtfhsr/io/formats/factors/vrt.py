"""The two VRTs, in the elements that GDAL 3.6 knows.

Each band of NAME.linear.vrt is the sum of the planes of NAME.scores.tif, each times a number. NAME.vrt has the
metadata, and passes each of those bands through a look-up table, which is the floor at zero.
"""

import os
import re
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gtfhsr.io.formats.geotiff import gdal_bands
from gtfhsr.io.formats.output.deflate import top_level
from gtfhsr.io.formats.output.sidecar import location_elements
from gtfhsr.io.storage.disk import flush_to_disk
from gtfhsr.io.storage.layout import Layout

VERSION = 1
_FAR = 1e38  # the ends of a table. GDAL repeats the last value beyond them
_KNOTS = 2 - 1.25 ** np.arange(32, -1, -1)  # in knees. Straight lines between these miss the floor by under 1.3 %
_NEXT_TO_ZERO = 1e-9  # knees
# From GDAL 3.12 on, the sum would skip a plane that has no data.
_SUM = '<PixelFunctionType>sum</PixelFunctionType><PixelFunctionArguments propagateNoData="true"/>'
_SOURCE_PARTS = {"SourceFilename", "SourceBand", "SourceProperties", "NODATA"}


class Factors(NamedTuple):
    """What the two VRTs say."""

    scores: Path
    basis: np.ndarray  # (planes, bands)
    uses: np.ndarray  # (planes, bands): a band has no data where a plane that it uses has none
    tables: list[np.ndarray | None]  # of each band: (2, knots), from and to


def output_files(path: Path) -> tuple[Path, Path, Path]:
    return path.with_suffix(".scores.tif"), path.with_suffix(".linear.vrt"), path


def floored(values: np.ndarray, knees: np.ndarray) -> np.ndarray:
    """Bend values below their band's knee to stay positive, as the fusion does. Exact zeros are fill, and stay."""
    if not (below := values < knees).any():
        return values
    below &= values != 0
    bent, knees = values.copy(), np.broadcast_to(knees, values.shape)[below]
    bent[below] = knees * knees / (2 * knees - values[below])
    return bent


def write_vrts(
    path: Path, layout: Layout, scores: Layout, basis: np.ndarray, marks: np.ndarray, knees: np.ndarray
) -> None:
    """`basis` is (components, bands), and `marks` (gap planes, bands) says which bands each of those planes is for."""
    scores_file, linear_file, _ = output_files(path)
    linear, cube, planes = [], [], [_source(scores_file, n) for n in range(scores.shape[2])]
    for index, (description, domains) in enumerate(gdal_bands(layout)):
        # One plane's nodata makes the sum NaN. To look for it in every plane would take GDAL a third longer.
        terms = [plane(f"<ScaleRatio>{w:.9g}</ScaleRatio>") for plane, w in zip(planes, basis[:, index].tolist())]
        for plane in 0, *len(basis) + np.flatnonzero(marks[:, index]):
            terms.append(planes[plane](f"<NODATA>{scores.nodata}</NODATA><ScaleRatio>0</ScaleRatio>"))
        linear.append(_band(index, ' subClass="VRTDerivedRasterBand"', _SUM, *terms))

        source = _source(linear_file, index)("<NODATA>nan</NODATA>" + _floor_table(knees[index]))
        cube.append(_band(index, "", f"<Description>{_text(description)}</Description>", *_metadata(domains), source))

    factors = " ".join(str(2 << level) for level in range(top_level(scores)))
    overviews = [f'<OverviewList resampling="nearest">{factors}</OverviewList>'] if factors else []
    _write(linear_file, layout, linear)
    _write(path, layout, [*_metadata({"": layout.tags}), *overviews, *cube])


def _write(path: Path, layout: Layout, content: list[str]) -> None:
    grid, lines = layout.grid, [f'<VRTDataset rasterXSize="{layout.shape[1]}" rasterYSize="{layout.shape[0]}">']
    if grid.crs and not layout.is_curved:
        lines.append(f"<SRS>{_text(grid.crs)}</SRS>")
    if grid.transform:
        a, b, c, d, e, f = map(float, grid.transform)
        lines.append(f"<GeoTransform>{c}, {a}, {b}, {f}, {d}, {e}</GeoTransform>")
    others = [part for part in location_elements(layout) if not (grid.transform and part.tag == "GCPList")]
    lines += [ElementTree.tostring(part, "unicode") for part in others]
    path.write_bytes("\n".join([*lines, *content, "</VRTDataset>\n"]).encode("utf-8", "surrogateescape"))
    flush_to_disk(path)


def _band(index: int, attributes: str, *content: str) -> str:
    start = f'<VRTRasterBand dataType="Float32" band="{index + 1}"{attributes}>'
    return "\n  ".join([start, "<NoDataValue>nan</NoDataValue>", *content]) + "\n</VRTRasterBand>"


def _source(file: Path, index: int) -> Callable[[str], str]:
    """Make the function that gives a band's source element, with more in it."""
    # A bare name with a colon could pass for a driver's.
    name = "./" * (":" in file.name) + escape(file.name, quote=False)
    start = f'<SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>{index + 1}</SourceBand>'
    return lambda more: f"<ComplexSource>{start}{more}</ComplexSource>"


def _metadata(domains: dict[str, dict[str, str]]) -> Iterator[str]:
    for domain, tags in domains.items():
        if items := "".join(f'<MDI key="{_text(key)}">{_text(text)}</MDI>' for key, text in tags.items()):
            yield f'<Metadata domain="{domain}">{items}</Metadata>'


def _text(text: str) -> str:
    return escape(re.sub(r"[\x00-\x1f]", " ", text), quote=False).replace('"', "&quot;")


def _floor_table(knee: float) -> str:
    """Sample the floor. Above the knee the table is a straight line, which changes nothing."""
    if np.isnan(knee):
        return ""
    below = knee * np.sort([*_KNOTS, -_NEXT_TO_ZERO, 0, _NEXT_TO_ZERO]) if knee else np.zeros(1)
    knots = zip([*below.tolist(), _FAR], [*floored(below, np.array(knee)).tolist(), _FAR])
    return f"<LUT>{','.join(f'{x:.9g}:{y:.9g}' for x, y in knots)}</LUT>"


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
