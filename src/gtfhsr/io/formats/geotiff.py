"""Writing GeoTIFF: GDAL writes the tags, and the tiles are then written in place."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.io.checks import check_length
from gtfhsr.io.formats.tiff import header as tiff
from gtfhsr.io.formats.tiff.directory import TILE_BYTE_COUNTS, TILE_OFFSETS, first_directory
from gtfhsr.io.gdal import gdal_name, quiet_rasterio
from gtfhsr.io.location.mesh import control_points_of
from gtfhsr.io.storage.disk import PAGE_BYTES, aligned_empty, write_run
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE, Sink, tiles_of

MIN_TILE = 16  # TIFF's tiles are multiples of this
MAX_PADDING = 0.25  # of a side. A small image gets smaller tiles


@dataclass
class TiffSink(Sink):
    """Uncompressed tiles, row by row from `offset`. The bands of each follow one another."""

    offset: int

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        (h, w), cols = map(_tile_side, self.layout.shape[:2]), self.layout.shape[1]
        for top, left, tile in tiles_of(strip, (h, w), 0):
            number = (row + top) // h * math.ceil(cols / w) + (col + left) // w
            write_run(self.path, tile, self.offset + number * tile.nbytes)

    def _store_empty(self, row: int, col: int, h: int, w: int) -> None:
        """A hole in the file would read as zeros."""
        planes = aligned_empty((self.layout.shape[2], h, TILE), self.layout.dtype)
        planes.fill(self.layout.nodata)
        for left in range(0, w, TILE):
            self._store(row, col + left, planes[..., : w - left].transpose(1, 2, 0))

    def _add_tags(self, tags: Mapping[str, str]) -> None:
        with quiet_rasterio() as rasterio, rasterio.open(gdal_name(self.path), "r+") as dataset:
            dataset.update_tags(**tags)


def _tile_side(length: int) -> int:
    side = TILE
    while side > MIN_TILE and -length % side > MAX_PADDING * length:
        side //= 2
    return side


def pixel_bytes(layout: Layout) -> int:
    """What the tiles take, with their padding."""
    rows, cols = (length + -length % _tile_side(length) for length in layout.shape[:2])
    return rows * cols * layout.shape[2] * layout.dtype.itemsize


def create(path: Path, layout: Layout) -> None:
    write_tags(path, layout)
    _place_tiles(path, layout)


def write_tags(path: Path, layout: Layout) -> None:
    """Have GDAL write a GeoTIFF without tiles. It can make only files whose names are UTF-8."""
    made = path.with_name(os.fsencode(path.name).decode("utf-8", "ignore"))
    made.unlink(missing_ok=True)
    _create(made, layout)
    made.replace(path)
    if (sidecar := Path(f"{made}.aux.xml")).exists():
        sidecar.replace(f"{path}.aux.xml")


def _create(path: Path, layout: Layout) -> None:
    rows, cols, bands = layout.shape
    with (
        quiet_rasterio() as rasterio,
        rasterio.open(
            gdal_name(path),
            "w",
            driver="GTiff",
            height=rows,
            width=cols,
            count=bands,
            dtype=layout.dtype.name,
            nodata=layout.nodata,
            **_location(rasterio, layout),
            tiled=True,
            blockxsize=_tile_side(cols),
            blockysize=_tile_side(rows),
            interleave="band",
            photometric="minisblack",
            endianness="little",
            sparse_ok=True,
            bigtiff="yes" if pixel_bytes(layout) > tiff.MAX_CLASSIC_BYTES else "no",
        ) as dataset,
    ):
        _describe(dataset, layout)


def _location(rasterio: Any, layout: Layout) -> dict[str, Any]:
    """A GeoTIFF holds a transform or control points, and no per-pixel coordinates."""
    grid = layout.grid
    if not layout.is_curved:
        return {"crs": grid.crs, "transform": grid.transform and rasterio.Affine(*grid.transform)}
    points = enumerate(control_points_of(grid, layout.shape) or (), 1)
    gcps = [rasterio.control.GroundControlPoint(*point, id=str(number)) for number, point in points]
    return {"crs": grid.crs or rasterio.CRS(), "gcps": gcps}


def _tile_table(start: int, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Find where each band's tiles start, in the order that TIFF lists them, and their sizes."""
    rows, cols, bands = layout.shape
    plane_bytes = _tile_side(rows) * _tile_side(cols) * layout.dtype.itemsize
    offsets = np.arange(start, start + pixel_bytes(layout), plane_bytes, dtype=np.int64).reshape(-1, bands).T.ravel()
    return offsets, np.full(len(offsets), plane_bytes)


def _place_tiles(path: Path, layout: Layout) -> None:
    """Fill in the table of tiles so that the bands of each follow one another, and one write stores them all."""
    start = math.ceil(path.stat().st_size / PAGE_BYTES) * PAGE_BYTES
    with path.open("r+b") as file:
        entries = first_directory(file).entries
        for tag, values in zip((TILE_OFFSETS, TILE_BYTE_COUNTS), _tile_table(start, layout)):
            if len(data := tiff.Tag.of(entries[tag].kind, values).data) != entries[tag].n_bytes:
                raise OSError(f"GDAL left no room for the table of tiles in {path}.")
            file.seek(entries[tag].position)
            file.write(data)
        file.truncate(start + pixel_bytes(layout))


def reopen(path: Path, layout: Layout) -> Sink:
    with path.open("rb") as file:
        offsets = first_directory(file).numbers(TILE_OFFSETS)
    if not (start := int(offsets[0])) or not np.array_equal(offsets, _tile_table(start, layout)[0]):
        raise OSError(f"The tiles of {path} are not laid out in order.")
    check_length(path, start + pixel_bytes(layout))
    return TiffSink(path, layout, start)


def _describe(dataset: Any, layout: Layout) -> None:
    dataset.update_tags(**layout.tags)
    if layout.grid.rpcs:
        dataset.update_tags(ns="RPC", **dict(layout.grid.rpcs))
    for band, (description, domains) in enumerate(gdal_bands(layout), 1):
        dataset.set_band_description(band, description)
        for domain, tags in domains.items():
            dataset.update_tags(band, ns=domain or None, **tags)
    if layout.int16_scale is not None:
        dataset.scales = [layout.int16_scale] * layout.shape[2]


def gdal_bands(layout: Layout) -> Iterator[tuple[str, dict[str, dict[str, str]]]]:
    """Each band's description, which viewers show, and its tags by GDAL's domain."""
    vectors = {key: values.tolist() for key, values in layout.band_vectors().items()}
    for band in range(layout.shape[2]):
        own = {key: values[band] for key, values in vectors.items()}
        description, centre = own.pop("band_name", ""), own.get("wavelength", math.nan)
        units = {"wavelength_units": "Nanometers"} if "wavelength" in own else {}
        microns = {"CENTRAL_WAVELENGTH_UM": centre / 1000, "FWHM_UM": own.get("fwhm", math.nan) / 1000}
        imagery = {key: f"{value:.9g}" for key, value in microns.items() if math.isfinite(value)}
        if math.isfinite(centre) and re.fullmatch(r"(band[ _]?\d+)?", description, re.I):  # a real name stays as it is
            own |= {"band_name": description} if description else {}
            description = f"{description} ({centre:.1f} nm)" if description else f"{centre:.1f} nm"
        yield description, {"": {key: str(value) for key, value in own.items()} | units, "IMAGERY": imagery}
