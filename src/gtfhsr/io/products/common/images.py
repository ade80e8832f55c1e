"""A product's GeoTIFF, JPEG 2000 and ENVI images, on the disk or in an archive."""

import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, collect_warnings, warn
from gtfhsr.io.checks import check_loadable, check_shape, wrap_read_errors
from gtfhsr.io.extents import RawIn
from gtfhsr.io.formats import envi
from gtfhsr.io.formats.gdal_metadata import grid_of
from gtfhsr.io.formats.gdal_pixels import Pixels, block_row_bytes
from gtfhsr.io.formats.tiff.tiles import plain_strips
from gtfhsr.io.gdal import NO_SIDECARS, gdal_name, open_dataset
from gtfhsr.io.per_process import LazyArray
from gtfhsr.io.products.common.files import File, Member, NotAsDeliveredError
from gtfhsr.io.raster import Bands, Raster
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.raw import RawArray
from gtfhsr.io.storage.stored import StoredImage

GDAL_SUFFIX, ENVI_SUFFIX = r"\.(?:tiff?|geotiff|jp2)", r"\.(?:bsq|bil|bip)"
IN_PLACE_BYTES = 16 << 20  # of a deflated member. Each seek in it inflates again, so larger ones are unpacked once


class _Uncompressed:
    """A large TIFF's pixels. How they lie is looked up at the first read, which may have to unpack the file."""

    def __init__(self, make: Callable[[], Any], dtype: np.dtype) -> None:
        self._array, self.dtype = LazyArray(make), dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self._array[index]


def open_image(file: File) -> StoredImage:
    if not file.size:
        raise InputError(f"{file.label} is empty. Download or unpack the product again.")
    if not file.match(f".*{GDAL_SUFFIX}"):
        return _open_envi(file)

    with wrap_read_errors(file.label), open_dataset(_in_zip(file) or _unpacked(file), alone=True) as dataset:
        check_shape(file.label, (dataset.height, dataset.width, dataset.count))
        dtype, (height, width) = np.dtype(dataset.dtypes[0]), dataset.block_shapes[0]
        check_loadable(f"A block of {file.label}", height * width * dataset.count * dtype.itemsize)
        encoding = Encoding(dataset.scales, dataset.offsets, () if dataset.nodata is None else (dataset.nodata,))
        cached = block_row_bytes(dataset) if dataset.driver != "GTiff" or dataset.compression else 0
        shape, grid = (dataset.count, *dataset.shape), grid_of(dataset)
        pixels: Any = Pixels.of(
            dataset, partial(_open_for_pixels, file, not dataset.transform.is_identity), NO_SIDECARS
        )
    if not cached and file.size > IN_PLACE_BYTES:
        pixels = _Uncompressed(partial(_strips_or, pixels, file, shape), dtype)
    return StoredImage(
        file.label, pixels, shape, "brc", no_bands, encoding, grid, (file.on_disk,), cached, cache_bytes=cached
    )


def decoded(image: StoredImage, bands: Bands, encoding: Encoding) -> Raster:
    """An image of integers, under the product's encoding in place of its file's. The nodata values of both hold."""
    axes = image.axes or ""
    count, stated = image.shape_as(axes)[2], len(bands.wavelengths or encoding.scale)
    if count != stated:
        raise NotAsDeliveredError(f"{image.name} has {count} band(s), but its metadata describe {stated}.")
    if image.array.dtype.kind not in "iu":
        raise NotAsDeliveredError(f"{image.name} holds {image.array.dtype}, not the integers that the product scales.")
    if image.grid.transform is None:
        raise NotAsDeliveredError(f"{image.name} has lost the product's map grid.")
    nodata = tuple(dict.fromkeys([*encoding.nodata, *image.encoding.nodata]))
    return replace(replace(image, encoding=replace(encoding, nodata=nodata)).raster(axes), bands=bands)


def without_fill(raster: Raster, fill: Any) -> Raster:
    """With NaN at the pixels that hold `fill`, a physical value or one for each band, wherever they hold anything."""
    fills = np.broadcast_to(np.asarray(fill, np.float32), raster.shape[2]).copy()
    return replace(raster, reader=partial(_read_without_fill, raster.reader, fills))


def _read_without_fill(
    read: Callable[[slice, slice], np.ndarray], fills: np.ndarray, rows: slice, cols: slice
) -> np.ndarray:
    values, tolerance = read(rows, cols), 1e-6 * abs(fills)  # of float32 arithmetic
    probe = len(fills) // 4  # one band rules out nearly all other pixels
    suspects = ~(abs(values[..., probe] - fills[probe]) > tolerance[probe])
    suspects[suspects] = ~(abs(values[suspects] - fills) > tolerance).any(1)
    values[suspects] = np.nan
    return values


def no_bands(count: int) -> Bands:
    return Bands()


def _strips_or(pixels: Pixels, file: File, shape: tuple[int, int, int]) -> Any:
    return plain_strips(file.extent(), shape, pixels.dtype) or pixels


def _open_for_pixels(file: File, georeferenced: bool) -> Any:
    return open_dataset((file.size <= IN_PLACE_BYTES and _in_zip(file)) or _unpacked(file), georeferenced, alone=True)


def _unpacked(file: File) -> str:
    path, offset, size = file.extent()
    return f"/vsisubfile/{offset}_{size},{gdal_name(path)}" if isinstance(file, Member) else gdal_name(path)


def _in_zip(file: File) -> str | None:
    """GDAL's address for a deflated member of a zip on the disk, if the names in it are plain."""
    if not isinstance(file, Member) or not file.packed or isinstance(file.archive.file, Member):
        return None
    name, archive = file.packed.filename, gdal_name(file.on_disk)
    plain = re.fullmatch(r"(\w[\w. -]*/)*\w[\w. -]*", name, re.ASCII) and not re.search("[{}]", archive)
    return f"/vsizip/{{{archive}}}/{name}" if plain else None


def header_of(data: File) -> File | None:
    headers = data.beside(rf"({re.escape(data.name)}|{re.escape(data.path.stem)})\.hdr")
    return max(headers, key=lambda header: len(header.name), default=None)


def _open_envi(data: File) -> StoredImage:
    header = header_of(data)
    if header is None:
        raise InputError(f"{data.label} has no .hdr beside it. Download or unpack the product again.")
    if not isinstance(data, Member):
        return envi.open_image(data.label, header.on_disk, data.on_disk)

    # The header's reader wants files, and reads no pixels: a hollow file of the data's size stands in.
    with tempfile.TemporaryDirectory() as folder:
        stand_ins = Path(folder, "image.hdr"), Path(folder, "image.img")

        def renamed(message: str) -> str:
            return message.replace(str(stand_ins[0]), header.label).replace(str(stand_ins[1]), data.label)

        stand_ins[0].write_text(header.text(), "utf-8")
        with stand_ins[1].open("wb") as hollow:
            hollow.truncate(data.size)
        try:
            with collect_warnings(silent=True) as heard:
                before = len(heard)
                image = envi.open_image(data.label, *stand_ins)
        except InputError as error:
            raise InputError(renamed(str(error))) from error
    messages, heard[before:] = heard[before:], []
    for message in messages:
        warn(renamed(message))
    if not isinstance(image.array, RawArray):
        raise InputError(f"{data.label} cannot be read within an archive. Unpack it, and name the folder.")
    return replace(image, array=RawIn(data, image.array), files=(data.on_disk,))
