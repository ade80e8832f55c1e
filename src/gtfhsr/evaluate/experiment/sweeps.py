"""The ranks and the block shape, varied one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gtfhsr.evaluate.experiment.contenders import Contender, with_settings

SOLVERS = ("paper", "bgs")  # the methods whose settings are swept and whose iterations are drawn

_SPECTRAL_RANKS = (3, 6, 12, 18)
_SPATIAL_SHARES = (0.5, 0.75, 1)
_BLOCKS = ((1, 1, 1), (4, 4, 3), (4, 4, 12), (8, 8, 3), (16, 16, 3))


@dataclass(frozen=True)
class SweepPoint:
    setting: str
    value: str
    method: Contender


def sweep_points(methods: Sequence[Contender], shape: tuple[int, ...]) -> list[SweepPoint]:
    """List what to run on a cube of this shape."""
    varied: dict[tuple[str, tuple[int, ...]], dict[str, Any]] = {}
    for rank in sorted({min(rank, shape[2]) for rank in _SPECTRAL_RANKS}):
        varied["spectral rank", (rank,)] = {"spectral_rank": rank}
    for share in _SPATIAL_SHARES:
        ranks = round(share * shape[0]), round(share * shape[1])
        varied["spatial ranks", ranks] = {"spatial_ranks": ranks if share < 1 else None}
    for block in _BLOCKS:
        varied["block shape", block] = {"block": block}
    return [
        SweepPoint(setting, "×".join(map(str, sizes)), with_settings(method, **changes))
        for method in methods
        if method.name in SOLVERS
        for (setting, sizes), changes in varied.items()
    ]
