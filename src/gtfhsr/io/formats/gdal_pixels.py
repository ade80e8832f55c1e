"""Windows of a GDAL dataset, for any number of threads.

An open dataset serves one thread at a time, and GDAL keeps decoded blocks for each dataset apart. So the blocks of a
compressed file are dealt out among several datasets: threads in different places do not wait for each other, and no
block is decoded twice. Any other file is read through whichever dataset is idle.
"""

import itertools
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.storage.raw import split_at_blocks
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.limits import cpu_limit

MOST_DATASETS = 8  # among which one file's blocks are dealt out; each takes a file descriptor
MOST_OPEN = 256  # in one process, after which a file makes do with those that it has
HELD_BYTES = 16 << 20  # by all datasets of a file, since each holds on to its last block
LARGE_BLOCK_BYTES = 2 << 20
CACHED_ROWS, MAX_CACHE_BYTES = 256, 192 << 20  # the least rows, and the most bytes, of decoded blocks that are kept
LEAST_CELL = 128  # pixels a side of the groups of blocks that are dealt out together


@dataclass(eq=False)
class _Turn:
    lock: Any = field(default_factory=threading.Lock)
    dataset: Any = None


_all_turns: "weakref.WeakSet[_Turn]" = weakref.WeakSet()


@dataclass(frozen=True)
class Pixels:
    """Indexed by (band, row, col)."""

    open: Callable[[], Any]
    shape: tuple[int, int]
    dtype: np.dtype
    indexes: list[int]
    cell: tuple[int, int]
    n_datasets: int | None  # None for as many as there are threads at work
    config: PerProcess[Mapping[str, str]]
    alpha: int | None = None
    masked: bool = False  # by a mask band, or by nodata values that differ between bands
    idle: PerProcess[list[Any]] = field(default_factory=partial(PerProcess, list))
    turns: PerProcess[dict[int, _Turn]] = field(default_factory=partial(PerProcess, dict))
    takes_band_lists = True

    @classmethod
    def of(cls, dataset: Any, open: Callable[[], Any], config: Mapping[str, str] | None = None) -> "Pixels":
        """Plan the reading of `dataset`, which `open` opens again in any process."""
        block_bytes, cell = block_bytes_of(dataset), dataset.shape
        n_datasets = 1 if block_bytes > LARGE_BLOCK_BYTES else None
        if dataset.driver == "JP2OpenJPEG" or (dataset.driver == "GTiff" and dataset.compression):
            n_datasets = min(max(HELD_BYTES // block_bytes, 1), MOST_DATASETS)
            if n_datasets > 1:
                cell = tuple(-(-LEAST_CELL // side) * side for side in dataset.block_shapes[0])
        dtype = np.result_type(*set(dataset.dtypes))
        own_config = PerProcess(partial(_config_for, dataset.driver, config or {}))
        return cls(open, dataset.shape, dtype, list(dataset.indexes), cell, n_datasets, own_config)

    def __getitem__(self, index: tuple[slice | np.ndarray, slice, slice]) -> np.ndarray:
        indexes = np.array(self.indexes)[index[0]].tolist()
        rows, cols = (range(n)[part] for n, part in zip(self.shape, index[1:]))
        empty = np.ma.empty if self.masked or self.alpha else np.empty
        pixels = empty((len(indexes), len(rows), len(cols)), self.dtype)
        cells = list(itertools.product(*map(split_at_blocks, (rows, cols), self.cell)))
        with require("rasterio", "io").Env(**self.config.get()):  # also sends GDAL's messages to logging
            for (cell_row, _, down), (cell_col, _, across) in cells:
                window = tuple((part.start, part.stop) for part in (rows[down], cols[across]))
                with self._borrow(3 * cell_row + cell_col) as dataset:  # neighbouring cells get different datasets
                    part = self._read(dataset, indexes, window)
                if len(cells) == 1:
                    return part
                pixels[:, down, across] = part
        return pixels

    @contextmanager
    def _borrow(self, number: int) -> Iterator[Any]:
        if self.n_datasets:
            turns, number = self.turns.get(), number % self.n_datasets
            if number not in turns:
                own = list(turns.values())
                is_crowded = own and len(_all_turns) >= MOST_OPEN
                _all_turns.add(turns.setdefault(number, own[number % len(own)] if is_crowded else _Turn()))
            turn = turns[number]
            with turn.lock:
                turn.dataset = turn.dataset or self.open()
                yield turn.dataset
            return
        idle = self.idle.get()
        try:
            dataset = idle.pop()
        except IndexError:
            dataset = self.open()
        yield dataset
        idle.append(dataset)

    def _read(self, dataset: Any, indexes: list[int], window: tuple[tuple[int, int], ...]) -> np.ndarray:
        if len(set(dataset.dtypes)) == 1:
            pixels = dataset.read(indexes, window=window, masked=self.masked)
        else:  # rasterio reads one type at a time
            planes = [dataset.read(band, window=window, masked=self.masked) for band in indexes]
            pixels = np.ma.stack(planes) if self.masked else np.stack(planes)
        if self.alpha:
            hidden = np.broadcast_to(dataset.read(self.alpha, window=window) == 0, pixels.shape)
            pixels = np.ma.masked_where(hidden, pixels, copy=False)
        return pixels


def block_bytes_of(dataset: Any) -> int:
    """Give the size of what GDAL decodes at once."""
    height, width = dataset.block_shapes[0]
    together = dataset.count if dataset.profile.get("interleave") == "pixel" else 1
    return int(height * width * together * np.dtype(dataset.dtypes[0]).itemsize)


def block_row_bytes(dataset: Any) -> int:
    """Give the size of the decoded blocks that a row of tiles reads. If those are kept, each is decoded about once."""
    height, width = dataset.block_shapes[0]
    down, across = -(-min(max(2 * height, CACHED_ROWS), dataset.height) // height), -(-dataset.width // width)
    block = height * width * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    return int(min(down * across * block, MAX_CACHE_BYTES))


def _config_for(driver: str, config: Mapping[str, str]) -> Mapping[str, str]:
    """Keep to the job's cores. Left to itself, GDAL decodes JPEG 2000 on every core of the node."""
    if driver != "JP2OpenJPEG" or require("rasterio.env", "io").get_gdal_config("GDAL_NUM_THREADS"):
        return config
    return {**config, "GDAL_NUM_THREADS": str(cpu_limit().amount)}
