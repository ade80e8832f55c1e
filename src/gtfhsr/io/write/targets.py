"""Which files an output consists of, and whether they may be written."""

import os
from collections.abc import Iterable
from pathlib import Path

from gtfhsr.errors import InputError
from gtfhsr.io.formats import envi, zarr_store
from gtfhsr.io.formats.factors import vrt

ENVI_SUFFIXES = (".hdr", ".img", ".bsq", ".bil", ".bip", ".dat")
MAX_NAME_BYTES = 240  # leaves room for the name of the work folder
_GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")


def output_files(path: Path) -> tuple[Path, ...]:
    """In the order of publishing: the header last."""
    if path.suffix.lower() == ".vrt":
        return vrt.output_files(path)
    return envi.output_files(path) if path.suffix.lower() in ENVI_SUFFIXES else (path,)


def stale_sidecars(path: Path) -> list[Path]:
    """Files that would lend a new output the metadata or overviews of an old one."""
    if path.suffix.lower() in ENVI_SUFFIXES:
        return [Path(f"{output_files(path)[0]}{suffix}") for suffix in (*_GDAL_SIDECARS, ".hdr")]
    return [Path(f"{file}{suffix}") for file in output_files(path) for suffix in _GDAL_SIDECARS]


def check_paths(paths: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse to write over an input, over anything without `overwrite`, or where writing will fail."""
    paths, inputs = list(paths), [Path(source) for source in inputs]
    inputs += [header for source in inputs if (header := _header_of_input(source))]
    try:
        for path in paths:
            for source in inputs:
                if _within(path, source) or _within(source, path):
                    raise InputError(f"Writing {path} would change the input {source}. Choose another name.")
        for path in paths:
            _check_folder(path)
            check_replaceable(path, overwrite)
    except OSError as error:
        raise InputError(f"{paths[0]} cannot be written: {error.strerror}. Choose another path.") from error


def check_replaceable(path: Path, overwrite: bool) -> None:
    if not os.path.lexists(path):
        return
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and zarr_store.is_store(path)):
        raise InputError(f"{path} is a folder, and no Zarr store that could be replaced. Choose another name.")
    if path.exists() and not (path.is_dir() or path.is_file()):
        raise InputError(f"{path} is not a regular file. Choose another name.")
    if not overwrite:
        raise InputError(f"{path} exists. Give --overwrite to replace it, or choose another name.")


def check_header_is_free(path: Path) -> None:
    """An ENVI header serves every data file of its stem, and replacing it would garble the others."""
    data, *_, header = 2 * output_files(path)
    if path.suffix.lower() in ENVI_SUFFIXES and header.is_file():
        for other in envi.data_files_of(header):
            if other.name != data.name:
                raise InputError(f"{header} is the header of {other}. Remove both, or choose another name.")


def _header_of_input(source: Path) -> Path | None:
    return envi.header_of(source) if source.is_file() and source.suffix.lower() in envi.DATA_SUFFIXES else None


def _within(inner: Path, outer: Path) -> bool:
    """Whether `inner` is `outer` or lies in it, through any kind of link."""
    if not outer.exists():
        return os.path.realpath(inner) == os.path.realpath(outer)
    real = Path(os.path.realpath(inner))
    return any(place.exists() and place.samefile(outer) for place in (real, *real.parents))


def _check_folder(path: Path) -> None:
    if len(os.fsencode(path.name)) > MAX_NAME_BYTES:
        raise InputError(f"{path} has too long a name. Keep it within {MAX_NAME_BYTES} bytes.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: the folder {path.parent} does not exist. Create it.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: the folder {path.parent} is read-only. Choose another.")
