"""From stored numbers to physical values: scale, offset and nodata."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.checks import check_real, wrap_read_errors

USUAL_FILLS = (-9999, -32767, -32768, -99999)
HUGE = 1e30  # float fills sit near the limit of the type, and are rounded in many ways
COMPILED_TYPES = tuple(map(np.dtype, ("int16", "uint16", "float32")))  # that a kernel transposes
_EXTREMES = {True: (np.fmin, np.fmax), False: (np.minimum, np.maximum)}  # by whether there may be NaN
_FEW_VALUES = 1 << 16  # NumPy transposes these in no time


@dataclass(frozen=True)
class Encoding:
    """physical = stored · scale + offset. Scale and offset have one value, or one for each band."""

    scale: tuple[float, ...] = (1.0,)
    offset: tuple[float, ...] = (0.0,)
    nodata: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None  # of the stored values
    unsigned: bool = False  # NetCDF 3 keeps unsigned integers in signed types

    @property
    def rescales(self) -> bool:
        return any(scale != 1 for scale in self.scale) or any(self.offset)


@dataclass
class Decoder:
    """The reader of a Raster: cuts a window from a stored array and decodes it."""

    name: str
    array: Any  # indexed with a tuple of slices; may give a masked array
    axes: str  # a letter for each stored axis: r, c, b, or 1 for an extra axis of length one
    encoding: Encoding
    warned: bool = False
    bands: np.ndarray | None = None  # those that are read, if not all

    def of_bands(self, indices: list[int]) -> "Decoder | None":
        """Make the reader of these bands alone. None if the array takes no list of bands as its first index."""
        if self.axes != "brc" or not getattr(self.array, "takes_band_lists", False):
            return None
        scale, offset = (
            terms if len(terms) == 1 else tuple(terms[n] for n in indices)
            for terms in (self.encoding.scale, self.encoding.offset)
        )
        bands = np.array(indices, int) if self.bands is None else self.bands[indices]
        return replace(self, encoding=replace(self.encoding, scale=scale, offset=offset), bands=bands)

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        with wrap_read_errors(self.name):
            wanted = {"r": rows, "c": cols, "b": slice(None) if self.bands is None else self.bands}
            index = tuple(wanted.get(axis, slice(None)) for axis in self.axes)
            window = self._bands_last(np.asanyarray(self.array[index]))
        check_real(self.name, window.dtype)
        stored = np.asarray(window)
        if self.encoding.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        with np.errstate(over="ignore", invalid="ignore"):
            values = _as_float32(stored)
            if np.ma.is_masked(window):
                values[np.ma.getmaskarray(window)] = np.nan
            if values.size:
                self._blank(values, stored)
            if any(scale != 1 for scale in self.encoding.scale):
                values *= np.array(self.encoding.scale, np.float32)
            if any(self.encoding.offset):
                values += np.array(self.encoding.offset, np.float32)
        return values

    def _bands_last(self, window: np.ndarray) -> np.ndarray:
        window = window[tuple(0 if axis == "1" else slice(None) for axis in self.axes)]
        axes = self.axes.replace("1", "")
        if "b" not in axes:
            window, axes = window[..., None], axes + "b"
        return window.transpose([axes.index(axis) for axis in "rcb"])

    def _blank(self, values: np.ndarray, stored: np.ndarray) -> None:
        """Put NaN for the fills. The range of the values tells which of them need be looked for."""
        encoding, is_float = self.encoding, stored.dtype.kind == "f"
        # float32 tells apart all integers up to 2**24; wider ones are compared as they are stored.
        exact = stored if stored.dtype.kind in "iu" and stored.itemsize > 2 else values
        ranged = values if is_float else stored
        low, high = (float(extreme.reduce(ranged, axis=None)) for extreme in _EXTREMES[is_float])
        for fill in encoding.nodata:
            compared = np.float32(fill) if exact is values else fill
            if low <= float(compared) <= high:
                np.copyto(values, np.nan, where=exact == compared)
        if encoding.valid:
            np.copyto(values, np.nan, where=(stored < encoding.valid[0]) | (stored > encoding.valid[1]))
        if (is_float or not encoding.nodata) and (low <= max(USUAL_FILLS) or high >= HUGE):
            self._blank_undeclared(values)

    def _blank_undeclared(self, values: np.ndarray) -> None:
        fills = np.isin(values, np.array(USUAL_FILLS, np.float32)) | (np.abs(values) >= HUGE)
        if fills.any() and not self.warned:
            self.warned = True
            warn(
                f"{self.name} holds the value {values.flat[fills.argmax()]:g}, which it does not declare as "
                "nodata. It is taken to mark missing data."
            )
        values[fills] = np.nan


def transpose_by_kernel(source: np.ndarray, out: np.ndarray) -> bool:
    """Set out[n] = source[n]ᵀ if the kernel can and is worth it, and tell whether it did."""
    is_compiled = source.dtype in COMPILED_TYPES and out.dtype == np.float32
    is_plain = all(array.flags.aligned and array.strides[2] == array.itemsize for array in (source, out))
    # A program that only reads or writes is not made to wait for Numba.
    if not (is_compiled and is_plain and source.size > _FEW_VALUES and "numba" in sys.modules):
        return False
    from gtfhsr.kernels.planes.transposition import transpose

    transpose(source, out, threads=1)
    return True


def _as_float32(stored: np.ndarray) -> np.ndarray:
    if abs(stored.strides[2]) == stored.itemsize or stored.shape[2] == 1:
        return np.array(stored, np.float32, order="C")
    values = np.empty(stored.shape, np.float32)
    if transpose_by_kernel(stored.swapaxes(1, 2), values):
        return values

    # Band planes lie far apart: gather one line of each, so that the transpose runs within the cache.
    axis = 0 if stored.strides[0] >= stored.strides[1] else 1
    for target, line in zip(np.moveaxis(values, axis, 0), np.moveaxis(stored, axis, 0)):
        target[...] = np.array(line.T, np.float32, order="C").T
    return values
