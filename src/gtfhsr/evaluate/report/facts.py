"""A run in words: its command, its grid, and what was given or estimated."""

import contextlib
import dataclasses
import datetime
import os
import re
import shlex
from typing import Any

import numpy as np

from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError, MissingExtraError
from gtfhsr.io.location.crs import WGS84, converted, is_geographic
from gtfhsr.io.raster import Grid, Raster
from gtfhsr.io.read.description import extent_of
from gtfhsr.io.read.reading import Files, as_list
from gtfhsr.io.tables.specs import PathLike, is_text
from gtfhsr.methods.registry import find_method
from gtfhsr.pipeline.align.views import matrix_of
from gtfhsr.pipeline.options import Options, flag_of

_NOT_SHOWN = ("settings", "scheduler", "overwrite")  # the first has no flag; the others say nothing of the cube


def command_line(hsi: Files, msi: Files, output: PathLike, options: Options) -> str:
    """The command that does the same, however the fusion was started. <…> stands for what was no file."""
    words = ["gtfhsr", "fuse", *map(_word, [*as_list(hsi), *as_list(msi)]), "-o", _word(output)]
    if options.settings is not None:
        options = dataclasses.replace(options, method=options.chosen_method().name, settings=None)
    for name, option, value in options.given():
        flag = f"--{flag_of(name, option)}"
        if name in _NOT_SHOWN:
            continue
        if isinstance(value, bool):
            words.append(flag)
        elif isinstance(option.metavar, tuple):
            words += [flag, *map(str, value)]
        else:
            text = " ".join(f"{key}={part}" for key, part in value.items()) if isinstance(value, dict) else _word(value)
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return shlex.join(words)


def run_facts(shape: tuple[int, ...], grid: Grid, metres: np.ndarray | None, settings: Any) -> dict[str, str]:
    method = find_method(settings=settings).name
    return {
        "Cube": "{} rows × {} columns × {} bands".format(*shape),
        "CRS": _crs_name(grid.crs),
        "Pixel size": _pixel_size(grid, metres),
        **_location(grid, shape),
        "Method": method if settings == type(settings)() else f"{method}, with {settings!r}",
        "Fused on": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC",
    }


def with_dates(name: str, image: Raster) -> str:
    """Add to an input's name when it was acquired, if its files say."""
    dates = ", ".join(map(str, image.dates))
    return f"{name}, acquired on {dates}" if dates else name


def origins(options: Options, known: Known, found: tuple[str, ...]) -> dict[str, str]:
    """Where each part of the calibration came from, and what was corrected."""

    def origin(given: Any) -> str:
        if given is not None:
            return f"given: {os.fspath(given)}" if is_text(given) else "given"
        return "estimated from the pair" if known.earlier is None else "given by the calibration"

    responses = origin(options.srf)
    if known.srf is None and known.band_edges is not None:
        source = "that the MSI states" if options.srf is None else f"of {_word(options.srf)}"
        responses = f"estimated from the pair, within the band edges {source}"
    position = "given" if not known.may_move else "estimated from the pair"
    nothing = "nothing" if known.corrections else "nothing: corrections were off"
    return {
        "Blur (PSF)": origin(options.psf),
        "Responses (SRF)": responses,
        "Position of the HSI": position,
        "Gains and noise": "estimated from the pair",
        "Found and corrected": "; ".join(found) or nothing,
    }


def _word(value: Any) -> str:
    if is_text(value):
        return os.fspath(value)
    if isinstance(value, list | tuple | range) and all(isinstance(part, int | float | str) for part in value):
        return ",".join(map(str, value))
    return str(value) if np.isscalar(value) else f"<{type(value).__name__}>"


def _crs_name(wkt: str | None) -> str:
    if wkt is None:
        return "none"
    name = re.search(r'"([^"]*)"', wkt)
    code = re.search(r'(?:AUTHORITY|ID)\["(\w+)",\s*"?(\w+)"?\]\s*\]\s*$', wkt)
    return (name[1] if name else wkt) + (f" ({code[1]}:{code[2]})" if code else "")


def _location(grid: Grid, shape: tuple[int, ...]) -> dict[str, str]:
    if (extent := extent_of(grid, shape)) is None:
        return {}
    facts = {"Bounds": "left {:.10g}, bottom {:.10g}, right {:.10g}, top {:.10g}".format(*extent)}
    if grid.crs is not None:
        with contextlib.suppress(InputError, MissingExtraError):
            ((east,), (north,)) = converted(np.reshape(extent, (2, 2)).mean(0)[:, None], grid.crs, WGS84)
            facts["Centre"] = f"{abs(north):.4f}° {'NS'[int(north < 0)]}, {abs(east):.4f}° {'EW'[int(east < 0)]}"
    return facts


def _pixel_size(grid: Grid, metres: np.ndarray | None) -> str:
    """Width by height."""
    if grid.transform is None:
        return "unknown"
    steps = "{:.6g} × {:.6g}".format(*np.hypot(*matrix_of(grid.transform)[:2, :2]))
    if metres is None:
        return f"{steps}, in the grid's units"
    on_ground = f"{metres[1]:.4g} × {metres[0]:.4g} m"
    return f"{steps} degrees, about {on_ground}" if is_geographic(grid.crs) else on_ground
