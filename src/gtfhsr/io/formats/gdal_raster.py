"""Reading GeoTIFF, and whatever else GDAL opens."""

import contextlib
import re
import threading
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import blaming, check_length, check_real, check_shape
from gtfhsr.io.gdal import open_dataset
from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.runtime.extras import require

ALPHA_PROBE = 64  # pixels a side
LARGE_BLOCK_BYTES = 2 << 20
BLOCK_COPIES = 4  # GDAL and libtiff keep it compressed, decoded, and as bands in the cache, where a window may need two


def _new_lock() -> Any:
    return threading.Lock()


@dataclass(frozen=True)
class _Pixels:
    """Indexed by (band, row, col). A dataset serves one thread at a time, so idle ones wait in a pool."""

    path: Path
    shape: tuple[int, int]
    indexes: list[int]
    georeferenced: bool
    alpha: int | None
    masked: bool  # by a mask band, or by nodata values that differ between bands
    large_blocks: bool  # each open dataset holds on to one, so these are read one at a time
    idle: PerProcess[list[Any]] = field(default_factory=partial(PerProcess, list))
    turn: PerProcess[Any] = field(default_factory=partial(PerProcess, _new_lock))

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        with self.turn.get() if self.large_blocks else contextlib.nullcontext():
            return self._read(index)

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        window = tuple(part.indices(length)[:2] for part, length in zip(index[1:], self.shape))
        idle = self.idle.get()
        try:
            dataset = idle.pop()
        except IndexError:
            dataset = open_dataset(self.path, self.georeferenced)
        with require("rasterio", "io").Env():  # sends GDAL's messages to logging, not to standard error
            pixels = dataset.read(self.indexes, window=window, masked=self.masked)
            if self.alpha:
                hidden = np.broadcast_to(dataset.read(self.alpha, window=window) == 0, pixels.shape)
                pixels = np.ma.masked_where(hidden, pixels, copy=False)
        idle.append(dataset)
        return pixels


def open_image(name: str, path: Path, is_tiff: bool) -> StoredImage:
    rasterio = require("rasterio", "io")
    try:
        dataset = open_dataset(path)
    except rasterio.errors.RasterioIOError as error:
        if is_tiff:
            raise
        raise InputError(
            f"{name} is no image in a known format. Give a GeoTIFF, ENVI (with its .hdr beside it), MATLAB, "
            "NumPy, HDF5, NetCDF or Zarr file."
        ) from error
    with rasterio.Env(), dataset, blaming(name):
        _check(name, path, dataset)
        return _describe(name, path, dataset)


def grid_of(dataset: Any) -> Grid:
    transform: Any = None if dataset.transform.is_identity else tuple(dataset.transform)[:6]
    wkt = dataset.crs.to_wkt() if dataset.crs else None
    return Grid(transform, None if wkt and wkt.startswith(("LOCAL_CS", "ENGCRS")) else wkt)


def _check(name: str, path: Path, dataset: Any) -> None:
    if not dataset.count:
        raise InputError(f"{name} has no bands of its own. Give its band files, or convert it to GeoTIFF.")
    check_shape(name, (dataset.height, dataset.width, dataset.count))
    check_real(name, np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64")))
    if any(file.startswith("/vsi") or "://" in file for file in dataset.files):
        raise InputError(f"{name} refers to data that is not a local file. Download or unpack that first.")
    if dataset.colorinterp[0].name == "palette":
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


def _describe(name: str, path: Path, dataset: Any) -> StoredImage:
    alpha = _alpha_band(name, dataset)
    indexes = [index for index in dataset.indexes if index != alpha]
    scales, offsets, fills = (
        tuple(values[index - 1] for index in indexes)
        for values in (dataset.scales, dataset.offsets, dataset.nodatavals)
    )
    flags = {flag.name for flag in dataset.mask_flag_enums[0]}
    one_fill = len(set(map(str, fills))) == 1
    masked = not one_fill or ("per_dataset" in flags and "alpha" not in flags)
    nodata = (fills[0],) if one_fill and fills[0] is not None else ()
    grid, bands = grid_of(dataset), _bands(name, dataset, indexes)
    height, width = dataset.block_shapes[0]
    together = dataset.count if dataset.profile.get("interleave") == "pixel" else 1
    block_bytes = height * width * together * np.dtype(dataset.dtypes[0]).itemsize
    return StoredImage(
        name,
        _Pixels(
            path, dataset.shape, indexes, grid.transform is not None, alpha, masked, block_bytes > LARGE_BLOCK_BYTES
        ),
        (len(indexes), *dataset.shape),
        "brc",
        lambda count: bands if count == len(indexes) else Bands(),
        Encoding(scales, offsets, nodata),
        grid,
        tuple(dict.fromkeys([path, *(Path(file).absolute() for file in dataset.files)])),
        BLOCK_COPIES * block_bytes,
        2 * block_bytes,
    )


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


def _bands(name: str, dataset: Any, indexes: list[int]) -> Bands:
    descriptions, meanings = dataset.descriptions, dataset.colorinterp
    names = [descriptions[index - 1] or "" for index in indexes]
    tags = [_band_tags(dataset, index, text) for index, text in zip(indexes, names)]

    def column(key: str) -> list[str] | None:
        return [band.get(key, "nan") for band in tags] if any(key in band for band in tags) else None

    # Red, green, blue is also what GDAL writes unasked, so only another order says something.
    colours = [meanings[index - 1].name for index in indexes]
    if not any(names) and sorted(colours[:3]) == ["blue", "green", "red"] and colours[0] != "red":
        names = colours
    unit = tags[0].get("wavelength_units") or dataset.tags().get("wavelength_units", "")
    # Some tools tag only the bad bands.
    flags = [band.get("bbl", "1") for band in tags] if any("bbl" in band for band in tags) else None
    return describe_bands(name, len(tags), column("wavelength"), unit, column("fwhm"), names, flags)


def _band_tags(dataset: Any, index: int, description: str) -> dict[str, str]:
    tags = {key.lower(): value for key, value in dataset.tags(index).items()}
    if "wavelength" in tags:
        return tags
    imagery = dataset.tags(index, ns="IMAGERY")
    if "CENTRAL_WAVELENGTH_UM" in imagery:
        tags |= {"wavelength": imagery["CENTRAL_WAVELENGTH_UM"], "wavelength_units": "um"}
        tags |= {"fwhm": imagery["FWHM_UM"]} if "FWHM_UM" in imagery else {}
    elif found := re.search(r"(?<![\d.-])(\d+\.?\d*) ?(nm|nanometers|[uµ]m|micrometers)\b", description, re.I):
        tags |= {"wavelength": found[1], "wavelength_units": found[2]}
    return tags
