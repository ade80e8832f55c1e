"""An image as a file holds it, before its axis order is settled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.checks import check_shape
from gtfhsr.io.raster import Bands, Grid, Raster, Stored
from gtfhsr.io.storage.dates import find_date
from gtfhsr.io.storage.encoding import Decoder, Encoding


def image_axes(shape: tuple[int, ...]) -> list[int]:
    """The positions of the axes that matter: beyond three, those of length one (a single time) do not."""
    kept = list(range(len(shape)))
    for position in [position for position in kept if shape[position] == 1][: max(len(shape) - 3, 0)]:
        kept.remove(position)
    return kept


@dataclass(frozen=True)
class StoredImage:
    name: str
    array: Any  # indexed with a tuple of slices
    shape: tuple[int, ...]
    axes: str | None  # the order of the image axes, if the file tells it
    bands_for: Callable[[int], Bands]  # which vectors describe the bands depends on how many there are
    encoding: Encoding = field(default_factory=Encoding)
    grid: Grid = field(default_factory=Grid)
    files: tuple[Path, ...] = ()
    resident_bytes: int = 0
    cache_bytes: int = 0
    dtype: np.dtype | None = None  # where the array does not tell it
    acquired: str = ""  # the time, as a tag states it

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self.shape[position] for position in image_axes(self.shape))

    def checked_axes(self, axes: str) -> str:
        """The user's axis order, as it applies to this image."""
        letters = axes.strip().lower()
        if len(self.lengths) == 2 and sorted(letters) in (["c", "r"], ["b", "c", "r"]):
            return letters.replace("b", "")
        if sorted(letters) != ["b", "c", "r"]:
            raise InputError(
                f"{self.name}: {axes!r} is no axis order. Give r (row), c (column) and b (band) once each, "
                "such as rcb or brc."
            )
        return letters

    def shape_as(self, axes: str) -> tuple[int, int, int]:
        lengths = dict(zip(axes, self.lengths))
        return lengths["r"], lengths["c"], lengths.get("b", 1)

    def raster(self, axes: str) -> Raster:
        shape = self.shape_as(axes)
        check_shape(self.name, shape)
        for values in self.encoding.scale, self.encoding.offset:
            if len(values) not in (1, shape[2]):
                raise InputError(
                    f"{self.name} has {len(values)} scales or offsets for {shape[2]} bands. Give one for each band, "
                    "or apply them before you select bands (mask_and_scale=True in rioxarray)."
                )
        letters = dict(zip(image_axes(self.shape), axes))
        every_axis = "".join(letters.get(position, "1") for position in range(len(self.shape)))
        reader = Decoder(self.name, self.array, every_axis, self.encoding)
        grid = self.grid if self.axes in (None, axes) else Grid()  # it described other axes
        memory = self.resident_bytes, self.cache_bytes
        bands, stored = self.bands_for(shape[2]), self._described(axes, shape[2])
        dates = find_date(self.acquired) or find_date(self.name)
        return Raster(self.name, shape, reader, grid, bands, self.files, *memory, stored=stored, dates=dates)

    def _described(self, axes: str, count: int) -> Stored:
        encoding, dtype = self.encoding, getattr(self.array, "dtype", self.dtype)
        scale, offset = (tuple(np.broadcast_to(terms, count).tolist()) for terms in (encoding.scale, encoding.offset))
        return Stored(axes, None if dtype is None else np.dtype(dtype).name, scale, offset, encoding.nodata)
