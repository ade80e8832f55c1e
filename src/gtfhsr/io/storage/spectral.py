"""Band descriptions, from whatever units and spellings files use."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.raster import Bands

PLAUSIBLE_NM = (100.0, 30_000.0)
_NM_PER_UNIT = {
    r"nm|nanomet\w+": 1.0,
    r"[uµμ]m|micron\w*|micromet\w+": 1e3,
    r"mm|millimet\w+": 1e6,
    r"m|met(er|re)s?": 1e9,
    r"å|angstroms?": 0.1,
}


def nm_per_unit(values: np.ndarray, unit: str = "") -> float | None:
    """The factor to nm: that of `unit` if it gives plausible wavelengths, else the one that does."""
    for factor in (_stated_factor(unit), 1.0, 1e3, 1e9):
        if factor and np.all((values * factor >= PLAUSIBLE_NM[0]) & (values * factor <= PLAUSIBLE_NM[1])):
            return factor
    return None


def _stated_factor(unit: str) -> float | None:
    unit = unit.strip().lower()
    return next((factor for pattern, factor in _NM_PER_UNIT.items() if re.fullmatch(pattern, unit)), None)


def counts_up(values: np.ndarray) -> bool:
    """Whether the values merely number their places, from 0 or 1."""
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def describe_bands(
    name: str,
    count: int,
    wavelengths: Any = None,
    unit: str = "",
    fwhm: Any = None,
    names: Sequence[str] | None = None,
    good: Any = None,
) -> Bands:
    """Bands in nm. A list that cannot be right is left out, with a warning."""
    centres, widths = _vector(name, "wavelengths", wavelengths, count), _vector(name, "FWHM", fwhm, count)
    flags = _vector(name, "bad-band flags", good, count)
    centres, widths = (None, None) if centres is None else _in_nm(name, centres, widths, unit)
    return Bands(
        None if centres is None else tuple(np.round(centres, 6).tolist()),
        None if widths is None else tuple(np.round(widths, 6).tolist()),
        tuple(names) if names is not None and len(names) == count and any(names) else None,
        None if flags is None else tuple((flags != 0).tolist()),
    )


def _vector(name: str, what: str, values: Any, count: int) -> np.ndarray | None:
    if values is None:
        return None
    try:
        vector = np.asarray(values, float).ravel()
    except ValueError:
        vector = np.array([np.nan])
    if len(vector) == count and np.isfinite(vector).all():
        return vector
    warn(f"{name}: its {what} are not one number for each of its {count} bands, and are ignored.")
    return None


def _in_nm(
    name: str, centres: np.ndarray, widths: np.ndarray | None, unit: str
) -> tuple[np.ndarray | None, np.ndarray | None]:
    if unit.lower() == "index" or not centres.any() or (counts_up(centres) and not _stated_factor(unit)):
        return None, None
    if re.fullmatch(r"wavenumbers?|cm\^?-1|1/cm", unit.lower()) and centres.all():
        return 1e7 / centres, None if widths is None else 1e7 * widths / centres**2
    factor = None if unit.lower().endswith("hz") else nm_per_unit(centres, unit)
    span = f"{centres.min():g} to {centres.max():g} {unit}".strip()
    if factor is None:
        warn(f"{name}: its wavelengths, {span}, are not those of light in nm or µm, and are ignored.")
        return None, None
    if _stated_factor(unit) not in (None, factor):
        warn(f"{name}: its wavelengths cannot be {span}. They are read as {centres.min() * factor:g} nm up.")
    if widths is not None and np.all(widths < centres):  # larger widths are in nm already
        widths = widths * factor
    if widths is not None and np.all(widths < 0.05):  # in µm beside centres in nm
        widths = widths * 1e3 if widths.any() else None
    return centres * factor, widths
