"""Files as DataArrays. The values of a cube that is stored as factors are formed only when they are asked for."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.io.formats.factors.product import Product, product_of
from gtfhsr.io.read.band_choice import BandChoice, candidates_of, chosen_indices, take_bands, with_bands
from gtfhsr.io.read.labelled import to_dataarray
from gtfhsr.io.read.reading import Files, as_list, open_raster
from gtfhsr.io.storage.sinks import TILE
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.limits import check_memory

# As xarray's guide to new file readers has it.
backends, indexing = require("xarray.backends", "io"), require("xarray.core.indexing", "io")


@dataclass
class _Windows(backends.BackendArray):  # type: ignore[name-defined]
    product: Product
    bands: np.ndarray
    shape: tuple[int, int, int]
    dtype = Product.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        """Each part of the key is a number, a slice or rising numbers. Only the tiles that they touch are read."""
        wanted = [np.arange(length)[part] for length, part in zip(self.shape, key)]
        rows, cols, bands = map(np.atleast_1d, wanted)
        check_memory(4 * rows.size * cols.size * bands.size, f"Reading {self.product.scores.name}", "Select a part.")
        values = np.empty((len(rows), len(cols), len(bands)), self.dtype)
        for down, window_rows, kept_rows in _runs(rows):
            for across, window_cols, kept_cols in _runs(cols):
                window = self.product[self.bands[bands], window_rows, window_cols].transpose(1, 2, 0)
                values[down, across] = window[kept_rows][:, kept_cols]
        return values.reshape([len(along) for along in wanted if along.ndim])


def _runs(indices: np.ndarray) -> list[tuple[slice, slice, slice | np.ndarray]]:
    """Split rising indices by tile: their place in the result, the window around them, and their place in that."""
    runs: list[tuple[slice, slice, slice | np.ndarray]] = []
    for start, count in zip(*np.unique(indices // TILE, return_index=True, return_counts=True)[1:]):
        part = indices[start : start + count]
        within = slice(None) if (np.diff(part) == 1).all() else part - part[0]
        runs.append((slice(start, start + count), slice(int(part[0]), int(part[-1]) + 1), within))
    return runs


def read_image(source: Files, axes: str | None, choice: BandChoice | None) -> Any:
    """Read an image as a DataArray: lazily if it is stored as factors, and else whole."""
    first, *others = as_list(source)
    whole = open_raster(first, axes) if not others and Path(first).suffix.lower() == ".vrt" else None
    if whole is None or (product := product_of(whole)) is None:
        raster = open_raster(source, axes, bands=choice) if whole is None else with_bands(whole, choice)
        check_memory(8 * math.prod(raster.shape), f"Reading {raster.name}", "Use fuse_files, which works in tiles.")
        return to_dataarray(raster.read(), raster.grid, raster.bands)

    bands = list(range(whole.shape[2]))
    if choice is not None:
        bands = chosen_indices(whole.name, choice, candidates_of(whole.bands, len(bands)))
    raster = take_bands(whole, bands)
    windows = indexing.LazilyIndexedArray(_Windows(product, np.array(bands), raster.shape))
    return to_dataarray(indexing.MemoryCachedArray(indexing.CopyOnWriteArray(windows)), raster.grid, raster.bands)
