"""The options of a fusion of files, and the short forms in which users write them."""

import dataclasses
import numbers
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError, prefix_errors
from gtfhsr.io.tables.specs import PathLike, is_text, resolve_psf, resolve_srf
from gtfhsr.methods.protocol import Method
from gtfhsr.methods.registry import find_method
from gtfhsr.ops.checks import check_choice, per_axis
from gtfhsr.ops.sensors.catalogue import edges_within
from gtfhsr.ops.stencil import BOUNDARIES
from gtfhsr.pipeline.align.alignment import Scene


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `fuse_files`, the flags of `gtfhsr fuse` and the columns of a manifest."""

    method: str | None = None
    settings: Any = None
    psf: Any = None
    srf: Any = None
    offset: Any = None
    boundary: str | None = None
    calibration: Calibration | PathLike | None = None
    corrections: bool = True
    non_negative: bool = True
    hsi_axes: str | None = None
    msi_axes: str | None = None
    hsi_nodata: float | None = None
    msi_nodata: float | None = None
    hsi_wavelengths: Any = None
    msi_wavelengths: Any = None
    hsi_mask: PathLike | None = None
    msi_mask: PathLike | None = None
    product_masks: bool = True
    bounds: Any = None
    bands: Any = None
    msi_bands: Any = None
    dtype: str = "float32"
    scale: float | None = None
    cog: bool = False
    compress: bool = False
    quality: PathLike | None = None
    uncertainty: bool = False
    report: PathLike | None = None
    overwrite: bool = False
    threads: int | None = None
    max_memory: int | str | None = None
    workers: int | None = None
    scheduler: Any = None

    def __post_init__(self) -> None:
        self.chosen_method()
        if self.boundary is not None:
            check_choice(self.boundary, BOUNDARIES, "boundary")
        check_choice(self.dtype, ("float32", "int16"), "dtype")
        if self.scale is not None and self.dtype != "int16":
            raise InputError("A scale is only for int16 values. Give dtype int16 too, or leave out the scale.")
        if self.scale is not None and not 0 < self.scale < np.inf:
            raise InputError(f"The scale is {self.scale}. Give a positive one, such as 0.0001.")
        for name in ("corrections", "non_negative", "cog", "compress", "product_masks", "uncertainty"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give True or False.")
        for name in ("threads", "workers"):
            if (count := getattr(self, name)) is not None and (not isinstance(count, int | np.integer) or count < 1):
                raise InputError(f"{name} is {count!r}. Give a whole number of at least 1.")
        if self.workers and self.scheduler:
            raise InputError("workers starts a cluster and scheduler joins one. Give only one of them.")
        if self.max_memory is not None:
            object.__setattr__(self, "max_memory", parse_bytes(self.max_memory))
        if self.offset is not None:
            object.__setattr__(self, "offset", parse_offset(self.offset))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", parse_bounds(self.bounds))
        for name in ("hsi_nodata", "msi_nodata"):
            if not isinstance(value := getattr(self, name), numbers.Real | None):
                raise InputError(f"{name} is {value!r}. Give a number.")
        for name in ("hsi_mask", "msi_mask", "quality"):
            if (value := getattr(self, name)) is not None and not is_text(value):
                raise InputError(f"{name} is a {type(value).__name__}. Give the name of a file.")
        for name in ("bands", "msi_bands"):
            if not isinstance(value := getattr(self, name), str | numbers.Integral | Iterable | None):
                raise InputError(f"{name} is {value!r}. Give numbers, wavelengths or names, as in '1-40,60'.")

    def chosen_method(self) -> Method:
        method = find_method(self.method, self.settings)
        if not self.uncertainty:
            return method
        if not hasattr(method.settings, "uncertainty") or method.needs.as_published:
            raise InputError(f"The method {method.name} gives no uncertainty. Choose --method bgs or guided.")
        return type(method)(dataclasses.replace(method.settings, uncertainty=True))

    @property
    def files(self) -> list[str]:
        """The files that these options name, and that must not be overwritten."""
        tables = self.psf, self.srf, self.calibration, self.hsi_wavelengths, self.msi_wavelengths
        named = [os.fspath(value) for value in (*tables, self.hsi_mask, self.msi_mask) if is_text(value)]
        return [path for name in named for path in (name, name.rpartition(":")[0]) if os.path.isfile(path)]  # noqa: PTH113


def parse_bytes(amount: int | str) -> int:
    """ "2GB" is 2·10⁹ and "2GiB" is 2·2³⁰. A bare G, as SLURM writes it, is the latter."""
    if not isinstance(amount, str):
        return int(amount)
    match = re.fullmatch(r"\s*(\d+(?:\.\d*)?(?:e\d\d?)?)\s*(?:([kmgt])(i?b?)|b?)\s*", amount.lower())
    if not match:
        raise InputError(f"{amount!r} is no amount of memory. Write it as 2GB or 500MB.")
    return int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** " kmgt".index(match[2] or " "))


def parse_offset(offset: Any) -> tuple[float, float]:
    return per_axis(re.split(r"[,;\s]+", offset.strip()) if isinstance(offset, str) else offset, "offset")


def parse_bounds(bounds: Any) -> tuple[float, float, float, float]:
    try:
        left, bottom, right, top = map(
            float, re.split(r"[,;\s]+", bounds.strip()) if isinstance(bounds, str) else bounds
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds are {bounds!r}. Give four numbers: left, bottom, right and top.") from None
    if not (-np.inf < left < right < np.inf and -np.inf < bottom < top < np.inf):
        raise InputError(
            f"The bounds {left:.10g} {bottom:.10g} {right:.10g} {top:.10g} enclose nothing. "
            "Give LEFT BOTTOM RIGHT TOP, with LEFT less than RIGHT and BOTTOM less than TOP."
        )
    return left, bottom, right, top


def known_of(scene: Scene, options: Options) -> Known:
    """What the options say of the sensors, on the scene's aligned grids."""
    hsi, msi = scene.hsi.source, scene.msi.source
    psf, (srf, edges) = (
        resolve_psf(options.psf),
        resolve_srf(options.srf, hsi.bands, hsi.shape[2], msi.bands, msi.shape[2]),
    )
    if options.srf is None and options.calibration is None:
        edges = edges_within(msi.bands.edges, hsi.bands.wavelengths)
    earlier = Calibration.load(options.calibration) if is_text(options.calibration) else options.calibration  # type: ignore[arg-type]
    with prefix_errors(*([options.calibration] if is_text(options.calibration) else scene.names)):
        offset = None if options.offset is None else scene.offset_within(options.offset) - scene.misalignment
        known = Known(psf, srf, offset, hsi.bands.wavelengths, edges, earlier)  # type: ignore[arg-type]
        corrections = options.corrections and options.chosen_method().takes_corrections
        known = dataclasses.replace(
            known, corrections=corrections, detectors=hsi.bands.detectors, boundary=options.boundary
        )
        return known.checked(scene.ratio, hsi.shape[2], msi.shape[2])
