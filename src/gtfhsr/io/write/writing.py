"""Writing images, whole or block by block. The extension chooses the format."""

import contextvars
import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtfhsr.errors import InputError, warn
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.formats import envi, envi_header, geotiff, matlab, netcdf, numpy_files, zarr_store
from gtfhsr.io.formats.factors.sink import FactorSink, factor_bytes
from gtfhsr.io.formats.tiff import cog
from gtfhsr.io.location.mesh import WRITTEN_POINTS
from gtfhsr.io.raster import Raster
from gtfhsr.io.storage.layout import Layout, int16_scale_for
from gtfhsr.io.storage.sinks import TILE, Sink, block_side
from gtfhsr.io.write import styles
from gtfhsr.io.write.locks import Claim
from gtfhsr.io.write.space import Space, check_space, wrap_disk_errors
from gtfhsr.io.write.staging import Staging, work_folder
from gtfhsr.io.write.targets import ENVI_SUFFIXES, check_header_is_free, check_paths, output_files, stale_sidecars
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.limits import check_memory, cpu_limit, memory_limit
from gtfhsr.runtime.threads import thread_budget
from gtfhsr.version import __version__


@dataclass(frozen=True)
class _Format:
    create: Callable[[Path, Layout], None]
    reopen: Callable[[Path, Layout], Sink]
    packages: tuple[str, ...] = ()
    records_scale: bool = True
    pixel_bytes: Callable[[Layout], int] = lambda layout: layout.n_bytes  # before any compression
    holds_swath: bool = False  # per-pixel coordinates
    has_draft: bool = False  # whether its tiles wait on the disk, and are then copied into it


_TIFF_SUFFIXES = (".tif", ".tiff")
_GEOTIFF = _Format(geotiff.create, geotiff.reopen, ("rasterio",), pixel_bytes=geotiff.pixel_bytes)
_COG = _Format(cog.CogSink.create, cog.CogSink.reopen, ("rasterio",), pixel_bytes=cog.pixel_bytes, has_draft=True)
_FACTORS = _Format(FactorSink.create, FactorSink.reopen, ("rasterio",), pixel_bytes=factor_bytes, has_draft=True)
_FORMATS = {
    **dict.fromkeys(_TIFF_SUFFIXES, _GEOTIFF),
    ".vrt": _FACTORS,
    **dict.fromkeys(ENVI_SUFFIXES, _Format(envi.create, envi.reopen)),
    ".mat": _Format(matlab.create, matlab.reopen, records_scale=False, holds_swath=True),
    ".npy": _Format(numpy_files.create_npy, numpy_files.reopen_npy, records_scale=False),
    ".npz": _Format(
        numpy_files.create_npz, numpy_files.reopen_npz, records_scale=False, holds_swath=True, has_draft=True
    ),
    ".nc": _Format(netcdf.create, netcdf.reopen, ("h5py", "h5netcdf"), holds_swath=True),
    ".zarr": _Format(
        zarr_store.create, zarr_store.reopen, ("zarr",), pixel_bytes=zarr_store.pixel_bytes, holds_swath=True
    ),
}
_COMPRESSED_FORMATS = {
    **dict.fromkeys(_TIFF_SUFFIXES, _COG),
    ".nc": replace(_FORMATS[".nc"], has_draft=True),
    ".zarr": _FORMATS[".zarr"],
}
_BLOCK_MEMORY = 2**29  # that copying one block takes, with room
_HEADER_BYTES, _BYTES_PER_BAND = 2**17, 512  # room for the metadata and the journal
_BYTES_PER_CENTRE, _BYTES_PER_POINT = 16, 512  # a control point is text, in up to three places


def check_target(path: str | Path, inputs: Iterable[Path], overwrite: bool, layout: Layout | None = None) -> None:
    """Raise, before any computing, whatever would keep an image from being written at `path`."""
    path = Path(path)
    for package in _format_of(path, layout).packages:
        require(package, "io")
    check_paths([path, *output_files(path), *stale_sidecars(path)], inputs, overwrite)
    check_header_is_free(path)
    if layout is not None and path.suffix.lower() in ENVI_SUFFIXES:
        envi_header.grid_fields(path, layout.grid)  # refuses a grid that ENVI cannot hold
    if layout is not None:
        check_space(path, space_needed(path, layout), work_folder(path))


def space_needed(path: Path, layout: Layout) -> Space:
    form = _format_of(path, layout)
    pixels, metadata = form.pixel_bytes(layout), _HEADER_BYTES + _BYTES_PER_BAND * layout.shape[2]
    if layout.is_curved:
        planes = form.holds_swath * _BYTES_PER_CENTRE * math.prod(layout.shape[:2])
        metadata += planes + _BYTES_PER_POINT * len(layout.grid.control_points or range(WRITTEN_POINTS**2))
    most = (pixels + metadata) * (1 + form.has_draft)
    return Space(most - pixels * (1 + form.has_draft) * (layout.is_compressed or form is _FACTORS), most)


def explaining_full_disk(path: str | Path, layout: Layout) -> AbstractContextManager[None]:
    path = Path(path)
    return wrap_disk_errors(path, space_needed(path, layout), work_folder(path))


def create_sink(path: str | Path, layout: Layout) -> Sink:
    """Lay out an output at `path`, which is `Staging.output`. Every block must then be written once."""
    path = Path(path).absolute()
    _format_of(path, layout).create(path, layout)
    return _open_sink(path, layout)


