"""Scale, offset, nodata and valid range, from the attributes of CF, NEON and rioxarray."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.variables import Variable

FILL_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals", "Data_Ignore_Value", "data_ignore_value")
SCALE_ATTRS = ("scale_factor", "scales", "Scale_Factor", "reflectance_scale_factor", "add_offset", "offsets")
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")


def encoding_of(name: str, image: Variable, band_numbers: np.ndarray | None = None) -> Encoding:
    """`band_numbers` says which of its file's bands the image holds, if that is known."""
    attrs = image.attrs
    scale = _numbers(name, attrs, "scale_factor") or of_bands(_numbers(name, attrs, "scales"), band_numbers)
    offset = _numbers(name, attrs, "add_offset") or of_bands(_numbers(name, attrs, "offsets"), band_numbers)
    # NEON and ENVI give what reflectance was multiplied by, CF what to multiply by.
    if not scale and (factor := _numbers(name, attrs, "Scale_Factor", "reflectance_scale_factor")) and factor[0] > 0:
        scale = (min(factor[0], 1 / factor[0]),)
    scale, offset = (values[:1] if len(set(values)) == 1 else values for values in (scale or (1.0,), offset or (0.0,)))

    nodata, limits = tuple(dict.fromkeys(_numbers(name, attrs, *FILL_ATTRS))), limits_of(name, attrs)
    unsigned = image.dtype.kind == "i" and image.text_attr("_unsigned").lower() == "true"
    if unsigned:
        wrap = 2.0 ** (8 * image.dtype.itemsize)
        nodata = tuple(value + wrap if value < 0 else value for value in nodata)
        limits = limits and (limits[0] + wrap * (limits[0] < 0), limits[1] + wrap * (limits[1] < 0))
    encoding = Encoding(scale, offset, nodata, limits, unsigned)
    return replace(encoding, valid=_stored_limits(name, image, encoding)) if limits and encoding.rescales else encoding


def of_bands(values: tuple[Any, ...], band_numbers: np.ndarray | None) -> tuple[Any, ...]:
    """An attribute with a value for each band of a file stays whole when bands are selected or reordered."""
    if band_numbers is None or not np.isin(band_numbers, np.arange(len(values)) + 1).all():
        return values
    return tuple(values[number - 1] for number in band_numbers)


def limits_of(name: str, attrs: Mapping[str, Any]) -> tuple[float, float] | None:
    low, high = _numbers(name, attrs, "valid_min") or (-math.inf,), _numbers(name, attrs, "valid_max") or (math.inf,)
    limits = _numbers(name, attrs, "valid_range") or low + high
    return (limits[0], limits[-1]) if any(key in attrs for key in RANGE_ATTRS) else None


def has_integer_limits(attrs: Mapping[str, Any]) -> bool:
    return all(np.asarray(attrs[key]).dtype.kind in "iu" for key in RANGE_ATTRS if key in attrs)


def _stored_limits(name: str, image: Variable, encoding: Encoding) -> tuple[float, float] | None:
    """CF has the limits in packed units, but many files give them as floats in physical units."""
    assert encoding.valid is not None
    if image.dtype.kind in "iu" and has_integer_limits(image.attrs):
        return encoding.valid
    if image.dtype.kind not in "iu" or len(encoding.scale) + len(encoding.offset) > 2 or not encoding.scale[0]:
        warn(f"{name}: its valid range could be meant for the stored or the scaled values, and is not applied.")
        return None
    packed = np.sort((np.array(encoding.valid) - encoding.offset[0]) / encoding.scale[0])
    beyond_the_type = np.abs(packed[np.isfinite(packed)]).max(initial=0) > 2.0 ** (8 * image.dtype.itemsize)
    whole = all(math.isinf(limit) or limit.is_integer() for limit in encoding.valid)
    return encoding.valid if whole and beyond_the_type else (float(packed[0].round()), float(packed[1].round()))


def _numbers(name: str, attrs: Mapping[str, Any], *keys: str) -> tuple[float, ...]:
    found: list[float] = []
    for key in (key for key in keys if attrs.get(key) is not None):
        value = attrs[key].decode() if isinstance(attrs[key], bytes) else attrs[key]
        try:
            items = value.strip("{}[]()").replace(",", " ").split() if isinstance(value, str) else value
            found += np.asarray(items, float).ravel().tolist()
        except (TypeError, ValueError):
            cause = f"{name}: its attribute {key} is {value!r:.40}, not a number."
            if key in SCALE_ATTRS:
                raise InputError(f"{cause} Correct it.") from None
            warn(f"{cause} It is ignored.")
    return tuple(found)
