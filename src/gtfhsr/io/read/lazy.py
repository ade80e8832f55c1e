"""A cube that is stored as factors, as a DataArray whose values are formed only when they are asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to new file readers has it

from gtfhsr.io.formats.factors.product import Product
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.band_choice import BandChoice, candidates_of, chosen_indices, take_bands
from gtfhsr.io.read.labelled import to_dataarray
from gtfhsr.io.storage.sinks import TILE
from gtfhsr.runtime.limits import check_memory


@dataclass
class _Windows(BackendArray):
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


def lazy_dataarray(raster: Raster, product: Product, choice: BandChoice | None = None) -> Any:
    """Wrap the chosen bands of a raster whose values are `product`."""
    bands = list(range(raster.shape[2]))
    if choice is not None:
        bands = chosen_indices(raster.name, choice, candidates_of(raster.bands, len(bands)))
    chosen = take_bands(raster, bands)
    windows = indexing.LazilyIndexedArray(_Windows(product, np.array(bands), chosen.shape))
    return to_dataarray(indexing.MemoryCachedArray(indexing.CopyOnWriteArray(windows)), raster.grid, chosen.bands)
