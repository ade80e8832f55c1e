"""Getting tiles from the inputs to the output: on threads of this process, or on Dask's workers."""

import contextvars
import itertools
import math
import queue
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from gtfhsr.errors import listening, warn
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.storage.disk import aligned_empty
from gtfhsr.io.storage.sinks import TILE, Sink
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.result import Callback
from gtfhsr.runtime.threads import thread_budget
from gtfhsr.scenes.running.cluster import Cluster
from gtfhsr.scenes.running.journal import Done
from gtfhsr.scenes.tiles import Inputs, Tiling


def run_here(
    tiling: Tiling, sink: Sink, tiles: Sequence[int], threads: int, at_once: int
) -> Generator[Done, None, None]:
    """Fuse `at_once` tiles side by side, while one more thread reads or writes."""
    at_once = max(1, min(at_once, len(tiles)))
    cores, leaving = threading.Semaphore(at_once), threading.Event()

    def worker(index: int) -> Done | None:
        inputs = tiling.read(index)
        with cores:
            cube = (
                None
                if leaving.is_set()
                else _cube(tiling, index, inputs, threads // at_once, lambda _: leaving.is_set())
            )
        del inputs
        return None if leaving.is_set() else _store(tiling, sink, index, cube)

    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    with thread_budget(threads), ThreadPoolExecutor(at_once + 1) as pool:
        try:
            for index in tiles:
                pool.submit(contextvars.copy_context().run, worker, index).add_done_callback(finished.put)
            left = len(tiles)
            while left:
                ready = [finished.get() for _ in range(max(finished.qsize(), 1))]
                sink.sync()  # here, so that no worker waits for the disk
                yield from (future.result() for future in ready)
                left -= len(ready)
        finally:
            leaving.set()
            pool.shutdown(cancel_futures=True)


def run_on_cluster(tiling: Tiling, sink: Sink, tiles: Sequence[int], cluster: Cluster) -> Generator[Done, None, None]:
    """Workers write for themselves, unless they are on other machines and the output is one file."""
    theirs = sink if cluster.is_local or sink.distributed else None
    for index, (outcome, heard) in cluster.map(_on_worker, {n: (tiling, theirs, n, cluster.threads) for n in tiles}):
        for message in heard:
            warn(message)
        yield outcome if isinstance(outcome, Done) else _store_durably(tiling, sink, index, outcome)


def _on_worker(tiling: Tiling, sink: Sink | None, index: int, threads: int) -> tuple[Any, list[str]]:
    with listening(silent=True) as heard, limit_cache(tiling.scene.cache_bytes):
        cube = _cube(tiling, index, tiling.read(index), threads)
        return cube if sink is None else _store_durably(tiling, sink, index, cube), heard


def _cube(
    tiling: Tiling, index: int, inputs: Inputs | None, threads: int, stop: Callback | None = None
) -> Factored | None:
    if inputs is None:
        return None
    with thread_budget(threads):
        return tiling.solve(index, inputs, stop).solution.cube.window(*tiling.kept_within_fine(index))


def _store(tiling: Tiling, sink: Sink, index: int, cube: Factored | None) -> Done:
    rows, cols = (span.kept for span in tiling.tile(index))
    if cube is None:
        sink.write_empty(rows.start, cols.start, len(rows), len(cols))
        return Done(index, has_data=0)
    with thread_budget(1):
        if cube.basis is None:
            return Done(index, sink.write(rows.start, cols.start, cube.dense()))
        return Done(index, _write_factored(sink, rows.start, cols.start, cube))


def _write_factored(sink: Sink, row: int, col: int, cube: Factored) -> int:
    """Form the cube one block of the file at a time, in one buffer. Returns how many values were clipped."""
    (height, width, bands), scale = cube.shape, sink.layout.int16_scale
    step = TILE if sink.tiled else width
    buffer, clipped = aligned_empty((bands * TILE * step,), np.float32 if scale is None else np.int16), 0
    for top, left in itertools.product(range(0, height, TILE), range(0, width, step)):
        block = cube.window(slice(top, top + TILE), slice(left, left + step))
        planes = buffer[: math.prod(block.shape)].reshape(bands, *block.shape[:2])
        clipped += block.render(planes, scale)
        sink.write_planes(row + top, col + left, planes)
    return clipped


def _store_durably(tiling: Tiling, sink: Sink, index: int, cube: Factored | None) -> Done:
    done = _store(tiling, sink, index, cube)
    sink.sync()
    return done
