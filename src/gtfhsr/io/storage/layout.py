"""What an output holds besides its pixels."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.location.mesh import is_located
from gtfhsr.io.raster import Bands, Grid

FORMAT_VERSION = 1
INT16_NODATA, INT16_MAX = -32768, 32767
_LEAST_STEPS, _FEW_STEPS = 10, 100  # up to an image's peak: below these an int16 scale is refused, and warned of


def int16_scale_for(peak: float, given: float | None = None) -> float:
    """Choose the step of int16 values, or check the user's, for an image whose values reach about `peak`."""
    # A power of ten, with room for fine pixels to be brighter than the coarse ones.
    fitting = 10.0 ** math.ceil(math.log10(2 * (peak or 1) / INT16_MAX))
    if given is not None and 0 < peak < _FEW_STEPS * given:
        message = (
            f"The int16 scale {given:g} leaves about {round(peak / given) + 1} distinct values, since the image "
            f"reaches only {peak:.3g}. The scale applies to physical values, such as a product's reflectance, not to "
            f"its stored numbers. Give --scale {fitting:g}, or leave the scale out."
        )
        if peak < _LEAST_STEPS * given:
            raise InputError(message)
        warn(message)
    return fitting if given is None else given


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, int, int]  # rows, cols, bands
    grid: Grid = field(default_factory=Grid)
    bands: Bands = field(default_factory=Bands)
    int16_scale: float | None = None  # stored = round(value / scale); None stores float32
    provenance: Mapping[str, str] = field(default_factory=dict)
    cog: bool = False  # compressed, with overviews
    compress: bool = False

    def __post_init__(self) -> None:
        if self.int16_scale is not None and not 0 < self.int16_scale < math.inf:
            raise InputError(f"The int16 scale is {self.int16_scale}. Give a positive number, such as 0.0001.")

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("<f4" if self.int16_scale is None else "<i2")

    @property
    def nodata(self) -> float:
        return math.nan if self.int16_scale is None else INT16_NODATA

    @property
    def is_compressed(self) -> bool:
        return self.cog or self.compress

    @property
    def is_curved(self) -> bool:
        """Whether it is located by a swath or by control points, which no transform fits."""
        return self.grid.transform is None and is_located(self.grid)

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def tags(self) -> dict[str, str]:
        # File names that are not valid UTF-8 reach us with surrogates, which no format can hold.
        texts = {key: str(text).encode(errors="replace").decode() for key, text in self.provenance.items()}
        return {**texts, "gtfhsr_format": str(FORMAT_VERSION)}

    def band_vectors(self) -> dict[str, np.ndarray]:
        """What is known of the bands, under the names that the readers look for."""
        bands = self.bands
        vectors: dict[str, tuple[Any, Any]] = {
            "wavelength": (bands.wavelengths, float),
            "fwhm": (bands.fwhm, float),
            "bbl": (bands.good, np.int8),
            "band_name": (bands.names, str),
        }
        return {key: np.array(values, kind) for key, (values, kind) in vectors.items() if values is not None}

    def plain_variables(self) -> dict[str, np.ndarray]:
        """All metadata as arrays, for formats that have no attributes."""
        grid = self.grid
        known: dict[str, Any] = {
            **self.tags,
            "transform": grid.transform,
            "crs": grid.crs,
            "control_points": grid.control_points,
        }
        known |= {"swath_x": grid.swath.x, "swath_y": grid.swath.y} if grid.swath else {}
        known |= {"gdal_rpcs": json.dumps(dict(grid.rpcs))} if grid.rpcs else {}
        arrays = {key: np.asarray(value) for key, value in known.items() if value is not None and key != "cube"}
        return arrays | self.band_vectors() | {"gtfhsr_format": np.array(FORMAT_VERSION)}
