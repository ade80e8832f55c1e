"""A container that has one variable for each band, such as ACOLITE's rhos_443, rhos_492 and so on."""

import fnmatch
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.checks import check_real, wrap_read_errors
from gtfhsr.io.raster import Bands
from gtfhsr.io.storage import container
from gtfhsr.io.storage.cf_grid import is_coordinate
from gtfhsr.io.storage.cf_packing import encoding_of
from gtfhsr.io.storage.encoding import Decoder
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.stored import StoredImage, image_axes
from gtfhsr.io.storage.variables import Variable

_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)([aA]?|_?nm|_[A-Za-z]+)")  # rhos_443, B8A, Oa01_reflectance
_CENTRE_ATTRS = ("wavelength", "central_wavelength", "center_wavelength", "radiation_wavelength", "wave_nm")
_WIDTH_ATTRS = ("fwhm", "bandwidth", "width", "full_width_half_max")
LEAST_NM = 300  # a smaller number in a name only counts the bands


def find_families(variables: list[Variable], wanted: str | None) -> dict[str, list[Variable]]:
    """Find the sets of planes that are the bands of one image, each under a pattern such as rhos_*.

    `wanted` is the user's own pattern, or names with commas between them.
    """
    planes = [v for v in variables if v.is_image and sum(n > 1 for n in v.shape) == 2 and not is_coordinate(v)]
    if wanted is not None:
        is_one_array = any(wanted.strip("/") in (variable.name, variable.leaf) for variable in variables)
        if is_one_array or not re.search(r"[*?\[,]", wanted):
            return {}
        parts = [_in_order([v for v in planes if _matches(v, part.strip(" /"))]) for part in wanted.split(",")]
        return {wanted: [plane for part in parts for plane in part]} if all(parts) else {}

    families: dict[str, list[Variable]] = {}
    for plane in planes:
        if (named := _NUMBERED.fullmatch(plane.name)) and (_centre(plane) or re.match("(?i)b(and)?_?\\d", plane.leaf)):
            families.setdefault(f"{named[1]}*{named[3].lstrip('aA')}", []).append(plane)
    alike = (key for key, found in families.items() if len(found) > 1 and len({v.shape for v in found}) == 1)
    return {key: _in_order(families[key]) for key in alike}


def _matches(variable: Variable, pattern: str) -> bool:
    return any(fnmatch.fnmatchcase(name.lower(), pattern.lower()) for name in (variable.name, variable.leaf))


def _in_order(planes: list[Variable]) -> list[Variable]:
    """Sort by wavelength if every plane has one, and otherwise by the number in the name."""
    if all(map(_centre, planes)):
        return sorted(planes, key=lambda plane: _centre(plane) or 0)
    return sorted(planes, key=lambda plane: (_number_in_name(plane), plane.name))


def _number_in_name(plane: Variable) -> float:
    return float(named[2]) if (named := _NUMBERED.fullmatch(plane.leaf)) else 0.0


def _centre(plane: Variable) -> float | None:
    number = _number_in_name(plane)
    return _number_attr(plane, _CENTRE_ATTRS) or (number if LEAST_NM <= number <= 15_000 else None)


def _number_attr(plane: Variable, keys: tuple[str, ...]) -> float | None:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*\w*", plane.text_attr(*keys))
    return float(found[1]) if found else None


@dataclass(frozen=True)
class _Planes:
    """Indexed by (band, row, col). Each plane has a scale and a fill value of its own."""

    decoders: list[Decoder]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([decode(*index[1:])[..., 0] for decode in self.decoders[index[0]]])


def join_planes(name: str, planes: list[Variable], variables: list[Variable], path: Path) -> StoredImage:
    """Describe the planes as one image, on the grid of the first."""
    first = planes[0]
    for plane in planes:
        check_real(name, plane.dtype)
        if plane.shape != first.shape:
            raise InputError(f"{name}: {container.listing([first, plane])} differ in size. Choose planes of one size.")

    # A single date or layer is no axis of the image.
    kept = [position for position in image_axes(first.shape) if first.shape[position] > 1]
    order = container.stored_axes(first, variables) or "rc"
    letters = dict(zip(kept, order.replace("b", "") if len(first.shape) == 2 or first.dims else "rc"))
    axes = "".join(letters.get(position, "1") for position in range(len(first.shape)))
    with wrap_read_errors(name):
        decoders = [Decoder(f"{name} ({v.leaf})", v.array, axes, encoding_of(name, v)) for v in planes]
    grid = container.stored_image(name, first, variables, (path,), order).grid

    centres, widths = [_centre(v) for v in planes], [_number_attr(v, _WIDTH_ATTRS) for v in planes]
    unit, names = first.text_attr("wavelength_unit", "wavelength_units"), [plane.leaf for plane in planes]
    bands = describe_bands(
        name, len(planes), centres if all(centres) else None, unit, widths if all(widths) else None, names
    )
    shape = len(planes), first.shape[axes.index("r")], first.shape[axes.index("c")]
    image = StoredImage(name, _Planes(decoders), shape, "brc", lambda n: bands if n == shape[0] else Bands())
    return replace(
        image, grid=grid, files=(path,), resident_bytes=sum(v.resident_bytes for v in planes), dtype=first.dtype
    )
