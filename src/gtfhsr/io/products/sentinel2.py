"""Sentinel-2 L1C and L2A."""

import re
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import check_loadable
from gtfhsr.io.gdal import quiet_rasterio
from gtfhsr.io.per_process import LazyArray
from gtfhsr.io.products.common.files import File, NotAsDeliveredError
from gtfhsr.io.products.common.images import GDAL_SUFFIX, decoded, open_image
from gtfhsr.io.products.common.masks import Mask, by_class, by_plane, open_layers, with_masks
from gtfhsr.io.products.common.metadata import number, number_in, positive, read_xml
from gtfhsr.io.products.common.product import Part, Product, stated_bands, unusable_level
from gtfhsr.io.raster import CLOUD, INVALID, SATURATED, SHADOW, Bands, Grid, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.ops.sensors.catalogue import SENSORS, SensorBand
from gtfhsr.runtime.extras import require

NODATA, SATURATED_VALUE = 0, 65535
DEFAULT_BANDS = ("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12")  # those of 10 m and 20 m
BANDS = [replace(band, name=f"B{band.name[1:]:0>2}") for band in SENSORS["sentinel2"].bands]  # in band_id's order
MASK_PIXEL = 60  # m, of the L1C's cloud mask
_METADATA = r"MTD_MSI(L1B|L1C|L2A)\.xml"
_IMAGE = rf"(?!MSK_)(?:(.*)_)?(B0[1-9]|B1[0-2]|B8A|SCL)(?:_([126]0)m)?{GDAL_SUFFIX}"
_CLASSES = {INVALID: [1], SHADOW: [3], CLOUD: [8, 9, 10]}
_LEVELS_UP = 5  # from GRANULE/…/IMG_DATA/R10m to the product's folder, inclusive


def main_file(file: File) -> File | None:
    if file.match(_METADATA):
        return file
    if not file.match(rf"manifest\.safe|MTD_TL\.xml|{_IMAGE}"):
        return None
    if (
        file.match(_IMAGE)
        and "IMG_DATA" not in file.path.parts[-3:]
        and not file.match(r"(L2A_)?T\d\d[A-Z]{3}_\d{8}T.*")
    ):
        return None
    return next((found for up in range(_LEVELS_UP) for found in file.beside(_METADATA, up)), None)


def open_product(metadata: File, named: File | None) -> Product:
    level = metadata.name[7:10].upper()
    if level == "L1B":
        raise unusable_level(metadata, "Sentinel-2 L1B", "is in the sensor's geometry", "Download L2A or L1C")
    root = read_xml(metadata)
    images = _images(metadata, root)
    classes = images.pop("SCL", None)

    alone = named.match(_IMAGE) if named else None
    if named and alone:
        if alone[2].upper() == "SCL" or not _is_listed(named, root):
            raise NotAsDeliveredError(f"{named.label} is none of the bands that {metadata.name} describes.")
        images = {alone[2].upper(): named}
    if not images:
        raise InputError(f"{metadata.label} has no band images below its folder. Download or unpack the whole product.")

    parts, encodings = [], _encodings(metadata, root, level)
    for band_id, band in enumerate(BANDS):
        if band.name in images:
            bands = _bands(metadata, root, band_id, band)
            opener = partial(_open_band, images[band.name], bands, encodings[band_id])
            parts.append(Part(bands, 1, opener, bool(alone) or band.name in DEFAULT_BANDS, band.words.split()))
    masks = [by_class(layer, _CLASSES) for layer in open_layers(classes)]
    masks = masks or _l1c_masks(metadata, next(iter(images.values())))
    listed = " ".join(_listed_images(root))
    missing = [] if alone else [name for name in DEFAULT_BANDS if name not in images and f"_{name}" in listed]
    return Product(f"Sentinel-2 {level}", parts, masks, [metadata], missing)


def _listed_images(root: Element) -> set[str]:
    entries = (entry.text or "" for entry in root.iter() if entry.tag.startswith("image_file"))
    return {entry.strip().rpartition("/")[2].partition(".")[0] for entry in entries}


def _is_listed(image: File, root: Element) -> bool:
    return "IMG_DATA" in image.path.parts[-3:] or image.path.stem in _listed_images(root)


def _images(metadata: File, root: Element) -> dict[str, File]:
    """Each band at its finest resolution."""
    found = [
        (named, file) for file in metadata.below(_IMAGE) if (named := file.match(_IMAGE)) and _is_listed(file, root)
    ]
    if len({re.sub("^L2A_", "", named[1] or "") for named, _ in found}) > 1:
        raise InputError(f"{metadata.label} has the images of several tiles below it. Keep each product in its folder.")
    return {named[2].upper(): file for named, file in sorted(found, key=lambda pair: -int(pair[0][3] or 0))}


