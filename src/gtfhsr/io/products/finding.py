"""Recognising a product from its folder, its archive, its metadata or one of its images.

A product's module has two functions. `main_file` gives the one file that stands for the product that a file belongs
to, or None. `open_product` takes that file, and the file that the user named, if any.
"""

import shlex
from pathlib import Path, PurePath
from types import ModuleType
from typing import NamedTuple

from gtfhsr.errors import InputError
from gtfhsr.io.products import aviris, desis, emit, enmap, hls, landsat, neon, planetscope, prisma, sentinel2, tanager
from gtfhsr.io.products.common.files import ARCHIVE_NAME, Archive, DiskFile, File, files_in
from gtfhsr.io.products.common.product import Product

MODULES = (enmap, desis, sentinel2, landsat, hls, planetscope, aviris, prisma, emit, tanager, neon)
MAX_NESTING = 2  # an EnMAP order is a zip in a tar.gz
MOST_LISTED = 6
_KNOWN = "EnMAP, PRISMA, EMIT, DESIS, Tanager, NEON, AVIRIS, Sentinel-2, Landsat, HLS or PlanetScope"


class _Found(NamedTuple):
    module: ModuleType
    main: File


def find_product(name: str, path: Path, wanted: str | None) -> Product | None:
    """None for an ordinary file. In a folder or an archive, `wanted` is a part of one product's name."""
    if path.is_dir():
        return _one_of(name, _search(files_in(path), MAX_NESTING, wanted), wanted)
    if not path.is_file():
        return None
    file = DiskFile(path, name)
    if archive := Archive.of(file):
        found = _search(archive.members(), MAX_NESTING - 1, wanted)
        return _one_of(name, found, wanted) if found or file.match(ARCHIVE_NAME) else None
    owner = _owner(file) if wanted is None else None
    return owner.module.open_product(owner.main, file) if owner else None


def _owner(file: File) -> _Found | None:
    return next((_Found(module, main) for module in MODULES if (main := module.main_file(file))), None)


def _search(files: list[File], nesting: int, wanted: str | None) -> list[_Found]:
    """The first few products. Archives are looked into only if nothing lies unpacked beside them."""
    found: dict[PurePath, _Found] = {}
    for owner in filter(None, (_owner(file) for file in files if _is_wanted(file, wanted))):
        found[owner.main.path] = owner
        if len(found) > MOST_LISTED:
            break
    products = list(found.values())
    if products or not nesting:
        return products

    packed = [file for file in files if file.match(ARCHIVE_NAME)]
    named = [file for file in packed if wanted and _is_wanted(file, wanted)]
    for archive in filter(None, map(Archive.of, named or packed)):
        products += _search(archive.members(), nesting - 1, None if named else wanted)
        if len(products) > MOST_LISTED:
            break
    return products


def _is_wanted(file: File, wanted: str | None) -> bool:
    return wanted is None or any(wanted in part for part in (file.name, _short_name(file)))


def _one_of(name: str, found: list[_Found], wanted: str | None) -> Product:
    if not found and wanted:
        raise InputError(f"{name} holds no product with {wanted!r} in its name. Leave out ':{wanted}'.")
    if not found:
        raise InputError(
            f"{name} is a folder or archive with no Zarr store, and no product of {_KNOWN} with its metadata. "
            "Name the image files in it, after unpacking an archive."
        )
    if len(found) > 1:
        names = [_short_name(owner.main) for owner in found]
        listing = ", ".join(names[:MOST_LISTED]) + ", …" * (len(names) > MOST_LISTED)
        example = shlex.quote(f"{name}:{names[0]}")
        raise InputError(f"{name} holds several products: {listing}. Name each that you want, as in {example}")
    product: Product = found[0].module.open_product(found[0].main, None)
    return product


def _short_name(main: File) -> str:
    """Sentinel-2's metadata are called the same in every product."""
    return main.path.parent.name or main.name if main.match("MTD_.*") else main.name
