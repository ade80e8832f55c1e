"""Fusing xarray DataArrays: aligned by their coordinates, and lazily if Dask backs them."""

import dataclasses
import functools
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.fusion import check_fits
from gtfhsr.io.raster import Raster
from gtfhsr.io.read.labelled import from_dataarray, image_dims
from gtfhsr.methods.result import Callback, Result
from gtfhsr.pipeline.align.labels import as_dataarray, scene_of, with_labels
from gtfhsr.pipeline.align.views import View
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run.budget import preferred_side
from gtfhsr.pipeline.survey import known_of, scene_findings, survey_scene
from gtfhsr.pipeline.tiles import Tiling, has_gaps, joined, wrapped_pieces
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.threads import thread_budget


def fuse_labelled(hsi: Any, msi: Any, options: Options, callback: Callback | None) -> Result:
    hsi, msi, method = as_dataarray(hsi), as_dataarray(msi), options.chosen_method()
    scene, lazy = scene_of(hsi, msi), hsi.chunks is not None or msi.chunks is not None
    if lazy and (callback is not None or getattr(method.settings, "uncertainty", False)):
        raise InputError("A lazy cube has no callback and no uncertainty. Call .compute() on the inputs first.")
    if not lazy:
        check_fits(scene.hsi.shape, scene.msi.shape, method, np.float32)
    known = known_of(scene, options)
    calibration, corrections, *_ = survey_scene(scene, known)
    side = preferred_side(scene) if lazy and not method.needs.whole_image else max(scene.shape[:2])
    tiling = Tiling(scene, calibration, method, side, corrections, options.non_negative)
    displacement = None if corrections.displacement is None else corrections.displacement.over(scene.hsi.shape)
    found = scene_findings(scene, known, calibration, corrections)
    if lazy:
        result = Result(_lazy_cube(tiling, hsi, msi), calibration, displacement=displacement, corrections=found)
    else:
        inputs = tiling.read(0)
        assert inputs is not None  # the survey found data
        result = tiling.solve(0, inputs, callback).solution.result(calibration, displacement, found)
    cube = with_labels(result.cube, scene, hsi, msi)
    uncertainty = None
    if result.uncertainty is not None:
        plane = cube.isel({image_dims(hsi)[2] or "band": 0}, drop=True)
        uncertainty = plane.copy(data=result.uncertainty)
    return dataclasses.replace(result, cube=cube, uncertainty=uncertainty)


def _lazy_cube(tiling: Tiling, hsi: Any, msi: Any) -> Any:
    """Each tile depends on just the chunks that it reads."""
    dask, arrays = require("dask", "cluster"), require("dask.array", "cluster")
    hollow = dataclasses.replace(tiling.scene, hsi=_hollow(tiling.scene.hsi), msi=_hollow(tiling.scene.msi))
    fuse = dask.delayed(
        functools.partial(_fuse_tile, dataclasses.replace(tiling, scene=hollow)), name="fuse-tile", pure=False
    )

    def pieces(image: Any, view: View, rows: range, cols: range) -> list[list[Any]]:
        def fetch(view: View, down: slice, across: slice) -> Any:
            window = image.isel(dict(zip(image_dims(image), view.source_window(down, across))))
            window = window.drop_vars([name for name in window.coords if window[name].chunks])
            return dask.delayed(functools.partial(_render, view, down, across, image_dims(image)))(window)

        return wrapped_pieces(view, rows, cols, fetch)

    def block(index: int) -> Any:
        rows, cols = tiling.tile(index)
        cube = fuse(
            index,
            pieces(hsi, hollow.hsi, rows.wide, cols.wide),
            pieces(msi, hollow.msi, rows.fine, cols.fine),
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


def _render(view: View, rows: slice, cols: slice, dims: tuple[Any, ...], window: Any) -> np.ndarray:
    plain = window.drop_vars(list(window.coords)).rename(
        {old: new for old, new in zip(dims, ("y", "x", "band")) if old}
    )
    return view.render(from_dataarray(plain, view.source.name).read(), rows, cols)


def _fuse_tile(tiling: Tiling, index: int, wide_pieces: Any, msi_pieces: Any) -> np.ndarray:
    (rows, cols), wide = tiling.tile(index), joined(wide_pieces)
    hsi = wide[tiling.coarse_within_wide(index)]
    if np.isnan(hsi).all():
        return np.full((len(rows.kept), len(cols.kept), hsi.shape[2]), np.nan, np.float32)
    inputs = tiling.inputs(index, hsi, joined(msi_pieces), wide if has_gaps(hsi) else None)
    with thread_budget(1):  # Dask runs one task on each core
        cube = tiling.solve(index, inputs).solution.cube
        return np.ascontiguousarray(cube.window(*tiling.kept_within_fine(index)).dense())
