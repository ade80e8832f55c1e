"""From a memory budget to the size of the tiles, and to how many are fused at once."""

import math
from dataclasses import dataclass

from gtfhsr.calibration.known import Known
from gtfhsr.calibration.scene.survey import survey_bytes
from gtfhsr.errors import InputError
from gtfhsr.io.gdal import GDAL_CACHE
from gtfhsr.io.storage.sinks import TILE
from gtfhsr.methods.protocol import Method, Size
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import Warp
from gtfhsr.pipeline.survey import images_of
from gtfhsr.pipeline.tiles import GAP_HALO, HALO
from gtfhsr.runtime.limits import format_bytes, memory_limit

PROCESS_BYTES = 400 << 20  # Python, the libraries, and Numba's compiler on a first run
CLIENT_BYTES = 150 << 20  # Dask's scheduler and helper processes
_SAFE_SHARE = 0.6  # of the job's limit, when no budget is given
_WHOLE_SIDE = 1024  # MSI pixels; a scene up to this size is one tile, if it fits
_MORE_CACHE = 5  # times the least that the inputs' blocks need: enough for a row of tiles
_CACHE_SHARE = 0.3  # of the spare memory, of which the calibration may take half
_SLACK = 1.15  # for the allocator


@dataclass(frozen=True)
class Budget:
    """What one scene needs of memory."""

    scene: Scene
    method: Method
    known: Known
    memory: int  # for all of the processes
    workers: int = 0  # processes beside the client that share it
    tasks: int = 1  # tiles that one process must fuse at once, as a worker with several threads does

    def largest_side(self, earlier: int | None = None) -> int:
        """The tile side in MSI pixels. An interrupted run's is kept if it fits."""
        longest, ratio = max(self.scene.shape[:2]), max(self.scene.ratio)
        whole, least = _rounded_up(longest), _rounded_up(8 * ratio)
        sides = [*range(preferred_side(self.scene), least, -TILE), min(least, whole)]
        if self.method.needs.whole_image:
            sides, earlier = [whole], None
        for side in [earlier, *sides] if earlier else sides:
            if self.needs(side, 1) <= self.memory:
                return side
        needed = math.ceil(self.needs(sides[-1], 1) / 1e7) * 10**7
        where = " on each worker" if self.workers else ""
        raise InputError(
            f"{format_bytes(self.memory)} of memory is too little for one tile{where}. "
            f"Give --max-memory {format_bytes(needed).replace(' ', '')} or more."
        )

    def most_at_once(self, side: int, threads: int) -> int:
        return max(count for count in range(1, threads + 1) if count == 1 or self.needs(side, count) <= self.memory)

    def cache_bytes(self, side: int, threads: int) -> int:
        """For GDAL. Where blocks are large, spare memory keeps more of them from being decoded again."""
        spare = self.memory - self.needs(side, self.most_at_once(side, threads))
        wanted = _MORE_CACHE * (self.scene.cache_bytes - GDAL_CACHE)
        return self.scene.cache_bytes + min(wanted, int(_CACHE_SHARE * spare))

    def needs(self, side: int, at_once: int) -> int:
        hsi, msi = self.scene.hsi, self.scene.msi
        reach = max(20, 4 * max(self.scene.ratio) + 8) if self.known.psf is None else max(self.known.psf.shape) + 4
        rows, cols = (
            min(side + (2 * HALO + 1) * r + reach, n + (2 * HALO + 1) * r) for r, n in zip(self.scene.ratio, msi.shape)
        )
        coarse = rows // self.scene.ratio[0], cols // self.scene.ratio[1], hsi.shape[2]
        if self.scene.positions is not None:  # a turned square's bounding box has up to twice its area
            coarse = 2 * coarse[0], *coarse[1:]
        inputs = 12 * (coarse[0] + 2 * GAP_HALO) * (coarse[1] + 2 * GAP_HALO) * coarse[2]
        inputs += (48 if isinstance(msi, Warp) else 8) * rows * cols * msi.shape[2]
        solving = self.method.working_bytes(Size(coarse, (rows, cols, msi.shape[2]))) + inputs
        # One more tile is being read meanwhile, and one written.
        waiting = inputs + 4 * side**2 * hsi.shape[2] if side < max(msi.shape[:2]) else 0
        process = PROCESS_BYTES + GDAL_CACHE + hsi.source.resident_bytes + msi.source.resident_bytes
        if self.workers:
            return int(
                CLIENT_BYTES
                + process
                + survey_bytes(images_of(self.scene))
                + self.workers * (process + _SLACK * solving)
            )
        return int(
            process + _SLACK * max(self.tasks * at_once * solving + waiting, survey_bytes(images_of(self.scene)))
        )


def preferred_side(scene: Scene) -> int:
    """Larger tiles waste less on their halos, but leave the cache and lose more work to a kill."""
    longest = max(scene.shape[:2])
    side = longest if longest <= _WHOLE_SIDE else min(max(512, 48 * max(scene.ratio)), longest)
    return _rounded_up(side)


def default_memory() -> int:
    return int(_SAFE_SHARE * memory_limit().amount)


def _rounded_up(side: int) -> int:
    return -(-side // TILE) * TILE


def threads_of_tiles(tiles: int, at_once: int, threads: int) -> list[int]:
    """Share out the threads. The tiles of a last round that is not full get those of the places that stay empty."""
    full, left = tiles // at_once * at_once, tiles % at_once
    return [max(threads // at_once, 1)] * full + [max(threads // max(left, 1), 1)] * left
