"""What the report is told of a fusion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gtfhsr.io.raster import Bands
from gtfhsr.methods.result import Result
from gtfhsr.model.degradation import Blur


@dataclass(frozen=True, eq=False)
class FusionView:
    """A fusion, or one window of a large one. Images are (rows, cols, bands), and may hold NaN."""

    hsi: np.ndarray
    msi: np.ndarray
    result: Result
    blur: Blur  # from the cube's grid to this HSI
    hsi_name: str
    msi_name: str
    hsi_bands: Bands
    msi_bands: Bands
    facts: Mapping[str, str]  # shown as they are
    timings: Mapping[str, float]  # in seconds
    warnings: Sequence[str]
