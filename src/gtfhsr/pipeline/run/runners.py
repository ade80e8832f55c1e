"""Getting tiles from the inputs to the output: on threads of this process, or on Dask's workers."""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.errors import collect_warnings, warn
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.storage.sinks import Sink
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.result import Callback
from gtfhsr.pipeline.quality import quality_planes
from gtfhsr.pipeline.run.budget import threads_of_tiles
from gtfhsr.pipeline.run.cluster import Cluster
from gtfhsr.pipeline.run.journal import Done
from gtfhsr.pipeline.run.thumbnails import thumbnail
from gtfhsr.pipeline.run.writer import Writer
from gtfhsr.pipeline.tiles import Inputs, Tiling
from gtfhsr.runtime.threads import active_threads, thread_budget


class _Piece(NamedTuple):
    """What is written of one tile."""

    cube: Factored | None  # None if it is all NaN
    quality: np.ndarray | None  # None if it is not wanted
    done: Done  # but for what was clipped


def run_here(
    tiling: Tiling, sink: Sink, tiles: Sequence[int], threads: int, at_once: int, quality: Sink | None = None
) -> Generator[Done, None, None]:
    """Fuse `at_once` tiles side by side, while one more is read and the finished ones are written."""
    at_once = max(1, min(at_once, len(tiles)))
    cores, leaving = threading.Semaphore(at_once), threading.Event()

    def worker(index: int, share: int) -> tuple[Done, list[Future[int]]] | None:
        with thread_budget(share), contextlib.ExitStack() as core:
            inputs = tiling.read(index)
            core.enter_context(cores)
            if leaving.is_set():
                return None
            piece = _piece(tiling, index, inputs, quality is not None, lambda _: leaving.is_set())
            del inputs
            if leaving.is_set():
                return None
            if writer.waits_for_the_disk:  # the next tile is fused meanwhile
                core.close()
            writes = _store(tiling, sink, writer, index, piece.cube)
        if quality is not None and piece.quality is not None:
            quality.write(*tiling.corner(index), piece.quality)
        return piece.done, writes

    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    writer = Writer(sink, tiling.side, at_once)
    with thread_budget(threads), writer, ThreadPoolExecutor(at_once + 1) as pool:
        try:
            for index, share in zip(tiles, threads_of_tiles(len(tiles), at_once, threads)):
                pool.submit(contextvars.copy_context().run, worker, index, share).add_done_callback(finished.put)
            left = len(tiles)
            while left:
                ready = [finished.get() for _ in range(max(finished.qsize(), 1))]
                wait([write for future in ready if not future.exception() for write in future.result()[1]])
                for output in filter(None, (sink, quality)):
                    output.sync()  # here, so that no worker waits for the disk
                yield from (_written(*future.result()) for future in ready)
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
    for index, ((cube, planes, done), is_written, heard) in cluster.map(_on_worker, tasks):
        for message in heard:
            warn(message)
        if quality is not None:
            quality.write(*tiling.corner(index), planes)
            quality.sync()
        yield done if is_written else _store_durably(tiling, sink, done, cube)


def _on_worker(
    tiling: Tiling, sink: Sink | None, index: int, threads: int, with_quality: bool
) -> tuple[_Piece, bool, list[str]]:
    with collect_warnings(silent=True) as heard, limit_cache(tiling.scene.cache_bytes), thread_budget(threads):
        cube, planes, done = piece = _piece(tiling, index, tiling.read(index), with_quality)
        if sink is None or not sink.path.parent.is_dir():  # this node may not see the output's disk
            return piece, False, heard
        return _Piece(None, planes, _store_durably(tiling, sink, done, cube)), True, heard


def _piece(
    tiling: Tiling, index: int, inputs: Inputs | None, with_quality: bool, stop: Callback | None = None
) -> _Piece:
    fused = None if inputs is None else tiling.solve(index, inputs, stop)
    cube = tiling.kept_cube(index, fused)
    planes = quality_planes(tiling, index, fused) if with_quality or tiling.with_thumbnails else None
    small = thumbnail(tiling, index, inputs, planes) if planes is not None and tiling.with_thumbnails else None
    done = Done(index, 0, int(fused is not None), 0.0 if fused is None else fused.solution.coded_share, small)
    return _Piece(cube, planes if with_quality else None, done)


def _store(tiling: Tiling, sink: Sink, writer: Writer, index: int, cube: Factored | None) -> list[Future[int]]:
    if cube is None:
        sink.write_empty(*tiling.corner(index), *(len(span.kept) for span in tiling.tile(index)))
        return []
    return writer.write(*tiling.corner(index), cube)


def _written(done: Done, writes: list[Future[int]]) -> Done:
    return done._replace(clipped=sum(write.result() for write in writes))


def _store_durably(tiling: Tiling, sink: Sink, done: Done, cube: Factored | None) -> Done:
    with thread_budget(active_threads() or 1), Writer(sink, tiling.side, 1) as writer:
        done = _written(done, _store(tiling, sink, writer, done.tile, cube))
    sink.sync()
    return done
