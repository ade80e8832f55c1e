"""Writing GeoTIFF: GDAL lays out the file, and the tiles are then written in place."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.io.gdal import open_dataset, quiet_rasterio
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import TILE, Sink, band_planes, bytes_of, descriptor, fill_runs, write_at

MAX_CLASSIC_BYTES = 2**32 - 2**27  # leaves room for the tags and the table of tiles


def _tiles(length: int) -> int:
    return -(-length // TILE)


@dataclass
class TiffSink(Sink):
    """Uncompressed tiles that follow each other from `offset`: by band, then row, then column."""

    offset: int

    @property
    def _tile_bytes(self) -> int:
        return TILE * TILE * self.layout.dtype.itemsize

    def tile_offsets(self, row: int, col: int) -> list[int]:
        """Where the tile that holds a pixel starts, in each band."""
        rows, cols, bands = self.layout.shape
        first = self.offset + (row // TILE * _tiles(cols) + col // TILE) * self._tile_bytes
        return [first + band * _tiles(rows) * _tiles(cols) * self._tile_bytes for band in range(bands)]

    def _store(self, row: int, col: int, strip: np.ndarray) -> None:
        h, w, bands = strip.shape
        allocate = np.zeros if h % TILE or w % TILE else np.empty
        tiles = allocate((bands, _tiles(w), TILE, TILE), strip.dtype)
        for number in range(_tiles(w)):
            part = strip[:, number * TILE : (number + 1) * TILE]
            band_planes(part, tiles[:, number, :h, : part.shape[1]])
        with descriptor(self.path) as handle:
            for run, offset in zip(tiles, self.tile_offsets(row, col)):
                write_at(handle, bytes_of(run), offset)

    def _store_empty(self, row: int, col: int, h: int, w: int) -> None:
        fill_runs(self, self.tile_offsets(row, col), _tiles(w) * self._tile_bytes)


def create(path: Path, layout: Layout) -> None:
    rows, cols, bands = layout.shape
    n_bytes = _tiles(rows) * _tiles(cols) * bands * TILE * TILE * layout.dtype.itemsize
    with quiet_rasterio() as rasterio:
        with rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=rows,
            width=cols,
            count=bands,
            dtype=layout.dtype.name,
            crs=layout.grid.crs,
            transform=rasterio.Affine(*layout.grid.transform) if layout.grid.transform else None,
            tiled=True,
            blockxsize=TILE,
            blockysize=TILE,
            interleave="band",
            photometric="minisblack",
            endianness="little",
            bigtiff="yes" if n_bytes > MAX_CLASSIC_BYTES else "no",
        ) as dataset:
            _describe(dataset, layout)
        # Without nodata GDAL allocates the tiles by extending the file; with it, it would write them all.
        with rasterio.open(path, "r+") as dataset:
            dataset.nodata = layout.nodata


def reopen(path: Path, layout: Layout) -> Sink:
    rows, cols, bands = layout.shape
    with open_dataset(path) as dataset:

        def stated(row: int, col: int, band: int) -> int:
            item = f"BLOCK_OFFSET_{col // TILE}_{row // TILE}"
            return int(dataset.get_tag_item(item, "TIFF", band + 1) or 0)

        sink = TiffSink(path, layout, stated(0, 0, 0))
        for row, col in [(0, 0), (0, min(TILE, cols - 1)), (rows - 1, cols - 1)]:
            if not sink.offset or sink.tile_offsets(row, col) != [stated(row, col, b) for b in range(bands)]:
                raise OSError(f"The tiles of {path} were not laid out in order. Is the disk full?")
    return sink


def _describe(dataset: Any, layout: Layout) -> None:
    vectors = layout.band_vectors()
    names = vectors.pop("band_name", None)
    units = {"wavelength_units": "Nanometers"} if "wavelength" in vectors else {}
    dataset.update_tags(**layout.tags)
    for band in range(layout.shape[2]):
        dataset.update_tags(band + 1, **{key: str(values[band]) for key, values in vectors.items()}, **units)
    if names is not None:
        dataset.descriptions = names.tolist()
    if layout.int16_scale is not None:
        dataset.scales = [layout.int16_scale] * layout.shape[2]
