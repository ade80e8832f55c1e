"""Choosing bands by number, name or wavelength."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.raster import Bands, Raster, Reader
from gtfhsr.io.storage.encoding import Decoder
from gtfhsr.io.storage.raw import split_at_blocks
from gtfhsr.io.storage.sinks import block_side

BandChoice = str | int | Sequence[str | int]

NEAREST_NM = 15.0  # by which one wavelength may miss a band, or else by half the band's width
_NUMBER, _UNIT = r"(\d+\.?\d*|\.\d+)", r"(nm|[uµμ]m)"
_WAVELENGTHS = re.compile(rf"(?:{_NUMBER} ?{_UNIT}? ?[-–] ?)?{_NUMBER} ?{_UNIT}")
_NUMBERS = re.compile(r"(\d{1,9})(?: ?[-–] ?(\d{1,9}))?")
_FORMS = "Write numbers (1-40,60), wavelengths (2000-2400nm or 865nm) or names (B02,B8A)."


@dataclass(frozen=True)
class Candidate:
    """A band that can be chosen."""

    names: tuple[str, ...] = ()  # its own first
    wavelength: float | None = None
    fwhm: float | None = None
    default: bool = True  # only these have numbers


def candidates_of(bands: Bands, count: int) -> list[Candidate]:
    unknown = (None,) * count
    return [
        Candidate((name,) if name else (), centre, width)
        for name, centre, width in zip(bands.names or unknown, bands.wavelengths or unknown, bands.fwhm or unknown)
    ]


def chosen_indices(image: str, choice: BandChoice, candidates: list[Candidate]) -> list[int]:
    """The chosen bands, counted from 0, each once and in the order of `choice`."""
    parts = [choice] if isinstance(choice, str | int | np.integer) else choice
    items = [" ".join(item.split()) for part in parts for item in re.split("[,;]", str(part)) if item.strip()]
    if not items:
        raise InputError(f"{image}: the list of bands is empty. {_FORMS}")
    return list(dict.fromkeys(index for item in items for index in _indices(image, item, candidates)))


def with_bands(raster: Raster, choice: BandChoice | None) -> Raster:
    """The raster with only the chosen bands. None chooses all."""
    if choice is None:
        return raster
    return take_bands(raster, chosen_indices(raster.name, choice, candidates_of(raster.bands, raster.shape[2])))


def take_bands(raster: Raster, indices: list[int]) -> Raster:
    """The bands at `indices`, counted from 0."""
    if indices == list(range(raster.shape[2])):
        return raster
    columns = {field.name: getattr(raster.bands, field.name) for field in fields(Bands)}
    taken = {key: tuple(column[i] for i in indices) for key, column in columns.items() if isinstance(column, tuple)}
    scale, offset = (
        terms and tuple(terms[i] for i in indices) for terms in (raster.stored.scale, raster.stored.offset)
    )
    own = raster.reader.of_bands(indices) if isinstance(raster.reader, Decoder) else None
    read = own or partial(_read_bands, raster.reader, indices)
    return replace(
        raster,
        stored=replace(raster.stored, scale=scale, offset=offset),
        shape=(*raster.shape[:2], len(indices)),
        reader=partial(_read_in_blocks, read, len(indices), block_side(raster.shape[2])),
        bands=replace(raster.bands, **taken),
        mask_reader=partial(_read_bands, raster.mask_reader, indices) if raster.mask_reader else None,
    )


def _read_in_blocks(read: Reader, bands: int, side: int, rows: slice, cols: slice) -> np.ndarray:
    """A window of a few bands may be far too large for all bands, or for the factors, from which those are taken."""
    spans = range(rows.start, rows.stop), range(cols.start, cols.stop)
    if len(spans[0]) * len(spans[1]) <= 2 * side**2:
        return read(rows, cols)
    window = np.empty((*map(len, spans), bands), np.float32)
    for (*_, down), (*_, across) in itertools.product(*(split_at_blocks(span, side) for span in spans)):
        window[down, across] = read(*(slice(part.start, part.stop) for part in (spans[0][down], spans[1][across])))
    return window


def _read_bands(read: Reader, indices: list[int], rows: slice, cols: slice) -> np.ndarray:
    window = read(rows, cols)
    return window if window.shape[2] == 1 else window.take(indices, 2)  # a mask of one plane holds for all bands


def _indices(image: str, item: str, candidates: list[Candidate]) -> list[int]:
    if numbers := _NUMBERS.fullmatch(item):
        return _numbered(image, int(numbers[1]), int(numbers[2] or numbers[1]), candidates)
    if named := _named(item, candidates):
        return named
    if span := _WAVELENGTHS.fullmatch(item.lower()):
        return _at_wavelengths(image, span, candidates)
    if " " in item and not re.search(r"[-–] | [-–]", item):
        return [index for word in item.split() for index in _indices(image, word, candidates)]

    names = [band.names[0] for band in candidates if band.names]
    known = f"Its bands are {', '.join(names[:16])}{', …' * (len(names) > 16)}" if names else "Its bands have no names"
    raise InputError(f"{image} has no band {item!r}. {known}. {_FORMS}")


def _numbered(image: str, first: int, last: int, candidates: list[Candidate]) -> list[int]:
    numbered = [index for index, band in enumerate(candidates) if band.default]
    for number in first, last:
        if not 1 <= number <= len(numbered):
            raise InputError(f"{image} has no band {number}: its bands count from 1 to {len(numbered)}. {_FORMS}")
    step = 1 if first <= last else -1
    return [numbered[number - 1] for number in range(first, last + step, step)]


def band_code(name: str) -> str | None:
    """Find a band's number in a name: "2" in B02 and in T33UUU_B02_10m, "8a" in B8A."""
    codes = re.findall(r"(?<![a-z0-9])b(?:and)?[ _-]?0*(\d+a?)(?![a-z0-9])", name.lower())
    return str(codes[-1]) if codes else None


def _named(item: str, candidates: list[Candidate]) -> list[int]:
    """B2, b02 and a file's name that ends in _B02_10m are one band."""

    def plain(name: str) -> str:
        return re.sub(r"[\s_-]", "", name.lower())

    found = [index for index, band in enumerate(candidates) if plain(item) in map(plain, band.names)]
    if found or not re.fullmatch(r"b(and)?\d+a?", plain(item)):
        return found
    return [index for index, band in enumerate(candidates) if band_code(item) in map(band_code, band.names)]


def _at_wavelengths(image: str, span: re.Match[str], candidates: list[Candidate]) -> list[int]:
    """A range takes every centre within it, and one wavelength the nearest band."""
    centres = np.array([band.wavelength for band in candidates], float)
    if np.isnan(centres).all():
        raise InputError(f"{image} gives no wavelengths. Choose its bands by number, as in 1-40,60.")

    def nm(number: str, unit: str) -> float:
        return round(float(number) * (1 if unit == "nm" else 1000), 6)

    last = nm(span[3], span[4])
    if span[1]:
        low, high = sorted([nm(span[1], span[2] or span[4]), last])
        inside = np.flatnonzero((centres >= low) & (centres <= high)).tolist()
        found = [index for index in inside if candidates[index].default] or inside
    else:
        nearest = int(np.nanargmin(abs(centres - last)))
        found = (
            [nearest] if abs(centres[nearest] - last) <= max(NEAREST_NM, (candidates[nearest].fwhm or 0) / 2) else []
        )
    if not found:
        raise InputError(
            f"{image} has no band at {span[0]}: its centres lie between {np.nanmin(centres):g} and "
            f"{np.nanmax(centres):g} nm. Give a range that holds one."
        )
    return found
