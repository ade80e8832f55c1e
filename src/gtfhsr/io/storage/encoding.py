"""From stored numbers to physical values: scale, offset and nodata."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.checks import check_real, wrap_read_errors

USUAL_FILLS = (-9999, -32767, -32768, -99999)
HUGE = 1e30  # float fills sit near the limit of the type, and are rounded in many ways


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

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        with wrap_read_errors(self.name):
            index = tuple({"r": rows, "c": cols}.get(axis, slice(None)) for axis in self.axes)
            window = self._bands_last(np.asanyarray(self.array[index]))
        check_real(self.name, window.dtype)
        stored = np.asarray(window)
        if self.encoding.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        with np.errstate(over="ignore", invalid="ignore"):
            values = _as_float32(stored)
            if np.ma.is_masked(window):
                values[np.ma.getmaskarray(window)] = np.nan
            self._blank_declared(values, stored)
            if stored.dtype.kind in "if" and values.size:
                self._blank_undeclared(values, floats=stored.dtype.kind == "f")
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

    def _blank_declared(self, values: np.ndarray, stored: np.ndarray) -> None:
        # float32 tells apart all integers up to 2**24; wider ones are compared as they are stored.
        exact = stored if stored.dtype.kind in "iu" and stored.itemsize > 2 else values
        for fill in self.encoding.nodata:
            if not np.isnan(fill):
                np.copyto(values, np.nan, where=exact == (np.float32(fill) if exact is values else fill))
        if self.encoding.valid:
            low, high = self.encoding.valid
            np.copyto(values, np.nan, where=(stored < low) | (stored > high))

    def _blank_undeclared(self, values: np.ndarray, floats: bool) -> None:
        if not floats and self.encoding.nodata:
            return
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        if not (low <= max(USUAL_FILLS) or high >= HUGE):
            return
        fills = np.isin(values, np.array(USUAL_FILLS, np.float32)) | (np.abs(values) >= HUGE)
        if fills.any() and not self.warned:
            self.warned = True
            warn(
                f"{self.name} holds the value {values.flat[fills.argmax()]:g}, which it does not declare as "
                "nodata. It is taken to mark missing data."
            )
        values[fills] = np.nan


def _as_float32(stored: np.ndarray) -> np.ndarray:
    if abs(stored.strides[2]) == stored.itemsize or stored.shape[2] == 1:
        return np.array(stored, np.float32, order="C")
    # Band planes lie far apart: gather one line of each, so that the transpose runs within the cache.
    values = np.empty(stored.shape, np.float32)
    axis = 0 if stored.strides[0] >= stored.strides[1] else 1
    for target, line in zip(np.moveaxis(values, axis, 0), np.moveaxis(stored, axis, 0)):
        target[...] = np.array(line.T, np.float32, order="C").T
    return values
