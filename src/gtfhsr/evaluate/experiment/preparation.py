"""From a file's cube to a reference: crop, drop bands, raise to a power, scale, and find the MSI's bands."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.raster import Bands
from gtfhsr.io.storage.spectral import nm_per_unit
from gtfhsr.io.tables.specs import simulated_srf
from gtfhsr.io.tables.srf_table import read_srf
from gtfhsr.io.text import read_text
from gtfhsr.ops.sensors import srf as srfs
from gtfhsr.ops.sensors.catalogue import find_sensor

Window = tuple[range, range]

_NUMBER = re.compile(r"\d*\.?\d+(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Preparation:
    crops: tuple[Window, ...] = ()
    dropped: tuple[range, ...] = ()  # band numbers, from 1
    power: float = 1.0
    wavelengths: str | None = None  # FIRST:LAST or a file, for the bands before any is dropped
    srf: str | None = None  # a sensor or a file; None is the paper's Landsat bands

    @classmethod
    def parsed(
        cls, crops: Sequence[str], dropped: str | None, power: float, wavelengths: str | None, srf: str | None
    ) -> Self:
        """From the command line's spellings."""
        if not 0 < power < math.inf:
            raise InputError(f"--power is {power}. Give a positive number.")
        bands = tuple(map(_band_range, dropped.split(","))) if dropped else ()
        return cls(tuple(map(_window, crops)), bands, power, wavelengths, srf)

    def applied(self, cube: np.ndarray, bands: Bands) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The reference cube, its wavelengths and the SRF."""
        kept = self.kept_bands(cube, bands)
        wavelengths = self._wavelengths(len(kept), bands)
        wavelengths = None if wavelengths is None else wavelengths[kept]
        cube = np.ascontiguousarray(cube[..., kept])
        if missing := np.count_nonzero(~np.isfinite(cube).all(2)):
            raise InputError(f"{missing} pixels lack data. Leave them out with --crop or --drop-bands.")
        if cube.max() <= 0:
            raise InputError("No value is positive. Check the file, and --crop.")
        cube /= cube.max()
        if self.power != 1:
            np.copysign(abs(cube) ** self.power, cube, out=cube)
        return cube, wavelengths, self._responses(wavelengths, kept)

    @property
    def of_bands(self) -> str:
        """In words, the steps that a real pair takes too."""
        dropped = ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in self.dropped)
        return f"dropped bands {dropped or 'none'}; scaled to a maximum of 1"

    def __str__(self) -> str:
        return (
            f"{self.of_bands}; power {self.power:g}; wavelengths {self.wavelengths or 'as stored'}; "
            f"SRF {self.srf or 'six Landsat 7 bands'}"
        )

    def kept_bands(self, cube: np.ndarray, bands: Bands) -> np.ndarray:
        kept = ~np.isnan(cube).all((0, 1)) & np.array(bands.good or True)
        for span in self.dropped:
            if span[-1] > len(kept):
                raise InputError(f"It has {len(kept)} bands, and no band {span[-1]}. Change --drop-bands.")
            kept[span.start - 1 : span.stop - 1] = False
        if kept.sum() < 2:
            raise InputError("Fewer than two bands are left. Check the file, --crop and --drop-bands.")
        return kept

    def _wavelengths(self, count: int, bands: Bands) -> np.ndarray | None:
        if self.wavelengths is None:
            return None if bands.wavelengths is None else np.array(bands.wavelengths)
        if ends := re.fullmatch(f"({_NUMBER.pattern}):({_NUMBER.pattern})", self.wavelengths):
            values = np.linspace(float(ends[1]), float(ends[2]), count)
        else:
            values = np.array(_NUMBER.findall(read_text(self.wavelengths)[0]), float)
        if len(values) != count or (factor := nm_per_unit(values)) is None:
            raise InputError(
                f"--wavelengths {self.wavelengths} is not one wavelength for each of its {count} bands. "
                "Give them in nm, as FIRST:LAST or listed in a text file."
            )
        return values * factor

    def _responses(self, wavelengths: np.ndarray | None, kept: np.ndarray) -> np.ndarray:
        source = self.srf or "landsat7:1,2,3,4,5,7"
        if find_sensor(source) is None and isinstance(matrix := read_srf(source), np.ndarray):
            matrix = matrix if matrix.shape[1] in (len(kept), kept.sum()) else matrix.T
            matrix = matrix[:, kept] if matrix.shape[1] == len(kept) else matrix
            return srfs.checked(matrix, min(matrix.shape), int(kept.sum()))
        if wavelengths is None:
            raise InputError("It states no wavelengths. Give them, as in --wavelengths 400:2500.")
        try:
            return simulated_srf(source, Bands(tuple(wavelengths)), np.ones(len(wavelengths), bool))
        except InputError as error:
            raise InputError(
                f"Its bands, {wavelengths.min():g} to {wavelengths.max():g} nm, miss some of those of "
                f"{self.srf or 'Landsat 7'}. Choose bands that it covers, as in --srf landsat7:1,2,3,4."
            ) from error


def _window(text: str) -> Window:
    if found := re.fullmatch(r"(\d{1,9}):(\d{1,9}),(\d{1,9}):(\d{1,9})", text.replace(" ", "")):
        top, bottom, left, right = map(int, found.groups())
        if top < bottom and left < right:
            return range(top, bottom), range(left, right)
    raise InputError(f"--crop is {text!r}. Give rows and columns as slices, as in 0:256,0:256.")


def _band_range(text: str) -> range:
    if found := re.fullmatch(r"(\d{1,9})(?:[-–](\d{1,9}))?", text.replace(" ", "")):
        first, last = int(found[1]), int(found[2] or found[1])
        if 1 <= first <= last:
            return range(first, last + 1)
    raise InputError(f"--drop-bands holds {text!r}. Give band numbers from 1, as in 1-4,76,101-111.")
