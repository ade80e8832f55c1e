"""Telling which of several files are the bands of one image, and which are tiles with the same bands."""

import re
from collections.abc import Callable
from difflib import SequenceMatcher
from functools import lru_cache

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.location.warp import outline, pixel_steps, projected
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.band_choice import band_code, take_bands
from gtfhsr.io.read.several.stack import stack

SAME_EDGE_PIXELS = 2  # of the coarser file, by which the edges of one scene's band files may differ
SAME_SIZE = 0.1  # by which the pixels of two tiles may differ in size
SAME_CENTRE_NM = 0.5
TWIN_SENSORS = 0.02  # of its wavelength, by which a band may differ between satellites such as Sentinel-2A and 2B
_COLOURS = re.compile(r"(?<![a-z])(coastal|blue|green|yellow|red[ _-]?edge|red|nir|swir|pan)(?![a-z])\d*")
_SAY_WHICH = "Say which they are with --msi-files bands or --msi-files tiles."

Files = list[Raster]  # the band files of one tile


def sort_into_tiles(rasters: list[Raster], kind: str | None = None) -> list[Raster]:
    """Stack the band files of each tile, so that all tiles have the same bands in the same order.

    `kind` is "bands" or "tiles" if the user has said which the files are. Otherwise their bands and grids tell.
    """
    unplaced = [raster.name for raster in rasters if raster.grid.transform is None]
    if kind == "tiles" and unplaced:
        raise InputError(f"{unplaced[0]} has no map grid, so it has no place in a mosaic. Georeference it.")
    if kind == "bands":
        return [stack(rasters)]

    places = [rasters] if unplaced else _group(rasters, _have_same_ground)
    tiles = [date for place in places for date in _split_dates(place, kind, not unplaced)]
    if len(tiles) == 1:
        return [stack(rasters)]

    matched = [_match(tiles[0], tile) for tile in tiles]
    if all(matched) and (kind == "tiles" or all(_are_tiles(tiles[0], tile) for tile in matched[1:])):
        return [stack(tile) for tile in matched]
    if not all(matched):
        odd = tiles[matched.index([])]
        if kind == "tiles" or any(_have_same_bands(a, b) and _have_same_size(a, b) for a in tiles[0] for b in odd):
            raise InputError(
                f"{tiles[0][0].name} and {odd[0].name} belong to two tiles, but those differ in their bands. Give "
                "every tile the same bands. If the files are the bands of one image, add --msi-files bands."
            )
        if 0 < _overlap(tiles[0][0], odd[0]) < 0.5:
            warn(f"{tiles[0][0].name} and {odd[0].name} differ in their bands, and are stacked, but barely overlap.")
    return [stack(rasters)]


def _group(rasters: list[Raster], belong_together: Callable[[Raster, Raster], bool]) -> list[list[Raster]]:
    groups: list[list[Raster]] = []
    for raster in rasters:
        group = next((group for group in groups if belong_together(group[0], raster)), None)
        group.append(raster) if group else groups.append([raster])
    return groups


def _split_dates(files: Files, kind: str | None, is_placed: bool) -> list[Files]:
    """Split the files of one place where every band comes several times."""

    def repeats(first: Raster, second: Raster) -> bool:
        same = _have_same_bands(first, second)
        return same is not False and (same or kind == "tiles" or first.shape[2] > 1) and _have_same_size(first, second)

    copies = _group(files, repeats)
    longest = max(copies, key=len)
    if len(longest) == 1:
        return [files]

    # One word in the names of all files, as in plot_B1_450 and plot_B1_550, need not be a band.
    is_certain = all(_have_same_bands(group[0], other) for group in copies for other in group[1:])
    is_certain &= len(copies) > 1 or longest[0].shape[2] > 1 or longest[0].bands.wavelengths is not None
    if not (is_placed and all(len(group) == len(longest) for group in copies) and (is_certain or kind == "tiles")):
        if kind == "tiles":
            raise InputError(f"{longest[0].name} has bands that not every tile has. Give every tile the same bands.")
        warn(f"{longest[0].name} and {longest[1].name} may hold the same bands, but are stacked. {_SAY_WHICH}")
        return [files]

    dates = [[first] for first in copies[0]]
    for group in copies[1:]:
        for date in dates:
            likeness = [SequenceMatcher(None, date[0].name, other.name).ratio() for other in group]
            date.append(group.pop(int(np.argmax(likeness))))
    return dates


def _match(first: Files, other: Files) -> Files:
    """Put another tile's files, and their bands, in the order of the first's. Empty if they cannot be the same."""
    matched, left = [], list(other)
    for file in first if len(first) == len(other) else ():
        candidates = [_reorder_like(file, raster) for raster in left]
        verdicts = [_have_same_bands(file, raster) for raster in candidates]
        if True not in verdicts and None not in verdicts:
            return []
        index = verdicts.index(True if True in verdicts else None)
        matched.append(candidates[index])
        del left[index]
    return matched


