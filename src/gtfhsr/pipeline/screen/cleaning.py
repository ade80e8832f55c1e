"""The screen's verdicts on one image, as a reader: any window comes out as it would of the whole."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gtfhsr.io.raster import Raster
from gtfhsr.pipeline.screen.fill import MARGIN, Blend, Fill, Smear

Reader = Callable[[slice, slice], np.ndarray]


@dataclass(frozen=True, eq=False)
class Cleaning:
    """What is taken out of an image as it is read."""

    shape: tuple[int, ...]  # of the image as it is stored
    fills: tuple[Fill | Smear | Blend, ...] = ()
    lines: tuple[np.ndarray, np.ndarray] | None = None  # the rows and columns that are kept, if some are repeats

    def applied_to(self, raster: Raster) -> Raster:
        if not self.fills and self.lines is None:
            return raster
        shape = raster.shape if self.lines is None else (len(self.lines[0]), len(self.lines[1]), raster.shape[2])
        masks = raster.mask_reader and functools.partial(replace(self, fills=()).read, raster.mask_reader)
        return replace(raster, shape=shape, reader=functools.partial(self.read, raster.reader), mask_reader=masks)

    def source_window(self, rows: slice, cols: slice) -> tuple[slice, slice]:
        """Return the stored pixels on which a window depends."""
        margin = 0 if all(isinstance(fill, Fill) and fill.is_telling for fill in self.fills) else MARGIN
        down, across = (
            slice(max(int(kept.min()) - margin, 0), min(int(kept.max()) + 1 + margin, size))
            for kept, size in zip(self._kept(rows, cols), self.shape)
        )
        return down, across

    def read(self, reader: Reader, rows: slice, cols: slice) -> np.ndarray:
        down, across = self.source_window(rows, cols)
        image = reader(down, across)
        for fill in self.fills:
            image = fill.removed(image)
        if self.lines is None:
            return image[
                rows.start - down.start : rows.stop - down.start, cols.start - across.start : cols.stop - across.start
            ]
        kept = self._kept(rows, cols)
        return image[np.ix_(kept[0] - down.start, kept[1] - across.start)]

    def _kept(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray]:
        if self.lines is None:
            return np.arange(rows.start, rows.stop), np.arange(cols.start, cols.stop)
        return self.lines[0][rows], self.lines[1][cols]
