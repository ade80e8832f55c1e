"""Reading GeoTIFF, and whatever else GDAL opens."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import check_length, check_real, check_shape, other_content, wrap_read_errors
from gtfhsr.io.extents import Extent
from gtfhsr.io.formats import gdal_metadata
from gtfhsr.io.formats.gdal_pixels import LEAST_CELL, Pixels, block_bytes_of, block_row_bytes
from gtfhsr.io.formats.tiff.orientation import upright
from gtfhsr.io.formats.tiff.pages import pages_as_bands, pages_may_be_rows
from gtfhsr.io.formats.tiff.tiles import plain_strips, plain_tiles
from gtfhsr.io.gdal import GDAL_CACHE, checked_files, open_dataset
from gtfhsr.io.location.mesh import is_located
from gtfhsr.io.raster import Bands
from gtfhsr.io.references import is_vrt, sidecars
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.runtime.extras import require

_PACKED = {rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "is compressed as a whole. Unpack it first."}
ALPHA_PROBE = 64  # pixels a side
MAX_SHARED_BYTES = 128 << 20
MOST_SOURCES = 16  # of a VRT, whose blocks are looked at
BLOCK_COPIES = 4  # GDAL and libtiff keep it compressed, decoded, and as bands in the cache, where a window may need two


def open_image(name: str, path: Path, is_tiff: bool) -> StoredImage:
    rasterio = require("rasterio", "io")
    files = checked_files(path)
    try:
        dataset = open_dataset(path)
    except rasterio.errors.RasterioIOError as error:
        if is_tiff or "not recognized as" not in str(error):
            raise
        raise InputError(
            other_content(name, path, _PACKED)
            or other_content(name, path)
            or f"{name} is no image in a known format. Give a GeoTIFF, ENVI (with its .hdr beside it), MATLAB, "
            "NumPy, HDF5, NetCDF or Zarr file."
        ) from error
    with rasterio.Env(), dataset, wrap_read_errors(name):
        _check(name, path, dataset)
        return _describe(name, path, dataset, files + _own_files(path, dataset))


def _own_files(path: Path, dataset: Any) -> list[Path]:
    """GDAL's list has the world file and the like, but can hold only names in UTF-8."""
    if dataset.name != str(path):
        return sidecars(path)
    return [] if is_vrt(path) else [Path(file).absolute() for file in dataset.files]


def _check(name: str, path: Path, dataset: Any) -> None:
    if not dataset.count:
        raise InputError(f"{name} has no bands of its own. Give its band files, or convert it to GeoTIFF.")
    check_shape(name, (dataset.height, dataset.width, dataset.count))
    for dtype in set(dataset.dtypes):
        check_real(name, np.dtype(dtype.replace("complex_int16", "complex64")))
    if dataset.colorinterp[0].name == "palette" and not _is_grey_scale(dataset.colormap(1)):
        raise InputError(f"{name} holds indexes into a palette, not measurements. Convert it to RGB.")
    if dataset.driver == "PNG":  # GDAL pads a truncated one silently
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 2**16, 0))
            if b"IEND\xaeB`\x82" not in file.read():
                raise EOFError("the PNG has no end mark")
    if dataset.driver == "GTiff":
        height, width = dataset.block_shapes[-1]
        last = f"{(dataset.width - 1) // width}_{(dataset.height - 1) // height}"
        items = (dataset.get_tag_item(f"BLOCK_{k}_{last}", "TIFF", dataset.count) for k in ("OFFSET", "SIZE"))
        check_length(path, sum(int(item or 0) for item in items))


def _is_grey_scale(palette: dict[int, tuple[int, ...]]) -> bool:
    """Whether each index stands for its brightness, as in a grey BMP, or there are just two, as in a mask."""
    step = 255 / max(len(palette) - 1, 1)
    return len(palette) == 2 or all(
        abs(level - step * index) <= 1 for index, colour in palette.items() for level in colour[:3]
    )


