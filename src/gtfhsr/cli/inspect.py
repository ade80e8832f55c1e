"""Show what a file is read as, or what fusing a pair would do.

It reads no pixels and writes nothing. With an MSI it takes the flags of gtfhsr fuse that choose and describe.
"""

import argparse
import itertools
import json
import re
from typing import Any

from gtfhsr.cli.arguments import READING, SUBSET, add_flags, options_of
from gtfhsr.cli.console import printable
from gtfhsr.errors import InputError, collect_warnings

EXAMPLE = "gtfhsr inspect enmap.tif sentinel2.tif --bands 2000-2400nm"

_FLAGS = (*SUBSET, *READING, "method", "dtype", "threads", "max-memory")
_FOR_ONE_FILE = ("bands", "hsi-axes", "hsi-nodata")
_AXIS_NAMES = {"r": "rows", "c": "columns", "b": "bands"}
_MOST_LISTED = 13  # all of Sentinel-2's bands


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hsi", metavar="FILE", help="any image or product; the HSI, if an MSI follows")
    parser.add_argument("msi", metavar="MSI", nargs="*", help="the finer image, or one file for each of its bands")
    parser.add_argument("--json", action="store_true", help="print JSON, with every band's wavelength")
    add_flags(parser, *_FLAGS)


def run(arguments: argparse.Namespace) -> None:
    with collect_warnings() as warnings:
        facts = _pair(arguments) if arguments.msi else _image(arguments)
    if arguments.json:
        print(json.dumps({**facts, "warnings": warnings}))
        return
    sections = _pair_sections(facts) if arguments.msi else {facts["name"]: _image_lines(facts)}
    for title, lines in sections.items():
        print(printable("\n".join([title, *(f"  {label:13}{text}" for label, text in lines.items() if text)])))


def _image(arguments: argparse.Namespace) -> dict[str, Any]:
    from gtfhsr.io.read.description import describe_image
    from gtfhsr.io.read.reading import open_raster

    given = [flag for flag in _FLAGS if getattr(arguments, flag.replace("-", "_"), None) is not None]
    if unused := [
        flag for flag in given + ["no-product-masks"] * (not arguments.product_masks) if flag not in _FOR_ONE_FILE
    ]:
        raise InputError(f"--{unused[0]} is for a pair. Name the MSI too, or leave it out.")
    image = open_raster(arguments.hsi, arguments.hsi_axes, bands=arguments.bands, nodata=arguments.hsi_nodata)
    return describe_image(image)


def _pair(arguments: argparse.Namespace) -> dict[str, Any]:
    from gtfhsr.evaluate.files.inspection import describe_pair

    return describe_pair(arguments.hsi, arguments.msi, options_of(arguments))


def _pair_sections(facts: dict[str, Any]) -> dict[str, dict[str, str]]:
    from gtfhsr.runtime.limits import format_bytes

    overlap, output, used = facts["overlap"], facts["output"], facts["bands_used"]
    return {
        f"HSI: {facts['hsi']['name']}": _image_lines(facts["hsi"]),
        f"MSI: {facts['msi']['name']}": _image_lines(facts["msi"]),
        "Pair": {
            "overlap": f"{_listed(overlap['hsi_pixels'], ' × ')} pixels of the HSI",
            "bounds": _listed(overlap["bounds"], " "),
            "ratio": _listed(facts["ratio"], " × ") + ", once the MSI is resampled" * facts["msi_resampled"],
            "bands used": f"{_runs(used['hsi'])} of the HSI, and {_runs(used['msi'])} of the MSI as listed above",
        },
        "Output": {
            "size": _size(output["shape"]),
            **_grid_lines(output),
            "HSI bands": _runs(output["bands"]),
            "on disk": f"{format_bytes(output['bytes'])} uncompressed",
            "memory": f"up to {format_bytes(facts['memory_bytes'])}, in {output['tiles']} tile(s)",
        },
    }


def _image_lines(facts: dict[str, Any]) -> dict[str, str]:
    axes, centres = ", ".join(_AXIS_NAMES[axis] for axis in facts["axes"] or ""), facts["wavelengths"]
    return {
        "product": facts["product"] or "none; a plain image",
        "size": _size(facts["shape"]),
        "stored as": "; ".join(filter(None, [facts["dtype"], axes])),
        **_grid_lines(facts),
        "wavelengths": f"{_listed(centres)} nm" if centres else "not given",
        "band names": _listed(facts["band_names"]),
        "bad bands": _runs(facts["bad_bands"]),
        "scale": _listed(facts["scale"]),
        "offset": _listed(facts["offset"]),
        "nodata": _listed(facts["nodata"]) or "not declared",
        "masks": _listed(facts["masks"]) or "none",
    }


def _grid_lines(facts: dict[str, Any]) -> dict[str, str]:
    crs = facts["crs"] or ""
    named = re.match(r'\s*\w+\s*[\[(]\s*"([^"]*)"', crs)
    return {
        "located by": facts["located_by"] or "nothing",
        "CRS": f"{named[1]} (--json gives its WKT)" if named else crs,
        "pixel size": _listed(facts["pixel_size"], " × "),
        "bounds": _listed(facts["bounds"], " "),
    }


def _size(shape: list[int]) -> str:
    return "{} rows × {} columns × {} band(s)".format(*shape)


def _listed(values: Any, separator: str = ", ") -> str:
    values = [] if values is None else values if isinstance(values, list | tuple) else [values]
    words = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
    return separator.join(words if len(words) <= _MOST_LISTED else [*words[:3], "…", *words[-2:]])


def _runs(numbers: list[int]) -> str:
    """As --bands takes them: 1-40,60."""
    runs = ([number for _, number in run] for _, run in itertools.groupby(enumerate(numbers), lambda n: n[1] - n[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
