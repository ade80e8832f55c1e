"""Opening images: one alone, or an HSI and an MSI whose shapes settle what their files leave open."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import describe_shape
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.band_choice import BandChoice, candidates_of, chosen_indices, take_bands, with_bands
from gtfhsr.io.read.masks import without_masked
from gtfhsr.io.read.products import open_product, open_products
from gtfhsr.io.read.several.mosaic import mosaic
from gtfhsr.io.read.several.sorting import sort_into_tiles
from gtfhsr.io.read.sources import Source, find_images
from gtfhsr.io.storage.stored import StoredImage

Files = str | Path | Sequence[str | Path]
RATIO_TOLERANCE = 0.05


def open_raster(
    source: Files, axes: str | None = None, *, bands: BandChoice | None = None, nodata: float | None = None
) -> Raster:
    """Open an image without reading its pixels.

    Parameters
    ----------
    source
        A file, ``FILE:NAME`` for an array in a container, a product's folder or archive, or a sequence of
        files: the bands of one image, or the tiles of a mosaic.
    axes
        The stored order of rows, columns and bands, such as ``"rcb"`` or ``"brc"``. By default the file's
        metadata tell; a bare array is taken to have its bands last.
    bands
        Which bands, and in what order: numbers from 1 (``"1-40,60"``), wavelengths (``"2000-2400nm"``) or
        names (``"B02,B8A"``).
    nodata
        A stored value that marks missing data, beside any that the file declares.
    """
    files = as_list(source)
    if len(files) > 1:
        return mosaic(_open_tiles(files, axes, bands, nodata))
    if raster := open_product(files[0], bands):
        return _checked_product(raster, nodata)
    found = find_images(files[0])
    if len(found.likely) > 1:
        raise found.ambiguous()
    image = _with_nodata(found.images[found.likely[0]](), nodata)
    return with_bands(image.raster(image.checked_axes(axes) if axes else image.axes or _usual_axes(image)), bands)


def open_pair(
    hsi: Files,
    msi: Files,
    hsi_axes: str | None = None,
    msi_axes: str | None = None,
    *,
    msi_bands: BandChoice | None = None,
    nodata: tuple[float | None, float | None] = (None, None),
    product_masks: bool = True,
    msi_files: str | None = None,
) -> tuple[Raster, Raster]:
    """Open both inputs as `open_raster` does, choosing arrays and axis orders so that the shapes fit."""
    hsi_file, msi_file = (files[0] if len(files) == 1 else None for files in map(as_list, (hsi, msi)))
    products = list(open_products(hsi_file, msi_file, msi_bands))
    tiles = [] if msi_file else _open_tiles(as_list(msi), msi_axes, msi_bands, nodata[1], msi_files)
    if tiles:
        products[1], nodata = tiles[0], (nodata[0], None)
    sources = [
        None if ready or file is None else find_images(file) for ready, file in zip(products, (hsi_file, msi_file))
    ]
    one_file = bool(sources[0] and sources[1] and sources[0].path.samefile(sources[1].path))
    readings = (
        _readings(source, axes, one_file, fill)
        if source
        else [_settled(_checked_product(ready, fill) if ready else open_raster(files, axes, nodata=fill))]
        for files, ready, source, axes, fill in zip((hsi, msi), products, sources, (hsi_axes, msi_axes), nodata)
    )
    pairs = list(product(next(readings), next(readings)))
    if len(pairs) > 1:
        pairs = _best_fitting(_without_needless_lines(pairs))
    for side, source in enumerate(sources):
        if source and len({pair[side].variable for pair in pairs}) > 1:
            raise source.ambiguous()
    if len(pairs) > 1:
        unsettled = [side for side in (0, 1) if len({pair[side].axes for pair in pairs}) > 1]
        shapes = " and ".join(reading.label for reading in pairs[0])
        options = " and ".join(("--hsi-axes", "--msi-axes")[side] for side in unsettled)
        raise InputError(
            f"The shapes of {shapes} do not show which axis holds the bands. Check that they cover the same "
            f"ground, or give {options}: rcb (rows, columns, bands), brc or rbc."
        )
    coarse, fine = pairs[0][0].open(), products[1] or with_bands(pairs[0][1].open(), msi_bands)
    fine = mosaic(tiles, coarse) if tiles else fine
    return (without_masked(coarse), without_masked(fine)) if product_masks else (coarse, fine)


@dataclass(frozen=True)
class _Reading:
    """One way to understand an input."""

    label: str
    variable: str
    axes: str
    guessed: bool
    shape: tuple[int, int, int]
    open: Callable[[], Raster]


def as_list(source: Files) -> list[str | Path]:
    files = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not files:
        raise InputError("The list of image files is empty. Name at least one.")
    return files


def _open_tiles(
    files: list[str | Path], axes: str | None, bands: BandChoice | None, nodata: float | None, kind: str | None = None
) -> list[Raster]:
    """Open several files as one image for each tile, all with the same bands."""
    rasters = [open_raster(file, axes, nodata=nodata) for file in files]
    tiles = sort_into_tiles(rasters, kind)
    if bands is not None and len(tiles) == len(files) and all(tile.product for tile in tiles):
        return [open_raster(file, bands=bands) for file in files]  # a product has more bands than its default ones
    if bands is None:
        return tiles
    chosen = chosen_indices(tiles[0].name, bands, candidates_of(tiles[0].bands, tiles[0].shape[2]))
    return [take_bands(tile, chosen) for tile in tiles]


def _with_nodata(image: StoredImage, nodata: float | None) -> StoredImage:
    if nodata is None:
        return image
    return replace(image, encoding=replace(image.encoding, nodata=(*image.encoding.nodata, nodata)))


def _checked_product(raster: Raster, nodata: float | None) -> Raster:
    if nodata is not None:
        raise InputError(f"{raster.name} is {raster.product}, which has its own nodata value. Leave yours out.")
    return raster


def _usual_axes(image: StoredImage) -> str:
    first, second, third = image.lengths
    square = first != second == third
    if square or 2 * first < min(second, third):
        warn(
            f"{image.name} ({describe_shape(image.lengths)}) does not say which axis holds its bands. The "
            f"{'first' if square else 'last'} is taken; if that is wrong, give the axis order, rcb or brc."
        )
    return "brc" if square else "rcb"


def _settled(raster: Raster) -> _Reading:
    return _Reading(raster.name, "", "rcb", False, raster.shape, lambda: raster)


def _readings(source: Source, axes: str | None, every_image: bool, nodata: float | None) -> list[_Reading]:
    readings = []
    for variable in source.images if every_image else source.likely:
        image = _with_nodata(source.images[variable](), nodata)
        label = f"{image.name} ({describe_shape(image.lengths)})"
        known = image.checked_axes(axes) if axes else image.axes
        for order in [known] if known else ["rcb", "brc", "rbc"]:
            shape = image.shape_as(order)
            readings.append(_Reading(label, variable, order, not known, shape, partial(image.raster, order)))
    return readings


def _without_needless_lines(pairs: list[tuple[_Reading, _Reading]]) -> list[tuple[_Reading, _Reading]]:
    """Bands between the rows and the columns, as PRISMA has them, are a guess only where nothing else fits as well."""
    usual = [pair for pair in pairs if not any(side.guessed and side.axes == "rbc" for side in pair)]
    if any(max(_fit(hsi.shape, msi.shape), _fit(msi.shape, hsi.shape)) == 3 for hsi, msi in usual):
        return usual
    return [pair for pair in pairs if _fit(pair[0].shape, pair[1].shape) == 3] or usual


def _best_fitting(pairs: list[tuple[_Reading, _Reading]]) -> list[tuple[_Reading, _Reading]]:
    """The pairs that fit best, or all if none fits. Swapped inputs fit too, so that callers can say so."""

    def rank(pair: tuple[_Reading, _Reading]) -> tuple[int, bool, bool]:
        hsi, msi = pair
        straight, swapped = _fit(hsi.shape, msi.shape), _fit(msi.shape, hsi.shape)
        return (
            max(straight, swapped),
            straight >= swapped,
            hsi.guessed and msi.guessed and hsi.axes == msi.axes,
        )

    best = max(map(rank, pairs))
    if not best[0]:
        return pairs
    # A shared axis order breaks ties between orders, never between arrays.
    tied = [pair for pair in pairs if rank(pair)[:2] == best[:2]]
    one_choice = len({(hsi.variable, msi.variable) for hsi, msi in tied}) == 1
    return [pair for pair in tied if rank(pair) == best] if one_choice else tied


def _fit(hsi: tuple[int, int, int], msi: tuple[int, int, int]) -> int:
    """How well two shapes make a pair: 3 for one whole ratio, down to 0 for not at all."""
    down, across = msi[0] / hsi[0], msi[1] / hsi[1]
    if hsi[2] <= msi[2] or min(down, across) < 1:
        return 0
    whole = down.is_integer() and across.is_integer()
    if whole and down == across > 1:
        return 3
    if abs(down / across - 1) <= max(RATIO_TOLERANCE, 1 / min(hsi[:2])):
        return 2
    return int(whole)
