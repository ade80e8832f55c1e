"""The one type that every file format is read into."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gtfhsr.io.flags import Flag

Transform = tuple[float, float, float, float, float, float]
Reader = Callable[[slice, slice], np.ndarray]  # of a window of rows and columns

# The flags that masks set. They are plain integers, which keep the type of a uint8 array.
CLOUD, SHADOW, SATURATED = int(Flag.CLOUD_OR_CHANGE), int(Flag.BLANK), int(Flag.SATURATED)
INVALID, USER_MASK = int(Flag.NO_DATA), int(Flag.USER_MASK)
MASK_NAMES = {CLOUD: "cloud", SHADOW: "shadow", SATURATED: "saturated", INVALID: "invalid", USER_MASK: "user mask"}


@dataclass(frozen=True, eq=False)
class Swath:
    """The centre of every pixel of an image that lies on no regular grid."""

    x: np.ndarray  # (rows, cols), in the grid's CRS: longitude or easting. NaN where unknown
    y: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Where the pixels lie. Either part may be unknown."""

    # (a, b, c, d, e, f): the corner of pixel (row, col) is at x = a·col + b·row + c, y = d·col + e·row + f.
    transform: Transform | None = None
    crs: str | None = None  # WKT
    swath: Swath | None = None  # in place of a transform
    # (row, col, x, y), counted from the first pixel's corner as GDAL does. With a transform too, if one fits them.
    control_points: tuple[tuple[float, float, float, float], ...] | None = None
    rpcs: tuple[tuple[str, str], ...] | None = None  # GDAL's RPC tags. They locate nothing without a terrain model
    rounding: float = field(default=0.0, compare=False)  # of the coordinates that the transform was fitted to


@dataclass(frozen=True)
class Bands:
    """What is known of each band, in the file's own band order."""

    wavelengths: tuple[float, ...] | None = None  # centres, in nm
    fwhm: tuple[float, ...] | None = None  # in nm
    names: tuple[str, ...] | None = None
    good: tuple[bool, ...] | None = None  # the bad-band list: False marks a bad band
    edges: tuple[tuple[float, float], ...] | None = None  # (lower, upper) in nm, as an MSI product states them
    detectors: tuple[int, ...] | None = None  # which detector of an HSI records each band, from 0


@dataclass(frozen=True)
class Stored:
    """How the file holds the values, to tell users: physical = stored · scale + offset. Reading has applied it all."""

    axes: str | None = None  # as in "brc"
    dtype: str | None = None
    scale: tuple[float, ...] = ()  # of each band
    offset: tuple[float, ...] = ()
    nodata: tuple[float, ...] = ()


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
    product: str | None = None  # as in "EnMAP L2A"
    masks: tuple[str, ...] = ()  # what its masks mark, of MASK_NAMES
    mask_reader: Callable[[slice, slice], np.ndarray] | None = None  # their bits, uint8 (rows, cols, 1 or bands)
    stored: Stored = Stored()
    dates: tuple[datetime.date, ...] = ()  # on which it was taken, as far as its files tell

    def read(self, rows: slice = slice(None), cols: slice = slice(None)) -> np.ndarray:
        """A new float32 array (rows, cols, bands) of physical values, NaN where there is no data."""
        return self.reader(slice(*rows.indices(self.shape[0])[:2]), slice(*cols.indices(self.shape[1])[:2]))
