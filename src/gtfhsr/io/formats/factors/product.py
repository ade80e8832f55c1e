"""Reading a cube's factors by a matrix product, which is many times faster than GDAL's sum for each band."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtfhsr.io.formats import gdal_raster
from gtfhsr.io.formats.factors.vrt import Factors, read_factors
from gtfhsr.io.raster import Raster
from gtfhsr.io.storage.encoding import Decoder
from gtfhsr.io.storage.stored import StoredImage


@dataclass(frozen=True)
class Product:
    """Indexed by (band, row, col)."""

    scores: Raster
    factors: Factors
    dtype = np.dtype(np.float32)
    takes_band_lists = True

    def __getitem__(self, index: tuple[slice | np.ndarray, slice, slice]) -> np.ndarray:
        basis, uses = self.factors.basis[:, index[0]].astype(np.float32), self.factors.uses[:, index[0]]
        tables = [self.factors.tables[band] for band in np.arange(len(self.factors.tables))[index[0]]]
        knees = np.array([-np.inf if table is None else _knee(table) for table in tables], np.float32)
        window = self.scores.read(*index[1:])
        scores = window.reshape(-1, window.shape[2])[:, : len(basis)]

        missing = np.isnan(scores)
        scores[missing] = 0
        values = scores @ basis
        for band in np.flatnonzero(values.min(0, initial=np.inf) < knees):
            column = values[:, band]
            below = np.flatnonzero(column < knees[band])
            column[below] = np.interp(column[below], *tables[band])  # type: ignore[misc]
        if (gaps := np.flatnonzero(missing.any(1))).size:
            values[gaps] = np.where(missing[gaps].astype(np.float32) @ uses, np.nan, values[gaps])
        return values.reshape(*window.shape[:2], len(tables)).transpose(2, 0, 1)


def _knee(table: np.ndarray) -> float:
    """The value from which on a table changes nothing."""
    return table[0, -2] if table.shape[1] > 1 and np.array_equal(*table[:, -2:]) else np.inf


def open_image(name: str, path: Path) -> StoredImage:
    """Open any VRT. GDAL gives its metadata, and its pixels too unless they are factors."""
    image = gdal_raster.open_image(name, path, False)
    if (factors := read_factors(path)) is None or b"<MaskBand" in path.read_bytes():
        return image
    scores = gdal_raster.open_image(name, factors.scores, True).raster("brc")
    if (
        scores.shape[:2] != image.shape[1:]
        or scores.shape[2] < len(factors.basis)
        or len(factors.tables) != image.shape[0]
    ):
        return image
    return replace(image, array=Product(scores, factors))


def product_of(raster: Raster) -> Product | None:
    """Find the factors whose product is a raster's values as they are."""
    reader = raster.reader
    if not (isinstance(reader, Decoder) and isinstance(reader.array, Product) and reader.bands is None):
        return None
    is_plain = reader.axes == "brc" and not reader.encoding.rescales and np.isnan(reader.encoding.nodata).all()
    return reader.array if is_plain else None
