"""Getting tiles from the inputs to the output: on threads of this process, or on Dask's workers."""

import contextvars
import itertools
import math
import queue
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.errors import listening, warn
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.storage.disk import aligned_empty
from gtfhsr.io.storage.sinks import TILE, Sink
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.result import Callback
from gtfhsr.runtime.threads import thread_budget
from gtfhsr.scenes.quality import quality_planes
from gtfhsr.scenes.reporting.thumbnails import Thumbnail, thumbnail
from gtfhsr.scenes.running.cluster import Cluster
from gtfhsr.scenes.running.journal import Done
from gtfhsr.scenes.tiles import Inputs, Tiling


class _Piece(NamedTuple):
    """What is written of one tile."""

    cube: Factored | None  # None if the tile has no data
    quality: np.ndarray | None  # None if it is not wanted
    thumbnail: Thumbnail | None  # the same


def run_here(
    tiling: Tiling, sink: Sink, tiles: Sequence[int], threads: int, at_once: int, quality: Sink | None = None
) -> Generator[Done, None, None]:
    """Fuse `at_once` tiles side by side, while one more thread reads or writes."""
    at_once = max(1, min(at_once, len(tiles)))
    cores, leaving = threading.Semaphore(at_once), threading.Event()

    def worker(index: int) -> Done | None:
        inputs = tiling.read(index)
        with cores:
            if leaving.is_set():
                return None
            piece = _piece(tiling, index, inputs, threads // at_once, quality is not None, lambda _: leaving.is_set())
        del inputs
        if leaving.is_set():
            return None
        if quality is not None and piece.quality is not None:
            quality.write(*tiling.corner(index), piece.quality)
        return _store(tiling, sink, index, piece.cube, cores)._replace(thumbnail=piece.thumbnail)

    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    with thread_budget(threads), ThreadPoolExecutor(at_once + 1) as pool:
        try:
            for index in tiles:
                pool.submit(contextvars.copy_context().run, worker, index).add_done_callback(finished.put)
            left = len(tiles)
            while left:
                ready = [finished.get() for _ in range(max(finished.qsize(), 1))]
                for output in filter(None, (sink, quality)):
                    output.sync()  # here, so that no worker waits for the disk
                yield from (future.result() for future in ready)
                left -= len(ready)
        finally:
            leaving.set()
            pool.shutdown(cancel_futures=True)


def run_on_cluster(
    tiling: Tiling, sink: Sink, tiles: Sequence[int], cluster: Cluster, quality: Sink | None = None
) -> Generator[Done, None, None]:
    """Workers write the cube, unless they are on other machines and it is one file. The client writes the quality."""
    theirs = sink if cluster.is_local or sink.distributed else None
    tasks = {n: (tiling, theirs, n, cluster.threads, quality is not None) for n in tiles}
    for index, (outcome, planes, small, heard) in cluster.map(_on_worker, tasks):
        for message in heard:
            warn(message)
        if quality is not None:
            quality.write(*tiling.corner(index), planes)
            quality.sync()
        done = outcome if isinstance(outcome, Done) else _store_durably(tiling, sink, index, outcome)
        yield done._replace(thumbnail=small)


def _on_worker(
    tiling: Tiling, sink: Sink | None, index: int, threads: int, with_quality: bool
) -> tuple[Any, np.ndarray | None, Thumbnail | None, list[str]]:
    with listening(silent=True) as heard, limit_cache(tiling.scene.cache_bytes):
        cube, planes, small = _piece(tiling, index, tiling.read(index), threads, with_quality)
        return cube if sink is None else _store_durably(tiling, sink, index, cube), planes, small, heard


def _piece(
    tiling: Tiling, index: int, inputs: Inputs | None, threads: int, with_quality: bool, stop: Callback | None = None
) -> _Piece:
    with thread_budget(threads):
        fused = None if inputs is None else tiling.solve(index, inputs, stop)
        cube = None if fused is None else tiling.kept_cube(index, fused)
        planes = quality_planes(tiling, index, fused) if with_quality or tiling.with_thumbnails else None
        small = thumbnail(tiling, index, inputs, planes) if planes is not None and tiling.with_thumbnails else None
        return _Piece(cube, planes if with_quality else None, small)


def _store(tiling: Tiling, sink: Sink, index: int, cube: Factored | None, core: AbstractContextManager[Any]) -> Done:
    """`core` is held while computing, and not while waiting for the disk."""
    row, col = tiling.corner(index)
    if cube is None:
        sink.write_empty(row, col, *(len(span.kept) for span in tiling.tile(index)))
        return Done(index, has_data=0)
    with thread_budget(1):
        if cube.basis is None:
            return Done(index, sink.write(row, col, cube.dense()))
        return Done(index, _write_factored(sink, row, col, cube, core))


def _write_factored(sink: Sink, row: int, col: int, cube: Factored, core: AbstractContextManager[Any]) -> int:
    """Form the cube one block of the file at a time, in one buffer. Returns how many values were clipped."""
    (height, width, bands), scale = cube.shape, sink.layout.int16_scale
    step = TILE if sink.tiled else width
    buffer, clipped = aligned_empty((bands * TILE * step,), np.float32 if scale is None else np.int16), 0
    for top, left in itertools.product(range(0, height, TILE), range(0, width, step)):
        block = cube.window(slice(top, top + TILE), slice(left, left + step))
        planes = buffer[: math.prod(block.shape)].reshape(bands, *block.shape[:2])
        with core:
            clipped += block.render(planes, scale)
        sink.write_planes(row + top, col + left, planes)
    return clipped


def _store_durably(tiling: Tiling, sink: Sink, index: int, cube: Factored | None) -> Done:
    done = _store(tiling, sink, index, cube, nullcontext())
    sink.sync()
    return done
