"""The one type that every file format is read into."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Transform = tuple[float, float, float, float, float, float]


@dataclass(frozen=True)
class Grid:
    """Where the pixels lie. Either part may be unknown."""

    # (a, b, c, d, e, f): the corner of pixel (row, col) is at x = a·col + b·row + c, y = d·col + e·row + f.
    transform: Transform | None = None
    crs: str | None = None  # WKT


@dataclass(frozen=True)
class Bands:
    """What is known of each band, in the file's own band order."""

    wavelengths: tuple[float, ...] | None = None  # centres, in nm
    fwhm: tuple[float, ...] | None = None  # in nm
    names: tuple[str, ...] | None = None
    good: tuple[bool, ...] | None = None  # the bad-band list: False marks a bad band


@dataclass(frozen=True)
class Raster:
    """An image that is read a window at a time. It pickles, so that workers can read for themselves."""

    name: str  # as the user gave it, for messages
    shape: tuple[int, int, int]  # rows, cols, bands
    reader: Callable[[slice, slice], np.ndarray]  # gets slices that lie within the image
    grid: Grid = Grid()
    bands: Bands = Bands()
    files: tuple[Path, ...] = ()  # every file or folder that it reads
    resident_bytes: int = 0  # memory that reading needs whatever the window: whole arrays, large blocks
    cache_bytes: int = 0  # the part of that which must fit into GDAL's cache

    def read(self, rows: slice = slice(None), cols: slice = slice(None)) -> np.ndarray:
        """A new float32 array (rows, cols, bands) of physical values, NaN where there is no data."""
        return self.reader(slice(*rows.indices(self.shape[0])[:2]), slice(*cols.indices(self.shape[1])[:2]))
