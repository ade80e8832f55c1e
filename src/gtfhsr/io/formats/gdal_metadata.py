"""What a GDAL dataset, and an ENVI header beside it, say of its values, bands and location."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.formats import envi_metadata
from gtfhsr.io.location.mesh import grid_from_points, is_located
from gtfhsr.io.raster import Bands, Grid
from gtfhsr.io.storage.encoding import Encoding
from gtfhsr.io.storage.spectral import describe_bands

_BAND_LISTS = ("wavelength", "wavelength units", "fwhm", "bbl", "band names")
# As STAC and Earth Engine's exports spell them.
_STAC_TAGS = {"center_wavelength": "wavelength", "full_width_half_max": "fwhm"}


def metadata_of(
    name: str, path: Path, dataset: Any, indexes: list[int], count: int
) -> tuple[Encoding, Grid, Bands, list[Path]]:
    """Of `count` bands, which may be pages. The file's own word comes first. Last, any header that is used."""
    encoding, grid = _encoding(dataset, indexes), grid_of(dataset, name)
    bands = _bands(name, dataset, indexes) if count == len(indexes) else Bands()
    if not bands.wavelengths and (fields := _listed_fields(dataset, count)):
        bands = _completed(bands, envi_metadata.bands_of(name, fields, count))
    beside = (
        None if dataset.driver == "ENVI" else envi_metadata.header_beside(path, (dataset.height, dataset.width, count))
    )
    if beside is None:
        return encoding, grid, bands, []

    header, fields = beside
    stated = envi_metadata.encoding_of(header, fields, count)
    encoding = replace(encoding if encoding.rescales else stated, nodata=encoding.nodata + stated.nodata)
    if not (is_located(grid) and grid.crs):
        located = envi_metadata.grid_of(header, fields)
        grid = replace(grid, crs=grid.crs or located.crs) if is_located(grid) or not is_located(located) else located
    return encoding, grid, _completed(bands, envi_metadata.bands_of(name, fields, count)), [header]


def grid_of(dataset: Any, name: str = "") -> Grid:
    name, (points, points_crs) = name or dataset.name, dataset.gcps
    if not dataset.transform.is_identity:
        a, b, c, d, e, f = dataset.transform[:6]
        return Grid((a, b, c, d, e, f), _wkt(dataset.crs))
    rpcs = tuple(sorted(dataset.tags(ns="RPC").items())) or None
    if points:
        table = np.array([(point.row, point.col, point.x, point.y) for point in points])
        grid = grid_from_points(name, table, _wkt(points_crs or dataset.crs))
        if is_located(grid):
            return replace(grid, rpcs=rpcs)
    if dataset.tags(ns="GEOLOCATION"):
        warn(f"{name} is located by geolocation arrays that are not read. Apply them with gdalwarp -geoloc.")
    return Grid(None, _wkt(dataset.crs), rpcs=rpcs)


def _wkt(crs: Any) -> str | None:
    wkt = crs.to_wkt() if crs else None
    return None if wkt and wkt.startswith(("LOCAL_CS", "ENGCRS")) else wkt


def _encoding(dataset: Any, indexes: list[int]) -> Encoding:
    scales, offsets, fills = (
        tuple(values[index - 1] for index in indexes)
        for values in (dataset.scales, dataset.offsets, dataset.nodatavals)
    )
    one_fill = len(set(map(str, fills))) == 1 and fills[0] is not None
    return Encoding(scales, offsets, fills[:1] if one_fill else ())


def _completed(bands: Bands, more: Bands) -> Bands:
    return replace(more, **{key: value for key, value in asdict(bands).items() if value is not None})


def _listed_fields(dataset: Any, count: int) -> dict[str, str]:
    """An ENVI header's lists, as converters copy them into the tags of the whole file."""
    tags = dataset.tags() | dataset.tags(ns="ENVI")
    fields = {key.lower().replace("_", " ").rstrip("s"): value.strip("{}[]() ") for key, value in tags.items()}
    found = {key: fields[key.rstrip("s")] for key in _BAND_LISTS if key.rstrip("s") in fields}
    return found if count > 1 and "," in found.get("wavelength", "") else {}


def _bands(name: str, dataset: Any, indexes: list[int]) -> Bands:
    descriptions, meanings = dataset.descriptions, dataset.colorinterp
    names = [descriptions[index - 1] or "" for index in indexes]
    tags = [_band_tags(dataset, index, text) for index, text in zip(indexes, names)]
    names = [band.get("band_name", "" if re.fullmatch(r"[\d.]+ nm", text) else text) for band, text in zip(tags, names)]

    def column(key: str) -> list[str] | None:
        return [band.get(key, "nan") for band in tags] if any(key in band for band in tags) else None

    # Red, green, blue is also what GDAL writes unasked, so only another order says something.
    colours = [meanings[index - 1].name for index in indexes]
    if not any(names) and sorted(colours[:3]) == ["blue", "green", "red"] and colours[0] != "red":
        names = colours
    unit = tags[0].get("wavelength_units") or dataset.tags().get("wavelength_units", "")
    # Some tools tag only the bad bands.
    flags = [band.get("bbl", "1") for band in tags] if any("bbl" in band for band in tags) else None
    return describe_bands(name, len(tags), column("wavelength"), unit, column("fwhm"), names, flags)


def _band_tags(dataset: Any, index: int, description: str) -> dict[str, str]:
    tags = {key.lower(): value for key, value in dataset.tags(index).items()}
    tags = {_STAC_TAGS.get(key.removeprefix("eo:"), key): value for key, value in tags.items()} | tags
    if "wavelength" in tags:
        return tags
    imagery = dataset.tags(index, ns="IMAGERY")
    if "CENTRAL_WAVELENGTH_UM" in imagery:
        tags |= {"wavelength": imagery["CENTRAL_WAVELENGTH_UM"], "wavelength_units": "um"}
        tags |= {"fwhm": imagery["FWHM_UM"]} if "FWHM_UM" in imagery else {}
    elif found := re.search(r"(?<![\d.-])(\d+\.?\d*) ?(nm|nanometers|[uµ]m|micrometers)\b", description, re.I):
        tags |= {"wavelength": found[1], "wavelength_units": found[2]}
    return tags
