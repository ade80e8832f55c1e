"""Writing images, whole or block by block. The extension chooses the format."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import blaming
from gtfhsr.io.formats import envi, geotiff, matlab, netcdf, numpy_files, zarr_store
from gtfhsr.io.raster import Raster
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import Sink
from gtfhsr.io.write.staging import Staging
from gtfhsr.io.write.targets import ENVI_SUFFIXES, check_header_is_free, check_paths, output_files, stale_sidecars
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.limits import check_memory
from gtfhsr.version import __version__


@dataclass(frozen=True)
class _Format:
    create: Callable[[Path, Layout], None]
    reopen: Callable[[Path, Layout], Sink]
    packages: tuple[str, ...] = ()
    records_scale: bool = True


_FORMATS = {
    **dict.fromkeys((".tif", ".tiff"), _Format(geotiff.create, geotiff.reopen, ("rasterio",))),
    **dict.fromkeys(ENVI_SUFFIXES, _Format(envi.create, envi.reopen)),
    ".mat": _Format(matlab.create, matlab.reopen, records_scale=False),
    ".npy": _Format(numpy_files.create_npy, numpy_files.reopen_npy, records_scale=False),
    ".npz": _Format(numpy_files.create_npz, numpy_files.reopen_npz, records_scale=False),
    ".nc": _Format(netcdf.create, netcdf.reopen, ("h5py", "h5netcdf")),
    ".zarr": _Format(zarr_store.create, zarr_store.reopen, ("zarr",)),
}


def check_target(path: str | Path, inputs: Iterable[Path], overwrite: bool, int16: bool = False) -> None:
    """Raise, before any computing, whatever would keep an image from being written at `path`."""
    path = Path(path)
    for package in _format_of(path, int16).packages:
        require(package, "io")
    check_paths([path, *output_files(path), *stale_sidecars(path)], inputs, overwrite)
    check_header_is_free(path)


def create_sink(path: str | Path, layout: Layout) -> Sink:
    """Lay out an output at `path`, which is `Staging.output`. Every block must then be written once."""
    path = Path(path).absolute()
    form = _format_of(path, layout.int16_scale is not None)
    form.create(path, layout)
    return form.reopen(path, layout)


def reopen_sink(path: str | Path, layout: Layout) -> Sink:
    """Continue what `create_sink` began with the same layout. Raises InputError if that is gone."""
    path = Path(path).absolute()
    with blaming(path):
        return _format_of(path, layout.int16_scale is not None).reopen(path, layout)


def write_raster(
    path: str | Path, cube: np.ndarray, layout: Layout, overwrite: bool = False, inputs: Iterable[Path] = ()
) -> int:
    """Write a whole (rows, cols, bands) array. Returns how many values int16 could not hold."""
    cube = np.atleast_3d(cube)
    if cube.shape != tuple(layout.shape):
        raise InputError(f"{path}: the cube has the shape {cube.shape}, but its layout says {layout.shape}.")
    check_target(path, inputs, overwrite, layout.int16_scale is not None)
    with Staging(path) as staging:
        try:
            staging.clear()
            sink = create_sink(staging.output, layout)
            clipped = sink.write(0, 0, cube)
            sink.finish()
            staging.publish(overwrite)
        finally:
            staging.discard()
    return clipped


def write_whole(path: str | os.PathLike[str], raster: Raster, scale: float | None, overwrite: bool) -> None:
    layout = Layout(raster.shape, raster.grid, raster.bands, scale, {"gtfhsr_version": __version__})
    check_memory(8 * math.prod(raster.shape), f"Writing {path}", "Use fuse_files, which works in tiles.")
    warn_of_clipping(write_raster(Path(path), raster.read(), layout, overwrite), scale)


def warn_of_clipping(count: int, scale: float | None) -> None:
    if count:
        warn(f"{count} values did not fit int16 at scale {scale:g}, and were clipped. Give a larger scale.")


def _format_of(path: Path, int16: bool) -> _Format:
    form = _FORMATS.get(path.suffix.lower())
    if form is None:
        raise InputError(f"{path}: its extension names no output format. Use one of {', '.join(_FORMATS)}.")
    if int16 and not form.records_scale:
        raise InputError(
            f"{path.name}: a {path.suffix} file cannot record the scale of int16 values. "
            "Write float32, or use .tif, .hdr, .nc or .zarr."
        )
    return form
