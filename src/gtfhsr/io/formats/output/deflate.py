"""Compressing a finished output's tiles, on several threads and in little memory."""

import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

LEVEL = 1
TILES_AT_ONCE = 128  # 8 MB before compression


def draft_of(path: Path) -> Path:
    """Where an output is built uncompressed, so that tiles can come in any order and outlive a kill."""
    return path.with_name(f"{path.name}.draft")


def deflate(data: np.ndarray) -> bytes:
    # Measured values hardly repeat but in runs, so the search for other matches would only cost time.
    compressor = zlib.compressobj(LEVEL, strategy=zlib.Z_RLE)
    return compressor.compress(np.ascontiguousarray(data).data) + compressor.flush()


def compressed_in_order(compress: Callable[[T], bytes], tiles: Iterable[T], threads: int) -> Iterator[bytes]:
    remaining = iter(tiles)
    with ThreadPoolExecutor(threads) as pool:
        while batch := list(itertools.islice(remaining, TILES_AT_ONCE)):
            yield from pool.map(compress, batch)