def _reorder_like(first: Raster, other: Raster) -> Raster:
    for wanted, own in (_labels(first), _labels(other)), (first.bands.wavelengths, other.bands.wavelengths):
        if wanted and own and sorted(wanted) == sorted(own) and len(set(own)) == len(own):
            return take_bands(other, [own.index(band) for band in wanted])
    return other


def _are_tiles(first: Files, other: Files) -> bool:
    """Judge two sets of files whose bands may be the same by how they lie, and say so where that leaves doubt."""
    (a, b), has_many = (first[0], other[0]), len(first) > 1 or first[0].shape[2] > 1
    share, same_size = _overlap(a, b), _have_same_size(a, b)
    if all(map(_have_same_bands, first, other)) and (same_size or share < 0.5 or has_many):
        return True
    if share == 0 or (has_many and share < 0.5):
        return True
    are_tiles = share < 0.5 or (has_many and same_size)
    if are_tiles or same_size:
        taken = "the tiles of a mosaic" if are_tiles else "different bands"
        warn(f"{a.name} and {b.name} overlap, and do not name their bands. They are taken for {taken}. {_SAY_WHICH}")
    return are_tiles


def _have_same_bands(first: Raster, second: Raster) -> bool | None:
    """Compare the bands by their wavelengths, else by their names. None if neither tells."""
    if first.shape[2] != second.shape[2]:
        return False
    labels = _labels(first), _labels(second)
    by_label = None if None in labels else labels[0] == labels[1]
    if first.bands.wavelengths and second.bands.wavelengths:
        apart = abs(np.subtract(first.bands.wavelengths, second.bands.wavelengths))
        if np.any(apart > TWIN_SENSORS * np.array(first.bands.wavelengths)):
            return False
        return True if apart.max() <= SAME_CENTRE_NM or by_label else None
    names = first.bands.names
    own_names = names and names == second.bands.names and len(set(names)) == len(names) > 1 and not _only_count(names)
    return True if own_names else by_label


def _labels(raster: Raster) -> tuple[str, ...] | None:
    """Give each band's number or colour, from its name or, for a single band, from its file's."""
    names = raster.bands.names
    own = _labels_in(names) if names and not _only_count(names) else None
    return own or (_labels_in((raster.files[0].stem,)) if raster.shape[2] == 1 and raster.files else None)


@lru_cache(maxsize=1024)
def _labels_in(names: tuple[str, ...]) -> tuple[str, ...] | None:
    labels = tuple(
        " ".join([band_code(name) or "", *(word[0] for word in _COLOURS.finditer(name.lower()))]).strip()
        for name in names
    )
    return labels if all(labels) else None


def _only_count(names: tuple[str, ...]) -> bool:
    """Tell whether the names are those that programs give unasked: Band 1, Band 2 and so on."""
    pattern = r"(band|layer|(?-i:b))?[ _]?{}"
    return all(re.fullmatch(pattern.format(number), name, re.IGNORECASE) for number, name in enumerate(names, 1))


def _box_on(first: Raster, second: Raster) -> np.ndarray:
    """Give the second's bounding box in the first's pixels, as (lowest, highest) by (row, col)."""
    around = outline(slice(0, second.shape[0]), slice(0, second.shape[1]))
    points = projected(around, second.grid, first.grid, first.shape)[::-1]
    return np.array([points.min(1), points.max(1)])


def _have_same_ground(first: Raster, second: Raster) -> bool:
    box, size = _box_on(first, second), np.array(first.shape[:2])
    slack = SAME_EDGE_PIXELS * np.maximum((box[1] - box[0]) / second.shape[:2], 1)
    return bool(np.all(abs(box - [[0, 0], size]) <= np.minimum(slack, size / 4)))


def _overlap(first: Raster, second: Raster) -> float:
    """Give the share of the smaller image that the other covers."""
    box, size = _box_on(first, second), np.array(first.shape[:2])
    common = np.prod(np.maximum(np.minimum(box[1], size) - np.maximum(box[0], 0), 0).round(3))
    return float(common / min(size.prod(), np.prod(box[1] - box[0])))


def _have_same_size(first: Raster, second: Raster) -> bool:
    if first.grid.transform is None or second.grid.transform is None:
        return first.shape[:2] == second.shape[:2]
    area = abs(np.linalg.det(pixel_steps(second.grid, np.zeros((2, 1)), first.grid, first.shape)))
    return bool(abs(area**0.5 - 1) <= SAME_SIZE)
