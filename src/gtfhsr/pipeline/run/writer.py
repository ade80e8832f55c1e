"""Writing behind: a tile's cube is formed a block at a time, and other threads wait for the disk."""

import contextvars
import functools
import itertools
import math
import queue
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Self

import numpy as np

from gtfhsr.io.formats.factors.sink import FactorSink
from gtfhsr.io.formats.output.deflate import DeflatingSink
from gtfhsr.io.storage.disk import aligned_empty
from gtfhsr.io.storage.sinks import TILE, PackedSink, Sink, band_planes
from gtfhsr.methods.cube import Factored


class Writer:
    """It holds a few blocks of the cube, and never more than a tile, in buffers that it reuses.

    Several threads may share it.
    """

    def __init__(self, sink: Sink, side: int, threads: int) -> None:
        self._sink, self._pool = sink, ThreadPoolExecutor(threads)
        self._shape = [min(side, sink.layout.shape[axis]) if axis == sink.long_axis else TILE for axis in (0, 1)]
        self._free: queue.LifoQueue[np.ndarray | None] = queue.LifoQueue()
        for _ in range(max(min(side**2 // math.prod(self._shape), threads + 2), 1)):
            self._free.put(None)  # made when it is first needed

    @property
    def waits_for_the_disk(self) -> bool:
        """Whether `write` takes more of the disk's time than of a core's."""
        return not isinstance(self._sink, FactorSink | DeflatingSink)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def write(self, row: int, col: int, cube: Factored) -> list[Future[int]]:
        """Returns once every block is formed. The futures give the numbers of values that were clipped."""
        if isinstance(self._sink, FactorSink):
            self._sink.write_factors(row, col, cube.scores, cube.basis, cube.knees)
            return []
        if isinstance(self._sink, DeflatingSink):  # compressing is work for the caller's core, not for the disk
            return [_finished(_deflate(self._sink, row, col, cube))]
        (height, width, bands), scale, writes = cube.shape, self._sink.layout.int16_scale, []
        dtype = np.float32 if scale is None or cube.basis is None else np.int16
        high, wide = self._shape
        for top, left in itertools.product(range(0, height, high), range(0, width, wide)):
            block, buffer = cube.window(slice(top, top + high), slice(left, left + wide)), self._free.get()
            try:
                if isinstance(self._sink, PackedSink) and self._sink.axes == "rcb" and scale is None:
                    job = functools.partial(self._sink.write, row + top, col + left, block.dense())  # as it is stored
                else:
                    buffer = aligned_empty((bands * high * wide,), np.float32) if buffer is None else buffer
                    rendered = _render_planes(block, buffer.view(dtype), scale, by_columns=self._sink.long_axis == 0)
                    job = functools.partial(self._write, row + top, col + left, *rendered)
                writes.append(self._pool.submit(contextvars.copy_context().run, job))
            except BaseException:
                self._free.put(buffer)
                raise
            writes[-1].add_done_callback(functools.partial(self._release, buffer))
        return writes

    def _write(self, row: int, col: int, planes: np.ndarray, clipped: int) -> int:
        return clipped + self._sink.write_planes(row, col, planes)

    def _release(self, buffer: np.ndarray | None, _: Future[int]) -> None:
        self._free.put(buffer)


def _deflate(sink: DeflatingSink, row: int, col: int, cube: Factored) -> int:
    if cube.basis is None:
        return sink.write(row, col, cube.dense())
    buffer, clipped = np.empty(cube.shape[2] * TILE**2, sink.layout.dtype), []

    def render(rows: slice, cols: slice) -> np.ndarray:
        block = cube.window(rows, cols)
        planes = buffer[: math.prod(block.shape)].reshape(-1, *block.shape[:2])
        clipped.append(block.render(planes, sink.layout.int16_scale))
        return planes

    sink.write_rendered(row, col, *cube.shape[:2], render)
    return sum(clipped)


def _finished(clipped: int) -> Future[int]:
    future: Future[int] = Future()
    future.set_result(clipped)
    return future


def _render_planes(
    block: Factored, buffer: np.ndarray, int16_scale: float | None, by_columns: bool
) -> tuple[np.ndarray, int]:
    """Form a block's (bands, rows, cols) in the buffer, in the order of the file, and count the clipped values."""
    block = replace(block, scores=block.scores.swapaxes(0, 1)) if by_columns else block
    planes, clipped = buffer[: math.prod(block.shape)].reshape(block.shape[2], *block.shape[:2]), 0
    if block.basis is None:
        band_planes(block.dense(), planes)
    else:
        clipped = block.render(planes, int16_scale)
    return planes.swapaxes(1, 2) if by_columns else planes, clipped
