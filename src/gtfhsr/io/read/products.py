"""A product's chosen bands, with its masks, as one Raster."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, suppress_warnings, warn
from gtfhsr.io.checks import TooLargeError, wrap_read_errors
from gtfhsr.io.formats import zarr_store
from gtfhsr.io.products.common.files import ARCHIVE_NAME, NotAsDeliveredError
from gtfhsr.io.products.common.masks import with_masks
from gtfhsr.io.products.common.product import Product
from gtfhsr.io.products.finding import find_product
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.band_choice import BandChoice, candidates_of, chosen_indices, take_bands
from gtfhsr.io.read.several.stack import stack
from gtfhsr.io.read.sources import find_images, split_source
from gtfhsr.io.storage.stored import StoredImage

_NO_IMAGES = rf"{ARCHIVE_NAME}|.*\.(xml|txt|json|safe)"
# Band files that hold neither their scale nor their offset, and the metadata that does.
_NEED_METADATA = {
    r"(L2A_)?T\d\d[A-Z]{3}_\d{8}T\d{6}_B(\d\d|8A)(_\d0m)?\.(jp2|tiff?)|B(\d\d|8A)(_\d0m)?\.jp2": "MTD_MSI*.xml",
    r"L[COTE]0\d_L[12]\w+_(SR_B\d|(T[12]|RT)_B\d)\.tiff?": "*_MTL.txt",
}


def open_product(source: str | Path, bands: BandChoice | None = None) -> Raster | None:
    """Open a product. None for an ordinary file."""
    product = _find(source)
    return _assemble(source, product, bands) if product else None


def open_products(
    hsi: str | Path | None, msi: str | Path | None, msi_bands: BandChoice | None
) -> tuple[Raster | None, Raster | None]:
    """Open both as `open_product` does. An MSI of the HSI's own kind is its panchromatic band."""
    first = None if hsi is None else _find(hsi)
    coarse = _assemble(hsi, first, None) if hsi and first else None
    second = None if msi is None else first if coarse and hsi == msi else _find(msi)  # an archive is unpacked once
    if not (msi and second):
        return coarse, None
    if msi_bands is None and coarse and coarse.product == second.name and _has_pan(second):
        msi_bands = "pan"
    return coarse, _assemble(msi, second, msi_bands)


def _has_pan(product: Product) -> bool:
    return any("panchromatic" in part.words for part in product.parts)


def _find(source: str | Path) -> Product | None:
    name, wanted = split_source(source)
    path = Path(name).absolute()
    with _unless_altered(source), wrap_read_errors(name):
        if path.suffix.lower() == ".npz" or (path.is_dir() and zarr_store.is_store(path)):
            return None
        if product := find_product(name, path, wanted):
            return product
        _warn_if_unscaled(name, path)
    return None


def _warn_if_unscaled(name: str, path: Path) -> None:
    needed = next((file for pattern, file in _NEED_METADATA.items() if re.fullmatch(pattern, path.name, re.I)), None)
    image = needed and _open_bare(name)
    if image and not image.encoding.rescales and np.dtype(image.dtype or image.array.dtype).kind in "iu":
        warn(
            f"{name} is read as the integers that it stores, without its product's scale, offset and cloud mask. "
            f"Keep it in its product's folder, with {needed}."
        )


def _open_bare(source: str | Path) -> StoredImage | None:
    """Try whether the ordinary readers find one image in the file."""
    with suppress(InputError), suppress_warnings():
        found = find_images(source)
        return found.images[found.likely[0]]() if len(found.likely) == 1 else None
    return None


@contextmanager
def _unless_altered(source: str | Path) -> Iterator[None]:
    """Leave an image to the ordinary readers, with a warning, if it was named and its product does not open."""
    try:
        yield
    except InputError as error:
        path, is_altered = Path(split_source(source)[0]), isinstance(error, NotAsDeliveredError)
        is_whole = path.is_dir() or re.fullmatch(_NO_IMAGES, path.name, re.IGNORECASE)
        if is_whole and is_altered:
            raise InputError(f"{error} Download the product again, or name the image itself.") from error
        if is_whole or isinstance(error, TooLargeError) or not (is_altered or _open_bare(source)):
            raise
        warn(f"{error} {path.name} is read as an ordinary image, without its product's scale, bands and masks.")


def _assemble(source: str | Path, product: Product, choice: BandChoice | None) -> Raster | None:
    """Open only the files of the chosen bands."""
    name = os.fspath(source)
    places = [(number, index) for number, part in enumerate(product.parts) for index in range(part.count)]
    only_extras = not any(part.default for part in product.parts)
    candidates = [
        replace(band, names=(*band.names, *part.words), default=part.default or only_extras)
        for part in product.parts
        for band in candidates_of(part.bands, part.count)
    ]
    if choice is None:
        chosen = [place for place, band in zip(places, candidates) if band.default]
    else:
        chosen = [places[index] for index in chosen_indices(name, choice, candidates)]
    if choice is None and product.missing:
        warn(f"{name} lacks the files of {', '.join(product.missing)}. Its other bands are used.")

    with _unless_altered(source), wrap_read_errors(name):
        runs = groupby(chosen, key=lambda place: place[0])
        rasters = [take_bands(product.parts[number].open(), [index for _, index in run]) for number, run in runs]
        raster = with_masks(stack(rasters), product.masks)
        files = tuple(dict.fromkeys([*raster.files, *(file.on_disk for file in product.metadata)]))
        return replace(raster, name=name, files=files, product=product.name)
    return None
