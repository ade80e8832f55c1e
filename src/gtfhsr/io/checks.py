"""Size limits, and the errors that every reader shares."""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, MissingExtraError

MAX_SIDE = 1_000_000
MAX_BANDS = 10_000
MAX_VALUES = 10**13
MAX_LOADED_BYTES = 16 * 2**30  # of an array that can only be read whole
MAX_TEXT_BYTES = 64 * 2**20  # of a header, a table or a manifest

_DAMAGE = re.compile(
    r"truncat|corrupt|premature|\bEOF\b|end of file|read error|contains no image"
    r"|(failed|cannot|can't|could not) (to )?read (directory|TIFF|bytes)"
    r"|IReadBlock failed|decod(e|ing) (error|fail)|crc|checksum|too short|filter returned failure|bad object header",
    re.IGNORECASE,
)
_MISSING_CODEC = re.compile(r"missing codec|not configured|codec not available|required filter|plugin", re.IGNORECASE)
# What files turn out to be, by their first bytes.
_CONTENTS = {
    rb"\Z": "is empty. Copy, download or export it again.",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Run git lfs pull.",
    rb"(?i)\s*<(!doctype html|html)": "is a web page, perhaps a login page. Download the data again.",
    rb"\x0e\x03\x13\x01": "is in HDF4, which is not read. Convert it with h4toh5, or to GeoTIFF.",
    rb"# Created by Octave|Octave-1-": "is in Octave's own format. Save it with the option -v7.",
    rb"[-+\d\s.,;eE]{32}": "holds numbers as text. Save the image as GeoTIFF, .npy or a binary .mat.",
    rb"\x80[\x02-\x05][\x95c}\]]": "is a pickle, which could run code and is never opened. Save it with numpy.save.",
}


class TooLargeError(InputError):
    """An input is past a limit on size, however it is read."""


def describe_shape(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def check_shape(name: str, shape: tuple[int, int, int]) -> None:
    rows, cols, bands = shape
    if min(shape) < 1:
        raise InputError(f"{name} is empty: its size is {describe_shape(shape)}. Export the image again.")
    if max(rows, cols) > MAX_SIDE or bands > MAX_BANDS or math.prod(shape) > MAX_VALUES:
        raise TooLargeError(
            f"{name} claims a size of {describe_shape(shape)}, over the limits of {MAX_SIDE} pixels a side, "
            f"{MAX_BANDS} bands and {MAX_VALUES:.0e} values. Check its header and its axis order."
        )


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        held = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InputError(f"{name} holds {held}. Save it as real numbers, such as reflectance or radiance.")


def check_loadable(name: str, n_bytes: int) -> None:
    if n_bytes > MAX_LOADED_BYTES:
        raise TooLargeError(
            f"{name} can only be read whole, and its size of {n_bytes / 2**30:.0f} GiB is over the limit of "
            f"{MAX_LOADED_BYTES // 2**30} GiB. Save it as GeoTIFF, ENVI or .npy."
        )


def check_length(path: Path, needed: int) -> None:
    size = path.stat().st_size
    if size < needed:
        raise InputError(
            f"{path} is truncated: it has {size:,} bytes, but its header describes {needed:,}. "
            "Copy or download it again, or correct the size in the header."
        )


def other_content(name: str | Path, path: Path, contents: dict[bytes, str] = _CONTENTS) -> str | None:
    """Why a file cannot be read, if its first bytes show that it is something else than was meant."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(256)
    except (OSError, ValueError):
        return None
    return next((f"{name} {words}" for mark, words in contents.items() if re.match(mark, start)), None)


@contextmanager
def wrap_read_errors(name: str | Path) -> Iterator[None]:
    """Turn whatever a parser raises into an InputError that names the file and the cause."""
    try:
        yield
    except (InputError, MissingExtraError, MemoryError, Warning):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist. Check the path.") from error
    except IsADirectoryError as error:
        raise InputError(f"{name} is a folder. Name a file in it.") from error
    except PermissionError as error:
        raise InputError(f"{name} may not be read. Check its permissions.") from error
    except Exception as error:
        raise InputError(other_content(name, Path(name)) or _explained(name, error)) from error


def _explained(name: str | Path, error: BaseException) -> str:
    """A file is called damaged only where the error shows it."""
    chain = [error]
    while chain[-1].__cause__:
        chain.append(chain[-1].__cause__)
    texts = [" ".join(str(link).split()) for link in chain]
    cause = texts[-1][:200] or type(error).__name__
    if codec := next(filter(_MISSING_CODEC.search, texts), None):
        return f"{name} has a compression that this installation lacks ({codec[:200]}). Save it with deflate, or none."
    if any("lock" in text.split() or "lock file" in text for text in texts):
        return f"{name} is locked, as by a program that is writing it ({cause}). Close it there."
    if isinstance(error, OSError) and error.errno and error.strerror:
        return f"{name} could not be read: {error.strerror[:200]}. Check the file system and the job's limits."
    if isinstance(error, EOFError | zipfile.BadZipFile | zlib.error | struct.error) or any(map(_DAMAGE.search, texts)):
        return f"{name} is truncated or damaged ({cause}). Copy, download or export it again."
    return f"{name} could not be read ({cause}). If other programs open it, export it from one as a GeoTIFF."
