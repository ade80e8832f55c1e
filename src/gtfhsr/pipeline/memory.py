"""Arrays and DataArrays: a scene whose sink is in memory."""

import contextvars
import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, collect_warnings, prefix_errors
from gtfhsr.io.read.labelled import image_dims
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Size
from gtfhsr.methods.result import Callback, Iteration, Result, Solution
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.matrix_degradation import MatrixDegradation
from gtfhsr.ops.stencil import working_type
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.arrays import scene_of_arrays
from gtfhsr.pipeline.align.labels import as_dataarray, scene_of, with_labels
from gtfhsr.pipeline.driver import Fusion, check_method
from gtfhsr.pipeline.lazy import lazy_cube
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run.budget import Budget, default_memory, preferred_side, threads_of_tiles
from gtfhsr.pipeline.tiles import Tiling
from gtfhsr.runtime.limits import check_memory
from gtfhsr.runtime.threads import active_threads, thread_budget

_ROWS_AT_A_TIME = 8


def is_labelled(*images: Any) -> bool:
    return any(type(image).__module__.startswith("xarray.") for image in images)


def scene_in_memory(hsi: Any, msi: Any) -> Scene:
    return scene_of(hsi, msi) if is_labelled(hsi, msi) else scene_of_arrays(hsi, msi)


def fuse_images(
    hsi: Any, msi: Any, options: Options, callback: Callback | None = None, degradation: Any = None
) -> Result:
    """Fuse two arrays or DataArrays, as `gtfhsr.fuse` does."""
    with thread_budget(options.threads), collect_warnings():
        if not is_labelled(hsi, msi):
            scene = scene_of_arrays(hsi, msi, degradation.ratio if isinstance(degradation, Degradation) else None)
            options, matrix = _with_degradation(scene, options, degradation)
            return _fuse_scene(scene, options, working_type(np.asarray(hsi)), callback, matrix)
        if degradation is not None:
            raise InputError("A degradation fixes both grids, so there is nothing to align. Give NumPy arrays with it.")

        hsi, msi = as_dataarray(hsi), as_dataarray(msi)
        scene = scene_of(hsi, msi)
        if hsi.chunks is None and msi.chunks is None:
            result = _fuse_scene(scene, options, np.float32, callback)
        else:
            result = _fuse_lazily(scene, options, callback, hsi, msi)
    cube, uncertainty = with_labels(result.cube, scene, hsi, msi), None
    if result.uncertainty is not None:
        uncertainty = cube.isel({image_dims(hsi)[2] or "band": 0}, drop=True).copy(data=result.uncertainty)
    fields: dict[str, Any] = vars(result) | {"cube": cube, "uncertainty": uncertainty}  # a deferred core stays so
    return Result(**fields)


def _with_degradation(scene: Scene, options: Options, degradation: Any) -> tuple[Options, Blur | None]:
    """Turn a `Degradation` into options, and the paper's matrix D into a blur."""
    if degradation is None:
        return options, None
    if any(given is not None for given in (options.psf, options.offset, options.calibration)):
        raise InputError("The degradation holds the blur and the offset. Leave out psf, offset and calibration.")
    method, shapes = options.chosen_method(), (scene.msi.shape[:2], scene.hsi.shape[:2])
    if not isinstance(degradation, Degradation):
        if method.needs.convolution:
            raise InputError(f"The method {method.name} needs a PSF, not a matrix D. Give psf and offset, or use bgs.")
        return options, MatrixDegradation(degradation, *shapes, method.kronecker_rank)
    if (degradation.shape, degradation.coarse_shape) != shapes:
        raise InputError(
            f"The degradation takes {degradation.shape} pixels to {degradation.coarse_shape}, and the MSI and the "
            f"HSI have {shapes[0]} and {shapes[1]}. Make one for these images."
        )
    if options.boundary not in (None, degradation.boundary):
        raise InputError(f"The degradation's boundary is {degradation.boundary}. Leave out boundary.")
    given = {"psf": degradation.psf, "offset": degradation.offset, "boundary": degradation.boundary}
    return dataclasses.replace(options, corrections=False, **given), None  # type: ignore[arg-type]


