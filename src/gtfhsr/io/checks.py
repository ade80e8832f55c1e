"""Size limits, and the errors that every reader shares."""

import math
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


def describe_shape(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def check_shape(name: str, shape: tuple[int, int, int]) -> None:
    rows, cols, bands = shape
    if min(shape) < 1:
        raise InputError(f"{name} is empty: its size is {describe_shape(shape)}. Export the image again.")
    if max(rows, cols) > MAX_SIDE or bands > MAX_BANDS or math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{name} claims a size of {describe_shape(shape)}, over the limits of {MAX_SIDE} pixels a side, "
            f"{MAX_BANDS} bands and {MAX_VALUES:.0e} values. Check its header and its axis order."
        )


def check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        held = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InputError(f"{name} holds {held}. Save it as real numbers, such as reflectance or radiance.")


def check_loadable(name: str, n_bytes: int) -> None:
    if n_bytes > MAX_LOADED_BYTES:
        raise InputError(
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


@contextmanager
def blaming(name: str | Path) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an InputError that names the file."""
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
        cause = " ".join(str(error.__cause__ or error).split())[:160]
        raise InputError(f"{name} is truncated or damaged ({cause}). Copy, download or export it again.") from error
