"""How to decode a DataArray, whose attributes may describe values that it no longer holds.

xarray and rioxarray move the scale to `encoding` when they apply it, but leave the valid range in packed units.
Arithmetic then drops `encoding` and keeps the attributes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.storage.cf_packing import RANGE_ATTRS, SCALE_ATTRS, encoding_of, has_integer_limits
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.variables import Variable

PROBE_SIDE = 64  # values along each dimension that are looked at, where the attributes leave doubt
LARGEST_COUNT = 2**16  # of packed values
LEAST_PACKED_LIMIT = 127  # a valid range that ends lower is one of physical values


def remaining_encoding(name: str, array: Any, image: Variable, band_numbers: np.ndarray | None) -> Encoding:
    """What is still to be applied to the array's values."""
    stored_type = array.encoding.get("rasterio_dtype", array.encoding.get("dtype"))
    if array.dtype.kind != "f":
        return encoding_of(name, image, band_numbers)

    applied = {key: array.encoding[key] for key in (*SCALE_ATTRS, "_Unsigned") if key in array.encoding}
    limits = {key: image.attrs[key] for key in RANGE_ATTRS if key in image.attrs}
    if applied and limits:
        packed = replace(image, dtype=np.dtype(stored_type or "i2"), attrs=applied | limits)
        rest = replace(image, attrs={key: value for key, value in image.attrs.items() if key not in limits})
        valid = _unpacked_limits(encoding_of(name, packed, band_numbers), packed.dtype)
        return replace(encoding_of(name, rest, band_numbers), valid=valid)

    encoding = encoding_of(name, image, band_numbers)
    if stored_type is not None:  # as it came from its file
        return encoding
    packed_limits = encoding.valid if has_integer_limits(limits) else None
    if not (encoding.rescales or packed_limits):
        return encoding
    probe = _probe(array)
    if not np.any(probe % 1):
        return encoding
    if encoding.rescales and probe.max() <= LARGEST_COUNT * max(np.abs(encoding.scale)) + max(np.abs(encoding.offset)):
        warn(f"{name} has a scale among its attributes, but its values look scaled already. It is not applied again.")
        return Encoding(nodata=encoding.nodata)
    if (
        packed_limits
        and not encoding.rescales
        and (packed_limits[1] >= LEAST_PACKED_LIMIT or probe.max() < packed_limits[0])
    ):
        warn(f"{name} has a valid range of integers, but its values are no longer those. The range is not applied.")
        return replace(encoding, valid=None)
    return encoding


def _unpacked_limits(packing: Encoding, stored_type: np.dtype) -> tuple[float, float] | None:
    if packing.valid is None:
        return None
    slack = 0.5 if stored_type.kind in "iu" else 0  # so that rounding loses no value on a limit
    ends = np.array([[packing.valid[0] - slack], [packing.valid[1] + slack]]) * packing.scale + packing.offset
    return float(ends.min()), float(ends.max())


def _probe(array: Any) -> np.ndarray:
    """The magnitudes of some values from the middle, without fill."""
    middle = tuple(slice(max(size - PROBE_SIDE, 0) // 2, (size + PROBE_SIDE) // 2) for size in array.shape)
    values = np.asarray(array.variable[middle])
    fills = [array.attrs.get(key) for key in ("_FillValue", "nodata")]
    return np.abs(values[np.isfinite(values) & ~np.isin(values, [fill for fill in fills if fill is not None])])