def _fuse_scene(
    scene: Scene, options: Options, dtype: type, callback: Callback | None, matrix: Blur | None = None
) -> Result:
    method, size = options.chosen_method(), Size(scene.hsi.shape, scene.msi.shape, np.dtype(dtype).itemsize)
    check_method(method, scene)
    is_whole = matrix is not None or method.needs.whole_image or method.returns_core(size)
    is_whole = is_whole or max(scene.shape[:2]) <= preferred_side(scene)
    check_memory(
        method.working_bytes(size) if is_whole else size.bytes_of(scene.shape[2] + 1),
        "A cube of {} × {} × {}".format(*scene.shape),
        "Use fuse_files or the gtfhsr command, which write it tile by tile.",
    )

    fusion = Fusion(scene, options, matrix)
    calibration, corrections, _, pair = fusion.survey()
    tiling = fusion.tiling(calibration, corrections, max(scene.shape[:2]) if is_whole else preferred_side(fusion.scene))
    with prefix_errors(*scene.names):
        if is_whole:
            inputs = tiling.read(0)
            assert inputs is not None  # the survey found data
            solution = tiling.solve(0, inputs, callback, pair if scene.positions is None else None).solution
        else:
            memory = (default_memory() - size.bytes_of(scene.shape[2])) * 4 // size.itemsize
            at_once = Budget(fusion.scene, method, fusion.known, memory).most_at_once(tiling.side, active_threads())
            solution = _fuse_tiles(tiling, dtype, callback, 1 if callback else at_once)
    return solution.result(calibration, _displacement(tiling), fusion.findings(calibration, corrections))


def _fuse_tiles(tiling: Tiling, dtype: type, callback: Callback | None, at_once: int) -> Solution:
    """Fuse the tiles that a file would have, into one array."""
    cube: np.ndarray = np.empty(tiling.shape, dtype)
    stopped = False
    uncertainty: np.ndarray | None = (
        np.full(cube.shape[:2], np.nan, dtype) if getattr(tiling.settings, "uncertainty", False) else None
    )

    def watch(iteration: Iteration) -> bool:
        nonlocal stopped
        stopped = stopped or bool(callback and callback(iteration))
        return stopped

    def fuse_tile(index: int, threads: int) -> tuple[tuple[Iteration, ...], float, int]:
        place = tuple(slice(span.kept.start, span.kept.stop) for span in tiling.tile(index))
        with thread_budget(threads):
            fused = None if (inputs := tiling.read(index)) is None else tiling.solve(index, inputs, watch)
            _store(tiling.kept_cube(index, fused), cube[place])
        if fused is None:
            return (), 0.0, 0
        if uncertainty is not None and fused.solution.uncertainty is not None:
            uncertainty[place] = fused.solution.uncertainty[tiling.kept_within_fine(index)]
        return fused.solution.history, fused.solution.coded_share, tiling.pixels(index)

    shares = threads_of_tiles(len(tiling), at_once, active_threads())
    with ThreadPoolExecutor(at_once) as pool:
        try:
            futures = [
                pool.submit(contextvars.copy_context().run, fuse_tile, n, share) for n, share in enumerate(shares)
            ]
            histories, coded, pixels = zip(*(future.result() for future in futures))
        finally:
            pool.shutdown(cancel_futures=True)
    history = tuple(step for part in histories for step in part)
    return Solution(Factored(cube), None, None, history, uncertainty, float(np.average(coded, weights=pixels)))


def _store(tile: Factored | None, into: np.ndarray) -> None:
    """Form a tile a few rows at a time, which stay in the cache until they are copied."""
    for top in range(0, len(into), _ROWS_AT_A_TIME):
        rows = slice(top, top + _ROWS_AT_A_TIME)
        into[rows] = np.nan if tile is None else tile.window(rows, slice(None)).dense()


def _fuse_lazily(scene: Scene, options: Options, callback: Callback | None, hsi: Any, msi: Any) -> Result:
    method = options.chosen_method()
    if callback is not None or getattr(method.settings, "uncertainty", False):
        raise InputError("A lazy cube has no callback and no uncertainty. Call .compute() on the inputs first.")
    check_method(method, scene)
    fusion = Fusion(scene, options)
    calibration, corrections, *_ = fusion.survey()
    side = max(scene.shape[:2]) if method.needs.whole_image else preferred_side(fusion.scene)
    tiling = fusion.tiling(calibration, corrections, side)
    found = fusion.findings(calibration, corrections)
    return Result(lazy_cube(tiling, hsi, msi), calibration, displacement=_displacement(tiling), corrections=found)


def _displacement(tiling: Tiling) -> np.ndarray | None:
    field = tiling.corrections.displacement
    return None if field is None else field.over(tiling.scene.hsi.shape)
