"""What the report is told of a fusion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gtfhsr.evaluate.self_check import SelfCheck
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.io.flags import Flag
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.methods.result import Result


@dataclass(frozen=True, eq=False)
class Overview:
    """The whole cube, in cells of `step` × `step` of its pixels."""

    step: int
    msi: np.ndarray  # each cell's mean; NaN where there is no data
    flags: np.ndarray  # the `Flag` bits that any pixel of the cell has
    drawn: np.ndarray  # False for cells that an earlier run fused, and that were not looked at again
    shares: Mapping[Flag | None, float]  # of the drawn pixels, that have each flag or none
    close_up: tuple[range, range]  # the cube's rows and columns that the report shows in full
    displacement: np.ndarray | None  # (rows, cols, 2) over the HSI, as (row, col) in MSI pixels, the shift included


@dataclass(frozen=True, eq=False)
class FusionView:
    """A fusion. `pair` and `result` are one tile, with its halo: the whole of a small scene."""

    pair: CalibratedPair
    result: Result
    kept: tuple[slice, slice]  # the close-up, within that tile
    flagged: np.ndarray  # (rows, cols) of the tile: pixels that were not fused in the ordinary way
    grid: Grid  # the cube's
    bands: np.ndarray  # those of the HSI's bands that the output has
    overview: Overview
    check: SelfCheck | None
    hsi_name: str
    msi_name: str
    hsi_bands: Bands
    msi_bands: Bands
    pixel_metres: np.ndarray | None  # the height and width of the cube's pixels
    facts: Mapping[str, str]  # shown as they are
    origins: Mapping[str, str]  # whether each part of the calibration was given or estimated
    timings: Mapping[str, float]  # in seconds
    warnings: Sequence[str]

    @property
    def cube(self) -> np.ndarray:
        return self.result.cube[self.kept]
