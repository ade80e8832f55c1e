"""The images among a container's variables, with the metadata stored beside them."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import MAX_BANDS, check_real, describe_shape, wrap_read_errors
from gtfhsr.io.location.mesh import grid_from_points, grid_from_swath, swath_fits
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.storage.cf_grid import axes_of_dims, grid_of, has_swath, is_coordinate
from gtfhsr.io.storage.cf_mapping import checked_crs, stated_rpcs
from gtfhsr.io.storage.cf_packing import encoding_of, of_bands
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands
from gtfhsr.io.storage.stored import StoredImage, image_axes
from gtfhsr.io.storage.variables import Variable, as_text, nearest

MAX_LISTED = 12
_WAVELENGTHS = r"(?!good|bad|fwhm)(\w*_)?(wave_?len(gth)?s?|waves?|wls?|wvls?|lambdas?|band_?cent(er|re)s?)(_\w+)?"
_FWHM = r"(\w*_)?(fwhms?|band_?widths?|full_width_half_max)(_\w+)?"
_GOOD = r"bbl|good_?(bands|wavelengths)"
_OUR_LOCATION = ("control_points", "swath_x", "swath_y")
_NAMES = r"band_?names?|bands?|variable"


def choose_variables(name: str, variables: list[Variable], wanted: str | None) -> list[Variable]:
    """The variable called `wanted`, or else all that could be an image."""
    images = [variable for variable in variables if variable.is_image and variable.name not in _OUR_LOCATION]
    series = [v for v in variables if v.dtype.kind in "biuf" and len(image_axes(v.shape)) > 3]
    series = [v for v in series if wanted in (v.name, v.leaf) or (wanted is None and all(map(is_coordinate, images)))]
    if series:
        raise InputError(
            f"{name} holds {listing(series)}, with more axes than rows, columns and bands. Save one date or layer."
        )
    if not images:
        raise InputError(
            f"{name} holds no image: no numeric array with two or three axes (outside structs and cells). "
            "Save the cube as an array of its own."
        )
    if wanted is None:
        return images
    wanted = wanted.strip("/")
    found = [image for image in images if image.name == wanted] or [
        image for image in images if wanted.lower() in (image.name.lower(), image.leaf.lower())
    ]
    if len(found) != 1:
        raise InputError(f"{name} holds no one image called {wanted!r}. Choose from: {listing(images)}.")
    return found


def likely_images(images: list[Variable]) -> list[Variable]:
    """The cubes, and those planes that are too large to be a cube's mask, labels or PSF."""
    images = [image for image in images if not is_coordinate(image)] or images
    cubes = [image for image in images if len(image.shape) > 2]
    pixels = max((math.prod(cube.shape) // min(n for n in cube.shape if n > 1) for cube in cubes), default=0)
    return [image for image in images if len(image.shape) > 2 or math.prod(image.shape) > pixels]


def listing(images: list[Variable]) -> str:
    listed = ", ".join(f"{image.name} ({describe_shape(image.shape)})" for image in images[:MAX_LISTED])
    return listed + (f" and {len(images) - MAX_LISTED} more" if len(images) > MAX_LISTED else "")


def stored_axes(image: Variable, variables: list[Variable]) -> str | None:
    """The axis order, as far as the container tells it."""
    positions = image_axes(image.shape)
    if image.dims and (axes := axes_of_dims([image.dims[position] for position in positions], variables)):
        return axes
    if len(positions) == 2:
        return "rc"
    if _is_our_cube(image, variables):
        return "rcb"
    lengths = [image.shape[position] for position in positions]
    spectral = [bool(_beside(image, variables, _WAVELENGTHS, length)) for length in lengths]
    orders = ("brc", "rbc", "rcb")
    if sum(spectral) != 1:
        spectral = [has_swath(image, variables, order) for order in orders]
    return orders[spectral.index(True)] if sum(spectral) == 1 else None


def stored_image(
    name: str,
    image: Variable,
    variables: list[Variable],
    files: tuple[Path, ...],
    axes: str | None,
    encoding: Encoding | None = None,
) -> StoredImage:
    check_real(name, image.dtype)
    with wrap_read_errors(name):
        if _is_our_cube(image, variables):
            grid = _plain_grid(name, variables)
        else:
            grid = grid_of(name, image, variables, axes) if axes else Grid()
        encoding = encoding or encoding_of(name, image, band_numbers(variables))
    bands_for = partial(_bands, name, image, variables)
    return StoredImage(
        name, image.array, image.shape, axes, bands_for, encoding, grid, files, image.resident_bytes, dtype=image.dtype
    )


def _is_our_cube(image: Variable, variables: list[Variable]) -> bool:
    """Whether it is the cube of a .mat or .npz output, whose metadata are plain variables."""
    return image.name == "cube" and any(variable.name == "gtfhsr_format" for variable in variables)


def band_numbers(variables: list[Variable]) -> np.ndarray | None:
    """rioxarray's band coordinate, which counts the file's bands from 1."""
    found = [v for v in variables if v.leaf == "band" and len(v.shape) < 2 and v.dtype.kind in "iu"]
    return found[0].values().ravel() if found else None


def _plain_grid(name: str, variables: list[Variable]) -> Grid:
    named = {variable.name: variable for variable in variables}
    crs = checked_crs(name, named["crs"].texts()[0]) if "crs" in named else None
    if "swath_x" in named and "swath_y" in named and swath_fits(name, named["swath_x"].shape):
        return grid_from_swath(name, named["swath_x"].values(), named["swath_y"].values(), crs)
    if "control_points" in named and "transform" not in named:
        return grid_from_points(name, named["control_points"].values().reshape(-1, 4), crs)
    transform: Any = tuple(named["transform"].values().ravel().tolist()) if "transform" in named else None
    return Grid(transform, crs, rpcs=stated_rpcs(name, named["gdal_rpcs"].texts()[0]) if "gdal_rpcs" in named else None)


def _beside(
    image: Variable, variables: list[Variable], pattern: str, count: int, kinds: str = "biuf"
) -> list[Variable]:
    """Vectors of `count` values whose name matches, from the image's own attributes or its container."""
    if count > MAX_BANDS:
        return []
    own = [
        Variable(key, vector, vector.shape, vector.dtype, attrs={"units": image.text_attr(f"{key}_units")})
        for key, value in image.attrs.items()
        if re.fullmatch(pattern, key.lower())
        for vector in [np.atleast_1d(value)]
    ]
    found = [
        variable
        for variable in own + variables
        if re.fullmatch(pattern, variable.leaf.lower())
        and variable.is_vector
        and math.prod(variable.shape) == count
        and variable.dtype.kind in kinds
    ]
    return nearest(found, image)


def _bands(name: str, image: Variable, variables: list[Variable], count: int) -> Bands:
    def one(pattern: str, kinds: str = "biuf") -> Variable | None:
        found = _beside(image, variables, pattern, count, kinds)
        found = [variable for variable in found if image.leaf.lower() in variable.leaf.lower()] or found
        if any(not np.array_equal(other.values().ravel(), found[0].values().ravel()) for other in found[1:]):
            warn(f"{name}: any of {listing(found)} could describe its bands, so none is used.")
            return None
        return found[0] if found else None

    with wrap_read_errors(name):
        centres = one(_WAVELENGTHS) or _band_coordinate(image, variables, count)
        widths, good, labels = one(_FWHM), one(_GOOD), one(_NAMES, "OSUT")
        long_names = of_bands(tuple(map(as_text, np.ravel(image.attrs.get("long_name", [])))), band_numbers(variables))
        return describe_bands(
            name,
            count,
            centres.values() if centres else None,
            centres.text_attr("units", "unit") if centres else "",
            widths.values() if widths else None,
            labels.texts() if labels else long_names if count > 1 else None,
            good.values() if good else None,
        )


def _band_coordinate(image: Variable, variables: list[Variable], count: int) -> Variable | None:
    """A coordinate called "band", if it holds wavelengths rather than band numbers."""
    for variable in _beside(image, variables, r"bands?", count):
        values = variable.values()
        fractional = np.any(values % 1) and values.min() > 0.2
        if fractional or values.min() >= 300:
            return variable
    return None
