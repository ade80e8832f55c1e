"""Every option, defined once. Its keyword, its flag, its column in a manifest and a job's fingerprint follow.

`gtfhsr --help` reads this module, so it imports nothing that is slow.
"""

# ruff: noqa: RUF009  (`_option` gives a field, not a shared default)

import dataclasses
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gtfhsr.errors import InputError
from gtfhsr.methods.registry import MethodChoices, find_method
from gtfhsr.pipeline import notation

if TYPE_CHECKING:
    from gtfhsr.methods.protocol import Method

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Option:
    """What is known of an option beside its name, type and default."""

    group: str  # commands take their flags by group
    help: str | None  # None: it has no flag and no column
    metavar: str | tuple[str, ...] | None = None  # a tuple for a flag that takes several words
    parse: Callable[[Any], Any] | None = None  # checks a value that is given, and returns its plain form
    choices: tuple[str, ...] | MethodChoices | None = None
    off: str | None = None  # the flag of a switch that is on by default
    file: str | None = None  # "read" or "written", if the value may name a file
    changes_output: bool = True  # whether it enters the fingerprint


def _option(group: str, help: str | None, metavar: Any = None, *, default: Any = None, **more: Any) -> Any:
    if isinstance(default, bool):
        more["parse"] = notation.parse_switch
    return dataclasses.field(default=default, metadata={"option": Option(group, help, metavar, **more)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `fuse_files`, the flags of `gtfhsr fuse` and the columns of a manifest."""

    # These three enter the fingerprint as the method that they choose.
    method: str | None = _option(
        "method", "%(choices)s; default: bgs", "NAME", choices=MethodChoices(), changes_output=False
    )
    settings: Any = _option("method", None, changes_output=False)
    set: Any = _option(
        "method",
        "change a setting of the method, as in iterations=20; may be repeated",
        "NAME=VALUE",
        parse=notation.parse_settings,
        changes_output=False,
    )

    bounds: Any = _option(
        "subset",
        "fuse only this area, given in the output's CRS",
        ("LEFT", "BOTTOM", "RIGHT", "TOP"),
        parse=notation.parse_bounds,
    )
    area: PathLike | None = _option(
        "subset",
        "fuse only the box around the shapes of a GeoJSON, GeoPackage or shapefile",
        "FILE",
        parse=notation.parse_file,
        file="read",
    )
    bands: Any = _option(
        "subset", "write only these HSI bands, as in 1-40,60 or 2000-2400nm", "LIST", parse=notation.parse_bands
    )

    psf: Any = _option(
        "sensors",
        "the blur, in MSI pixels: a file, igk, agk1 to agk4, box:SIZE, gaussian:SIGMA, "
        "gaussian:SIGMA1,SIGMA2,ANGLE or motion:LENGTH,ANGLE",
        "FILE|SPEC",
        file="read",
    )
    srf: Any = _option(
        "sensors",
        "the MSI's responses: a table of curves, a matrix, or sentinel2, landsat7, landsat8, landsat9, "
        "worldview2, worldview3, planetscope, ikonos, quickbird or rgb; sentinel2:B2,B3,B4 picks bands",
        "FILE|SENSOR",
        file="read",
    )
    offset: Any = _option(
        "sensors",
        "where HSI pixel (0, 0) is centred, in MSI pixels: a number or ROW,COL",
        "X",
        parse=notation.parse_offset,
    )
    boundary: str | None = _option(
        "sensors",
        "what the blur sees beyond the image; default: found from the pair",
        choices=("reflect", "periodic", "zero"),
    )
    corrections: bool = _option(
        "sensors",
        "assume one shift, one pixel size and one linear response for the whole scene, and keep a given PSF",
        default=True,
        off="no-corrections",
    )
    calibration: Any = _option("solving", "reuse what gtfhsr calibrate found", "FILE.json", file="read")
    non_negative: bool = _option(
        "solving", "let the cube go below zero, also where the HSI does not", default=True, off="allow-negative"
    )

    hsi_axes: str | None = _option(
        "reading", "rcb (rows, columns, bands), brc or rbc, where a file does not say", "ORDER"
    )
    msi_axes: str | None = _option("reading", "the same for the MSI", "ORDER")
    hsi_nodata: float | None = _option(
        "reading", "the stored value that marks missing data in the HSI", "X", parse=notation.parse_number
    )
    msi_nodata: float | None = _option("reading", "the same for the MSI", "X", parse=notation.parse_number)
    hsi_wavelengths: Any = _option(
        "reading", "the HSI's band centres, in nm or µm, as in 450,460,470", "FILE|LIST", file="read"
    )
    msi_wavelengths: Any = _option("reading", "the same for the MSI", "FILE|LIST", file="read")
    hsi_mask: PathLike | None = _option(
        "reading",
        "an image on any grid that is nonzero, or shapes, where the HSI is to be left out",
        "FILE",
        parse=notation.parse_file,
        file="read",
    )
    msi_mask: PathLike | None = _option(
        "reading", "the same for the MSI", "FILE", parse=notation.parse_file, file="read"
    )
    product_masks: bool = _option(
        "reading",
        "keep the pixels that a product marks as cloud, shadow, saturated or invalid",
        default=True,
        off="no-product-masks",
    )
    msi_bands: Any = _option(
        "reading", "use only these MSI bands, as in 1-4, 400-900nm or B02,B8A", "LIST", parse=notation.parse_bands
    )
    msi_files: str | None = _option(
        "reading",
        "whether several MSI files are the bands of one image or the tiles of a mosaic; default: as their grids say",
        choices=("bands", "tiles"),
    )

    dtype: str = _option("writing", "of the output; default: float32", default="float32", choices=("float32", "int16"))
    scale: float | None = _option(
        "writing", "of int16 values; default: a power of ten that fits", "STEP", parse=notation.parse_scale
    )
    cog: bool = _option("writing", "write a cloud-optimized GeoTIFF: compressed, with overviews", default=False)
    compress: bool = _option("writing", "compress a .tif, .nc or .zarr output, without loss", default=False)
    quality: PathLike | None = _option(
        "writing",
        "also write each pixel's flags and displacement",
        "FILE.tif",
        parse=notation.parse_file,
        file="written",
    )
    uncertainty: bool = _option("writing", "add each pixel's expected error to the quality file", default=False)
    report: PathLike | None = _option(
        "writing",
        "also write a page that shows the inputs, the result and the fit",
        "FILE.html",
        parse=notation.parse_file,
        file="written",
        changes_output=False,
    )
    overwrite: bool = _option("writing", "replace outputs that exist", default=False, changes_output=False)

    threads: int | None = _option(
        "resources", "default: the job's share of the machine", "N", parse=notation.parse_count, changes_output=False
    )
    max_memory: int | str | None = _option(
        "resources",
        "for all processes together, as in 2GB; default: 60%% of the job's",
        "SIZE",
        parse=notation.parse_bytes,
        changes_output=False,
    )
    workers: int | None = _option(
        "resources", "start a Dask cluster on this machine", "N", parse=notation.parse_count, changes_output=False
    )
    scheduler: Any = _option("resources", "join a Dask cluster", "ADDRESS", changes_output=False)

    def __post_init__(self) -> None:
        for name, option, value in self.given():
            if option.choices and name != "method" and not (isinstance(value, str) and value in option.choices):
                raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(option.choices)}.")
            try:
                object.__setattr__(self, name, option.parse(value) if option.parse else value)
            except notation.Wanted as wanted:
                raise InputError(f"{name} is {value!r:.60}. Give {wanted}.") from None
        self.chosen_method()
        if self.scale is not None and self.dtype != "int16":
            raise InputError("A scale is only for int16 values. Give dtype int16 too, or leave out the scale.")
        if self.workers and self.scheduler:
            raise InputError("workers starts a cluster and scheduler joins one. Give only one of them.")
        if self.bounds and self.area:
            raise InputError("bounds and area each say what to fuse. Give only one of them.")

    def given(self) -> Iterator[tuple[str, Option, Any]]:
        """Yield the name, definition and value of each option that is not at its default."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not (isinstance(value, type(field.default)) and value == field.default):
                yield field.name, field.metadata["option"], value

    def chosen_method(self) -> "Method":
        """Return the method, at its settings."""
        method = find_method(self.method, self.settings)
        offered, changes = [field.name for field in dataclasses.fields(method.settings)], dict(self.set or {})
        if unknown := sorted(changes.keys() - offered):
            raise InputError(
                f"The method {method.name} has no setting {unknown[0]}. It has {', '.join(offered) or 'none'}."
            )
        if self.uncertainty:
            if "uncertainty" not in offered or method.needs.as_published:
                raise InputError(f"The method {method.name} gives no uncertainty. Choose --method bgs or guided.")
            changes["uncertainty"] = True
        return type(method)(dataclasses.replace(method.settings, **changes))

    @property
    def files(self) -> list[str]:
        """The files that these options read, and that must not be overwritten."""
        return [path for _, option, value in self.given() if option.file == "read" and (path := file_named(value))]

    @property
    def outputs(self) -> list[PathLike]:
        """The files that these options write, beside the cube."""
        return [value for _, option, value in self.given() if option.file == "written"]


def file_named(value: Any) -> str | None:
    """Return FILE of "FILE" or "FILE:NAME", if it exists."""
    name = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
    return next(filter(os.path.isfile, (name, name.rpartition(":")[0])), None)


def flag_of(name: str, option: Option) -> str:
    """Spell an option's flag, without its dashes."""
    return option.off or name.replace("_", "-")
