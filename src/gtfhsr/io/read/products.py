"""A product's chosen bands, with its masks, as one Raster."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.formats import zarr_store
from gtfhsr.io.products.common.files import ARCHIVE_NAME
from gtfhsr.io.products.common.masks import with_masks
from gtfhsr.io.products.common.product import NotAsDeliveredError, Product
from gtfhsr.io.products.finding import find_product
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.band_choice import BandChoice, candidates_of, chosen_indices, take_bands
from gtfhsr.io.read.several.stack import stack
from gtfhsr.io.read.sources import split_source

_NO_IMAGES = rf"{ARCHIVE_NAME}|.*\.(xml|txt|json|safe)"


def open_product(source: str | Path, bands: BandChoice | None = None) -> Raster | None:
    """None for an ordinary file."""
    with _unless_altered(source):
        if found := _find(source):
            return _assembled(*found, bands)
    return None


def open_products(
    hsi: str | Path | None, msi: str | Path | None, msi_bands: BandChoice | None
) -> tuple[Raster | None, Raster | None]:
    """As `open_product` for both. An MSI of the HSI's own kind is its panchromatic band."""
    coarse = fine = found = None
    if hsi is not None:
        with _unless_altered(hsi):
            found = _find(hsi)
            coarse = _assembled(*found, None) if found else None
    if msi is not None:
        with _unless_altered(msi):
            same = coarse is not None and hsi == msi  # so that an archive is unpacked once
            if found := found if same else _find(msi):
                if msi_bands is None and coarse and coarse.product == found[1].name and _has_pan(found[1]):
                    msi_bands = "pan"
                fine = _assembled(*found, msi_bands)
    return coarse, fine


def _has_pan(product: Product) -> bool:
    return any("panchromatic" in part.words for part in product.parts)


def _find(source: str | Path) -> tuple[str, Product] | None:
    name, wanted = split_source(source)
    path = Path(name).absolute()
    with wrap_read_errors(name):
        if path.suffix.lower() == ".npz" or (path.is_dir() and zarr_store.is_store(path)):
            return None
        product = find_product(name, path, wanted)
    return (os.fspath(source), product) if product else None


@contextmanager
def _unless_altered(source: str | Path) -> Iterator[None]:
    """An image that its user has changed or moved is left to the ordinary readers, with a warning."""
    try:
        yield
    except NotAsDeliveredError as error:
        path = Path(split_source(source)[0])
        if path.is_dir() or re.fullmatch(_NO_IMAGES, path.name, re.IGNORECASE):
            raise InputError(f"{error} Download the product again, or name the image itself.") from error
        warn(f"{error} {path.name} is read as an ordinary image, with only what it says itself.")


def _assembled(name: str, product: Product, choice: BandChoice | None) -> Raster:
    """Only the files of the chosen bands are opened."""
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

    with wrap_read_errors(name):
        runs = groupby(chosen, key=lambda place: place[0])
        rasters = [take_bands(product.parts[number].open(), [index for _, index in run]) for number, run in runs]
    raster = with_masks(stack(rasters), product.masks)
    files = tuple(dict.fromkeys([*raster.files, *(file.on_disk for file in product.metadata)]))
    return replace(raster, name=name, files=files, product=product.name)
