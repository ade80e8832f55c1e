"""Converting an image, or a part of it, from any format that is read to any that is written."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gtfhsr.io.gdal import GDAL_CACHE, limit_cache
from gtfhsr.io.location.warp import regridded
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.provenance import tags_of
from gtfhsr.io.read.reading import Files, open_raster
from gtfhsr.io.storage.layout import Layout, int16_scale_for
from gtfhsr.io.storage.sinks import TILE
from gtfhsr.io.write.writing import check_target, warn_of_clipping, write_raster
from gtfhsr.pipeline.options import Options, PathLike
from gtfhsr.pipeline.subset import bounds_of, window_within
from gtfhsr.version import __version__


def convert(
    source: Files, output: PathLike, options: Options, progress: Callable[[int, int], None] | None = None
) -> tuple[int, int, int]:
    """Copy an image block by block, with its location, bands and tags. Returns the output's shape."""
    image = open_raster(source, options.hsi_axes, bands=options.bands, nodata=options.hsi_nodata)
    tags = {"gtfhsr_version": __version__, **tags_of(image)}
    bounds = options.bounds if options.area is None else bounds_of(options.area, image.grid.crs)
    if bounds is not None:
        image = _cropped(image, *window_within(bounds, image.grid, image.shape, image.name, image.name))

    scale = 1.0 if options.dtype == "int16" else None  # until the pixels are read
    layout = Layout(image.shape, image.grid, image.bands, scale, tags, options.cog, options.compress)
    check_target(Path(output), image.files, options.overwrite, layout)
    with limit_cache(GDAL_CACHE + image.cache_bytes):
        if scale:
            layout = replace(layout, int16_scale=_int16_scale(image, options.scale))
        clipped = write_raster(Path(output), image, layout, options.overwrite, image.files, progress, options.threads)
    warn_of_clipping(clipped, layout.int16_scale)
    return image.shape


def _cropped(image: Raster, rows: range, cols: range) -> Raster:
    shape = len(rows), len(cols), image.shape[2]
    grid = regridded(image.grid, rows.start, cols.start, shape=shape)
    return replace(image, shape=shape, grid=grid, reader=partial(_read_within, image, rows, cols))


def _read_within(image: Raster, rows: range, cols: range, down: slice, across: slice) -> np.ndarray:
    return image.read(*(slice(part.start, part.stop) for part in (rows[down], cols[across])))


def _int16_scale(image: Raster, given: float | None) -> float:
    """Keep the step of an image that is int16 already, which loses nothing. Else find one that clips nothing."""
    steps = set(image.stored.scale)
    if image.stored.dtype == "int16" and len(steps) == 1 and not any(image.stored.offset) and given in (None, *steps):
        return abs(steps.pop())
    corners = np.ndindex(*(-(-length // TILE) for length in image.shape[:2]))
    windows = (image.read(*(slice(n * TILE, (n + 1) * TILE) for n in corner)) for corner in corners)
    return int16_scale_for(max(float(np.fmax.reduce(abs(window), None, initial=0)) for window in windows), given)