def _encodings(metadata: File, root: Element, level: str) -> list[Encoding]:
    """Reflectance = (DN + offset) / quantification. Offsets came with baseline 04.00."""
    prefixes = ("boa_", "l2a_boa_", "") if level == "L2A" else ("",)
    stated = (root.findtext(f".//{prefix}quantification_value") for prefix in prefixes)
    quantification = positive(metadata, "the QUANTIFICATION_VALUE", next(filter(None, stated), None))

    entries = root.findall(".//boa_add_offset") or root.findall(".//radio_add_offset")
    offsets = {number(metadata, "an offset's band_id", entry.get("band_id")): entry.text for entry in entries}
    baseline = (root.findtext(".//processing_baseline") or "").strip()
    if not offsets and re.match("0[4-9]", baseline):
        warn(f"{metadata.label} is of baseline {baseline} but lists no offsets. Its reflectance may be 0.1 too high.")
    elif len(set(offsets.values())) == 1:  # one value serves the bands that are not listed
        offsets = dict.fromkeys(range(len(BANDS)), entries[0].text)
    steps = [number(metadata, f"the offset of {b.name}", offsets.get(n)) if offsets else 0 for n, b in enumerate(BANDS)]
    return [Encoding((1 / quantification,), (step / quantification,), (NODATA,)) for step in steps]


def _bands(metadata: File, root: Element, band_id: int, published: SensorBand) -> Bands:
    """This satellite's own band, where the metadata give it."""
    entry = root.find(f".//spectral_information[@bandid='{band_id}']")
    if entry is None or entry.find(".//min") is None or entry.find(".//max") is None:
        return stated_bands([published])
    low, high = (number_in(metadata, entry, tag) for tag in ("MIN", "MAX"))
    bands = stated_bands([SensorBand(published.name, low, high)])
    if entry.find(".//central") is not None:
        bands = replace(bands, wavelengths=(number_in(metadata, entry, "CENTRAL"),))
    curve = np.array([number(metadata, "a response", value) for value in (entry.findtext(".//values") or "").split()])
    if len(curve) > 2:
        bands = replace(bands, fwhm=(number_in(metadata, entry, "STEP") * int(np.sum(curve >= curve.max() / 2)),))
    return bands


def _open_band(file: File, bands: Bands, encoding: Encoding) -> Raster:
    image = open_image(file)
    saturation = Mask(replace(image, resident_bytes=0, cache_bytes=0), _saturated, (SATURATED,))  # the same blocks
    return with_masks(decoded(image, bands, encoding), [saturation])


def _saturated(stored: np.ndarray) -> np.ndarray:
    return (stored == SATURATED_VALUE) * np.uint8(SATURATED)


def _l1c_masks(metadata: File, band: File) -> list[Mask]:
    """Opaque clouds and cirrus: an image since baseline 04.00, and polygons before."""
    if images := metadata.below(f"MSK_CLASSI_B00{GDAL_SUFFIX}"):
        return [by_plane(layer, {CLOUD: [0, 1]}) for layer in open_layers(images[0])]
    outlines = metadata.below(r"MSK_CLOUDS_B00\.gml")
    polygons = _polygons(outlines[0]) if outlines else []
    if not polygons or not (transform := (image := open_image(band)).grid.transform):
        return []

    width, _, west, _, height, north = transform
    shape = (round(abs(height) * image.shape[1] / MASK_PIXEL) or 1, round(width * image.shape[2] / MASK_PIXEL) or 1)
    check_loadable(outlines[0].label, shape[0] * shape[1])
    grid = Grid((MASK_PIXEL, 0, west, 0, -MASK_PIXEL, north), image.grid.crs)
    array = LazyArray(partial(_rasterize, polygons, shape, grid))
    layer = replace(image, name=outlines[0].label, array=array, shape=shape, axes="rc", grid=grid)
    return [by_plane(replace(layer, files=(outlines[0].on_disk,), cache_bytes=0), {CLOUD: [0]})]


def _polygons(file: File) -> list[dict[str, object]]:
    def ring(element: Element) -> list[list[float]]:
        numbers = [number(file, "a corner", value) for value in (element.text or "").split()]
        step = int(positive(file, "srsDimension", element.get("srsdimension", 2)))
        return [list(point) for point in zip(numbers[::step], numbers[1::step])]

    rings = ([ring(element) for element in polygon.iter("poslist")] for polygon in read_xml(file).iter("polygon"))
    return [{"type": "Polygon", "coordinates": outline} for outline in rings if outline]


def _rasterize(polygons: list[dict[str, object]], shape: tuple[int, int], grid: Grid) -> np.ndarray:
    transform = require("rasterio", "io").Affine(*grid.transform or ())
    with quiet_rasterio():
        plane = require("rasterio.features", "io").rasterize(polygons, shape, transform=transform, dtype="uint8")
    return np.asarray(plane)
