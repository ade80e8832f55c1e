"""A scene whose sink is a Dask array. Each tile depends on just the chunks that it reads."""

import dataclasses
import functools
from typing import Any

import numpy as np

from gtfhsr.io.raster import Raster
from gtfhsr.io.read.labelled import from_dataarray, image_dims
from gtfhsr.pipeline.align.views import View
from gtfhsr.pipeline.screen.cleaning import Cleaning
from gtfhsr.pipeline.tiles import Tiling, joined, wrapped_pieces
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.threads import thread_budget


def lazy_cube(tiling: Tiling, hsi: Any, msi: Any) -> Any:
    """Describe the cube (rows, cols, bands) of two DataArrays, and compute nothing."""
    dask, arrays = require("dask", "cluster"), require("dask.array", "cluster")
    hollow = dataclasses.replace(tiling.scene, hsi=_hollow(tiling.scene.hsi), msi=_hollow(tiling.scene.msi))
    fuse = dask.delayed(
        functools.partial(_fuse_tile, dataclasses.replace(tiling, scene=hollow)), name="fuse-tile", pure=False
    )

    def pieces(image: Any, view: View, cleaning: Cleaning, rows: range, cols: range) -> list[list[Any]]:
        def fetch(view: View, down: slice, across: slice) -> Any:
            window = image.isel(dict(zip(image_dims(image), cleaning.source_window(*view.source_window(down, across)))))
            window = window.drop_vars([name for name in window.coords if window[name].chunks])
            return dask.delayed(functools.partial(_render, view, cleaning, down, across, image_dims(image)))(window)

        return wrapped_pieces(view, rows, cols, fetch)

    def block(index: int) -> Any:
        rows, cols = tiling.tile(index)
        cube = fuse(
            index,
            pieces(hsi, hollow.hsi, tiling.screen.hsi, rows.wide, cols.wide),
            pieces(msi, hollow.msi, tiling.screen.msi, rows.fine, cols.fine),
        )
        return arrays.from_delayed(cube, (len(rows.kept), len(cols.kept), tiling.scene.shape[2]), np.float32)

    across = tiling.across
    rows = [[block(first + n) for n in range(across)] for first in range(0, len(tiling), across)]
    return arrays.concatenate([arrays.concatenate(row, axis=1) for row in rows])


def _hollow(view: Any) -> Any:
    """The view without its pixels, which would otherwise travel with every task."""
    source = view.source
    return dataclasses.replace(view, source=Raster(source.name, source.shape, _unreadable, source.grid, source.bands))


def _unreadable(rows: slice, cols: slice) -> np.ndarray:
    raise AssertionError("A lazy tile gets its pixels from Dask.")


def _render(view: View, cleaning: Cleaning, rows: slice, cols: slice, dims: tuple[Any, ...], window: Any) -> np.ndarray:
    plain = window.drop_vars(list(window.coords)).rename(
        {old: new for old, new in zip(dims, ("y", "x", "band")) if old}
    )
    stored = from_dataarray(plain, view.source.name).read()
    with thread_budget(1):
        return view.render(cleaning.read(lambda *_: stored, *view.source_window(rows, cols)), rows, cols)


def _fuse_tile(tiling: Tiling, index: int, wide_pieces: Any, msi_pieces: Any) -> np.ndarray:
    wide = joined(wide_pieces)
    inputs = tiling.inputs(index, wide[tiling.coarse_within_wide(index)], lambda: joined(msi_pieces), lambda: wide)
    with thread_budget(1):  # Dask runs one task on each core
        cube = tiling.kept_cube(index, None if inputs is None else tiling.solve(index, inputs))
        if cube is not None:
            return np.ascontiguousarray(cube.dense())
    return np.full((*(len(span.kept) for span in tiling.tile(index)), wide.shape[2]), np.nan, np.float32)
