"""The style that QGIS finds beside an image: a cube in true colour, and the quality file's flags with a legend."""

import importlib.util
import itertools
import os
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from gtfhsr.io.flags import Flag
from gtfhsr.io.gdal import open_dataset
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.write.targets import ENVI_SUFFIXES

STYLED_SUFFIXES = (".tif", ".tiff", ".vrt", ".nc", *ENVI_SUFFIXES)  # QGIS opens these by their name
_MARK = "gtfhsr"  # QGIS drops this attribute when a user saves a style of their own
_TRUE_COLOUR_NM = (640, 550, 470)
_REACH_NM = 50  # by which a band may miss its colour
_WINDOWS, _WINDOW_SIDE = 3, 128  # along each axis: the sample for the stretch
_STRETCH = (0.5, 99.5)  # percentiles
# Each flag's name, meaning and colour (Okabe and Ito's, for all kinds of colour vision). Later ones are drawn on top.
FLAG_LEGEND = {
    Flag.BANDS_MISSING: ("bands missing", "one image lacks some of its bands", "#009e73"),
    Flag.NO_MSI_DETAIL: ("no MSI detail", "the cube is only as sharp as the HSI", "#56b4e9"),
    Flag.SATURATED: ("saturated", "a band is saturated or wild", "#f0e442"),
    Flag.CLOUD_OR_CHANGE: ("cloud or change", "a product's mask marks a cloud, or the images differ", "#d55e00"),
    Flag.HSI_GAP: ("HSI gap", "the spectrum is predicted from the MSI, unless there is no data", "#e69f00"),
    Flag.USER_MASK: ("masked", "your own mask marks it", "#cc79a7"),
    Flag.NO_DATA: ("no data", "the cube has no value", "#000000"),
}


def publish_style(image: Path, target: Path) -> None:
    """Move an image's style beside its target, or remove an earlier one that would not fit. A user's own stays."""
    new, old = image.with_suffix(".qml"), target.with_suffix(".qml")
    if target.suffix.lower() not in STYLED_SUFFIXES or (os.path.lexists(old) and not _is_ours(old)):
        return
    if new.exists():
        new.replace(old)
    else:
        old.unlink(missing_ok=True)


def _is_ours(style: Path) -> bool:
    if style.is_symlink() or not style.is_file() or not os.access(style, os.R_OK):
        return False
    with style.open("rb") as file:
        return f'generator="{_MARK}"'.encode() in file.read(256)


def write_style(image: Path, layout: Layout, sample: np.ndarray | None = None) -> None:
    """Write NAME.qml beside a finished image that GDAL opens. Without rasterio, or three bands, there is none.

    A `sample` (pixels, bands) saves reading one for the stretch.
    """
    if "gtfhsr_flags" in layout.provenance:
        if (
            (layout.bands.names or ("",))[0] != "flags"
            or layout.int16_scale
            or not image.suffix.lower().startswith(".tif")
        ):
            return  # a quality file that was converted
        renderer = _flags(image)
    elif layout.shape[2] >= 3 and importlib.util.find_spec("rasterio"):
        try:
            renderer = _colours(image, layout, sample)
        except (OSError, IndexError):  # this GDAL lacks the driver, or finds several images in the file
            return
    else:
        return
    root = Element("qgis", generator=_MARK, version="3.22", styleCategories="Symbology")
    SubElement(root, "pipe").append(renderer)
    indent(root)
    ElementTree(root).write(image.with_suffix(".qml"), "utf-8")


def _colour_bands(layout: Layout) -> tuple[list[int], bool]:
    """Choose the bands for red, green and blue, counted from 0. Also says whether that is true colour."""
    count, bands = layout.shape[2], layout.bands
    good = np.flatnonzero(bands.good if bands.good and any(bands.good) else np.ones(count))
    if bands.wavelengths:
        distances = np.nan_to_num(abs(np.array(bands.wavelengths)[good, None] - _TRUE_COLOUR_NM), nan=np.inf)
        if distances.min(0).max() <= _REACH_NM:
            return good[distances.argmin(0)].tolist(), True
    if count == 3 and not bands.wavelengths:
        return [0, 1, 2], True
    return good[len(good) * np.array([5, 3, 1]) // 6].tolist(), False


def _colours(image: Path, layout: Layout, spectra: np.ndarray | None) -> Element:
    bands, is_true = _colour_bands(layout)
    samples = _sample(image, bands) if spectra is None else spectra[:, bands].T
    numbers = {f"{colour}Band": str(band + 1) for colour, band in zip(("red", "green", "blue"), bands)}
    renderer = Element("rasterrenderer", numbers, type="multibandcolor", opacity="1", alphaBand="-1")
    for colour, sample in zip(("red", "green", "blue"), samples):
        values = samples if is_true else sample  # one stretch for all three keeps the hues
        if (values := values[np.isfinite(values)]).size:
            stretch = SubElement(renderer, f"{colour}ContrastEnhancement")
            for name, value in zip(("minValue", "maxValue"), np.percentile(values, _STRETCH)):
                SubElement(stretch, name).text = f"{value * (layout.int16_scale or 1):.7g}"
            SubElement(stretch, "algorithm").text = "StretchToMinimumMaximum"
    return renderer


def _sample(image: Path, bands: list[int]) -> np.ndarray:
    """Read (bands, pixels) of stored values from windows all over the image."""
    with open_dataset(image) as dataset:
        indexes = [band + 1 for band in bands]
        if dataset.overviews(1):
            shape = 3, *(min(n, _WINDOW_SIDE) for n in dataset.shape)
            values = dataset.read(indexes, out_shape=shape).reshape(3, -1)
        else:
            starts = [
                {max(n - _WINDOW_SIDE, 0) * step // (_WINDOWS + 1) for step in range(1, _WINDOWS + 1)}
                for n in dataset.shape
            ]
            windows = itertools.product(*([(at, at + _WINDOW_SIDE) for at in along] for along in starts))
            values = np.hstack([dataset.read(indexes, window=window).reshape(3, -1) for window in windows])
        return np.where(values == dataset.nodata, np.nan, values)


def _flags(image: Path) -> Element:
    """A class for each combination of flags that occurs, in the colour of the one on top."""
    present: set[int] = set()
    with open_dataset(image) as dataset:
        for top in range(0, dataset.height, 256):
            flags = dataset.read(1, window=((top, top + 256), (0, dataset.width)))
            present.update(np.unique(flags[flags > 0]).astype(int).tolist())

    renderer = Element("rasterrenderer", type="paletted", band="1", opacity="1", alphaBand="-1")
    palette = SubElement(renderer, "colorPalette")
    SubElement(palette, "paletteEntry", value="0", color="#ffffff", alpha="0", label="0: fused from both images")
    for value in sorted(present):
        entries = [entry for flag, entry in FLAG_LEGEND.items() if value & flag]
        label, colour = f"{value}: {', '.join(name for name, *_ in entries)}", entries[-1][2] if entries else "#999999"
        label += ", predicted" if value & (Flag.HSI_GAP | Flag.NO_DATA) == Flag.HSI_GAP else ""
        SubElement(palette, "paletteEntry", value=str(value), color=colour, alpha="255", label=label)
    return renderer
