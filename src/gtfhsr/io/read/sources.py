"""From what the user typed to the images that it could mean."""

import os
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gtfhsr.errors import InputError
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.formats import envi, gdal_raster, hdf5, matlab, netcdf, numpy_files, zarr_store
from gtfhsr.io.formats.factors import product
from gtfhsr.io.read.several import planes
from gtfhsr.io.references import is_vrt
from gtfhsr.io.storage import container
from gtfhsr.io.storage.stored import StoredImage
from gtfhsr.io.storage.variables import Variable

_CONTAINERS: dict[bytes, Callable[[Path], list[Variable]]] = {
    b"\x93NUMPY": numpy_files.npy_variables,
    matlab.V73_MARK: matlab.v73_variables,
    b"MATLAB": matlab.v5_variables,
    hdf5.MARK: hdf5.variables,
    b"CDF\1": netcdf.classic_variables,
    b"CDF\2": netcdf.classic_variables,
    b"CDF\5": netcdf.classic_variables,
}
_CONTAINER_SUFFIXES = {".npz": numpy_files.npz_variables, ".mat": matlab.v5_variables, ".h5": hdf5.variables}
_CONTAINER_SUFFIXES |= dict.fromkeys((".hdf5", ".he5"), hdf5.variables)  # a user block may precede the mark
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".bmp")


@dataclass(frozen=True)
class Source:
    """One file, and the images in it that the user may mean. An image is described only once chosen."""

    name: str
    path: Path
    images: dict[str, Callable[[], StoredImage]]  # by variable name; "" for a file that is one image
    likely: list[str]  # without the planes that look like a cube's mask or labels
    listing: str = ""

    def ambiguous(self) -> InputError:
        example = shlex.quote(f"{self.name}:{self.likely[0]}")
        return InputError(f"{self.name} holds several images: {self.listing}. Name one, as in {example}")


def split_source(source: str | Path) -> tuple[str, str | None]:
    """FILE and NAME of FILE:NAME. A file whose own name has a colon comes first."""
    text = os.fspath(source)
    cuts = [len(text), *(position for position in reversed(range(1, len(text))) if text[position] == ":")]
    for cut in cuts:
        if text and os.path.exists(text[:cut]):  # noqa: PTH110, as Path.exists raises on overlong names
            return text[:cut], text[cut + 1 :] or None
    if "://" in text or text.startswith("/vsi"):
        raise InputError(f"{text} is not a local file. Download it first.")
    if text and Path(f"{text}.hdr").is_file():
        return f"{text}.hdr", None
    raise InputError(f"{text} does not exist. Check the path.")


def container_variables(path: Path) -> list[Variable] | None:
    """None if the file is no container."""
    if path.is_dir():
        return zarr_store.variables(path) if zarr_store.is_store(path) else None
    start = _first_bytes(path)
    read = next((read for mark, read in _CONTAINERS.items() if start.startswith(mark)), None)
    read = read or _CONTAINER_SUFFIXES.get(path.suffix.lower())
    return read(path) if read else None


def find_images(source: str | Path) -> Source:
    name, wanted = split_source(source)
    path = Path(name).absolute()
    with wrap_read_errors(name):
        variables = container_variables(path)
        if variables is None:
            if wanted is not None:
                raise InputError(f"{name} has no named arrays. Leave out ':{wanted}'.")
            image = _single_image(name, path)
            return Source(name, path, {"": lambda: image}, [""])
        families = planes.find_families(variables, wanted)
        images = [] if families and wanted else container.choose_variables(name, variables, wanted)
    named = wanted is not None or len(images) > 1
    openers: dict[str, Callable[[], StoredImage]] = {
        image.name: partial(_describe, f"{name}:{image.name}" if named else name, image, variables, path)
        for image in images
    }
    likely, listing = [image.name for image in container.likely_images(images)], container.listing(images)

    # Planes beside a cube are its masks or angles. Without one, the other planes are those of the families.
    if families and not any(sum(length > 1 for length in image.shape) > 2 for image in images):
        joined = {
            key: partial(planes.join_planes, f"{name}:{key}", found, variables, path) for key, found in families.items()
        }
        members = {plane.name for found in families.values() for plane in found}
        openers = {key: opener for key, opener in openers.items() if key not in members} | joined
        likely = list(families)
        listing = ", ".join(f"{key} ({len(found)} bands)" for key, found in families.items())
    return Source(name, path, openers, likely, listing)


def _describe(name: str, image: Variable, variables: list[Variable], path: Path) -> StoredImage:
    return container.stored_image(name, image, variables, (path,), container.stored_axes(image, variables))


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        return file.read(16)


def is_tiff(path: Path) -> bool:
    return _first_bytes(path).startswith(_TIFF_MARKS)


def _single_image(name: str, path: Path) -> StoredImage:
    if path.suffix.lower() == ".hdr":
        if not envi.is_header(path):
            raise InputError(f"{name} is no ENVI header: it does not start with ENVI. Name the data file.")
        return envi.open_image(name, path, None)
    tiff = is_tiff(path)
    # A header of the same stem may belong to another file, so formats that describe themselves come first.
    if not tiff and path.suffix.lower() not in _PICTURE_SUFFIXES and (header := envi.header_of(path)):
        return envi.open_image(name, header, path)
    return product.open_image(name, path) if is_vrt(path) else gdal_raster.open_image(name, path, tiff)