def reopen_sink(path: str | Path, layout: Layout) -> Sink:
    """Continue what `create_sink` began with the same layout. Raises InputError if that is gone."""
    path = Path(path).absolute()
    with wrap_read_errors(path):
        return _open_sink(path, layout)


def _open_sink(path: Path, layout: Layout) -> Sink:
    return replace(_format_of(path, layout).reopen(path, layout), guard=Claim.on(path.parent).check)


def publish(outputs: Sequence[tuple[Staging, Sink]], overwrite: bool) -> None:
    """Put finished outputs in place, with their styles. Wherever the first stands, the others are its own."""
    for staging, sink in outputs:
        staging.check(overwrite)
        if (suffix := staging.output.suffix.lower()) in styles.STYLED_SUFFIXES:
            image = output_files(staging.output)[0] if suffix == ".hdr" else staging.output
            styles.write_style(image, sink.layout, sink.sample)
    if len(outputs) > 1:
        outputs[0][0].withdraw()
    for staging, _ in reversed(outputs):
        staging.publish(overwrite)


def write_raster(
    path: str | Path,
    image: np.ndarray | Raster,
    layout: Layout,
    overwrite: bool = False,
    inputs: Iterable[Path] = (),
    progress: Callable[[int, int], None] | None = None,
    threads: int | None = None,
) -> int:
    """Write a (rows, cols, bands) array, or a raster block by block. Returns how many values int16 could not hold."""
    image = image if isinstance(image, Raster) else np.atleast_3d(image)
    if image.shape != tuple(layout.shape):
        raise InputError(f"{path}: the cube has the shape {image.shape}, but its layout says {layout.shape}.")
    check_target(path, inputs, overwrite, layout)
    threads = threads or cpu_limit().amount
    with explaining_full_disk(path, layout), Staging(path) as staging:
        try:
            with explaining_full_disk(path, layout):  # before the work is removed, while the disk is still full
                staging.clear()
                sink = create_sink(staging.output, layout)
                clipped = _copy_blocks(image, sink, threads, progress)
                sink.finish(threads)
                publish([(staging, sink)], overwrite)
        finally:
            staging.discard()
    return clipped


def _copy_blocks(
    image: np.ndarray | Raster, sink: Sink, threads: int, progress: Callable[[int, int], None] | None
) -> int:
    def copy(row: int, col: int) -> int:
        window = slice(row, row + high), slice(col, col + wide)
        with thread_budget(threads // at_once):
            return sink.write(row, col, image.read(*window) if isinstance(image, Raster) else image[window])

    side = block_side(image.shape[2])
    high, wide = {None: (side, side), 0: (side**2 // TILE, TILE), 1: (TILE, side**2 // TILE)}[sink.long_axis]
    corners = list(itertools.product(range(0, image.shape[0], high), range(0, image.shape[1], wide)))
    at_once = max(min(threads, len(corners), memory_limit().amount // _BLOCK_MEMORY), 1)
    clipped, pool = 0, ThreadPoolExecutor(at_once)
    with thread_budget(threads), pool:
        try:
            blocks = [pool.submit(contextvars.copy_context().run, copy, row, col) for row, col in corners]
            for done, block in enumerate(blocks, 1):
                clipped += block.result()
                if progress:
                    progress(done, len(blocks))
        finally:
            pool.shutdown(cancel_futures=True)
    return clipped


def write_whole(
    path: str | os.PathLike[str],
    raster: Raster,
    scale: float | None,
    overwrite: bool,
    cog: bool = False,
    compress: bool = False,
) -> None:
    layout = Layout(raster.shape, raster.grid, raster.bands, scale, {"gtfhsr_version": __version__}, cog, compress)
    check_memory(8 * math.prod(raster.shape), f"Writing {path}", "Use fuse_files, which works in tiles.")
    cube = raster.read()
    if scale is not None and np.nan_to_num(cube[:: 1 + len(cube) // 64] % scale).any():  # whole steps lose nothing
        int16_scale_for(float(np.fmax.reduce(abs(cube), None, initial=0)), scale)
    warn_of_clipping(write_raster(Path(path), cube, layout, overwrite), scale)


def warn_of_clipping(count: int, scale: float | None) -> None:
    if count:
        warn(f"{count} values did not fit int16 at scale {scale:g}, and were clipped. Give a larger scale.")


def _format_of(path: Path, layout: Layout | None) -> _Format:
    form = _FORMATS.get(path.suffix.lower())
    if form is None:
        raise InputError(f"{path}: its extension names no output format. Use one of {', '.join(_FORMATS)}.")
    if layout is None:
        return form
    if form is _FACTORS:  # its scores are compressed, and have overviews, in any case
        if layout.int16_scale is not None:
            raise InputError(f"{path.name}: a .vrt is float32, and smaller than int16. Leave out the dtype and scale.")
        return form
    if layout.int16_scale is not None and not form.records_scale:
        raise InputError(
            f"{path.name}: a {path.suffix} file cannot record the scale of int16 values. "
            "Write float32, or use .tif, .hdr, .nc or .zarr."
        )
    if layout.cog and form is not _GEOTIFF:
        raise InputError(f"{path.name}: a COG is a GeoTIFF. Name the output .tif, or leave out --cog.")
    if layout.compress and path.suffix.lower() not in _COMPRESSED_FORMATS:
        raise InputError(
            f"{path.name}: {path.suffix} is not written compressed. Use .tif, .nc or .zarr, or leave out --compress."
        )
    return _COMPRESSED_FORMATS[path.suffix.lower()] if layout.is_compressed else form