def _describe(name: str, path: Path, dataset: Any, files: list[Path]) -> StoredImage:
    alpha = _alpha_band(name, dataset)
    indexes, masked = [index for index in dataset.indexes if index != alpha], _needs_masks(dataset)
    shape: Any = (len(indexes), *dataset.shape)
    block_bytes, georeferenced = block_bytes_of(dataset), not dataset.transform.is_identity

    pixels: Any = Pixels.of(dataset, partial(open_dataset, path, georeferenced))
    pixels = replace(pixels, indexes=indexes, alpha=alpha, masked=masked)
    axes, is_tiff = "brc", dataset.driver == "GTiff"
    if is_tiff and (pages := pages_as_bands(name, dataset)):
        shape = (pages.count("<VRTRasterBand"), *dataset.shape)
        pixels = replace(Pixels.of(dataset, partial(open_dataset, pages)), indexes=list(range(1, shape[0] + 1)))
        axes = "" if pages_may_be_rows(dataset, shape[0]) else axes
    elif is_tiff and not (masked or alpha) and (plain := _plain(path, shape, np.dtype(dataset.dtypes[0]))):
        pixels, block_bytes = plain, 0
    shared_bytes = _shared_block_bytes(dataset)
    if dataset.driver == "VRT" and (shared_bytes := _shared_bytes_of_sources(files)):
        pixels = replace(pixels, n_datasets=1)  # each would decode the sources for itself

    encoding, grid, bands, header = gdal_metadata.metadata_of(name, path, dataset, indexes, shape[0])
    if path.is_file() and not (is_located(grid) or grid.rpcs):  # those describe the pixels as they are stored
        pixels, shape = upright(name, path, pixels, shape)
    return StoredImage(
        name,
        pixels,
        shape,
        axes or None,
        lambda count: bands if count == shape[0] else Bands(),
        encoding,
        grid,
        tuple(dict.fromkeys([*files, *header])),
        BLOCK_COPIES * block_bytes + shared_bytes,
        2 * block_bytes + shared_bytes,
        acquired=dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME", ""),
    )


def _plain(path: Path, shape: tuple[int, int, int], dtype: np.dtype) -> Any:
    return plain_tiles(path, shape, dtype) or plain_strips(Extent(path, 0, path.stat().st_size), shape, dtype)


def _needs_masks(dataset: Any) -> bool:
    """Whether it marks missing data otherwise than by alpha, or by one value that its bands share."""
    fills = {(str(fill), fill is None or kind) for fill, kind in zip(dataset.nodatavals, dataset.dtypes)}
    flags = [{flag.name for flag in band} for band in dataset.mask_flag_enums]
    return len(fills) > 1 or any(not band or ("per_dataset" in band and "alpha" not in band) for band in flags)


def _shared_block_bytes(dataset: Any) -> int:
    """Room beyond the usual cache for four compressed tiles of every band, which neighbouring windows share."""
    if dataset.driver == "JP2OpenJPEG":  # decoding a block takes longer than fusing it
        return block_row_bytes(dataset)
    height, width = dataset.block_shapes[0]
    by_band = dataset.count > 1 and dataset.profile.get("interleave") != "pixel"
    if not (by_band and dataset.profile.get("compress")) or (width == dataset.width and height < LEAST_CELL):
        return 0
    needed = 4 * height * width * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    return min(needed, MAX_SHARED_BYTES) if needed > GDAL_CACHE else 0


def _shared_bytes_of_sources(files: list[Path]) -> int:
    """The same for the first few images behind a VRT, such as one that stacks Sentinel-2's band files."""
    total = 0
    for file in [file for file in files if file.suffix.lower() in (".jp2", ".tif", ".tiff")][:MOST_SOURCES]:
        with suppress(require("rasterio.errors", "io").RasterioIOError), open_dataset(file, alone=True) as source:
            total += _shared_block_bytes(source)
    return min(total, MAX_SHARED_BYTES)


def _alpha_band(name: str, dataset: Any) -> int | None:
    meanings = [meaning.name for meaning in dataset.colorinterp]
    if "alpha" not in meanings[1:]:
        return None
    index = meanings.index("alpha", 1) + 1
    # GDAL marks the fourth of four byte bands as alpha by default, also when it is the near infrared.
    spans = [
        [(start, min(start + ALPHA_PROBE, length)) for start in (length // 6, length // 2, length * 5 // 6)]
        for length in dataset.shape
    ]
    probe = np.concatenate([dataset.read(index, window=(r, c)).ravel() for r in spans[0] for c in spans[1]])
    shown = probe[probe != 0]
    if not shown.size or np.mean(shown == shown.max()) > 0.5:
        return index
    warn(f"{name}: band {index} is marked as transparency but looks like an image. It is read as a band.")
    return None
