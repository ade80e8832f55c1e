"""One calibration for a whole scene, from chips spread over it."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from gtfhsr.calibration.calibration import Calibration, moved
from gtfhsr.calibration.estimate import estimate, nominal_blur
from gtfhsr.calibration.geometry.shift import REACH
from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError, naming, warn
from gtfhsr.flags.pair import Pair
from gtfhsr.io.gdal import limit_cache
from gtfhsr.scenes.grids.alignment import Scene
from gtfhsr.scenes.grids.views import Window, read

_CHIP = 26  # HSI pixels a side
_MARGIN = REACH + 2  # of a chip's HSI pixels, which may have seen ground beyond the chip
_MOST_CHIPS, _LEAST_CHIPS, _SAMPLE_BYTES = 16, 3, 32 << 20


def survey(scene: Scene, known: Known, boundary: str) -> tuple[Calibration, float]:
    """The calibration, and the largest magnitude that the sample holds."""
    origin = np.zeros(2, int)
    if _is_small(scene):
        hsi, msi = read(scene.hsi), read(scene.msi)
    else:
        origin = np.round(scene.misalignment).astype(int)
        (hsi, msi), boundary = _mosaic(scene, origin), "reflect"
        if known.offset is not None:
            known = dataclasses.replace(known, offset=tuple(known.offset - origin))
    with naming(*scene.names):
        pair = Pair.of(hsi, msi)
        calibration, doubts = estimate(pair, nominal_blur(pair, scene.ratio, scene.offset - origin, boundary), known)
    for doubt in doubts:
        warn(doubt)
    return moved(calibration, origin), float(abs(pair.hsi).max())


def calibrate_scene(scene: Scene, known: Known, boundary: str) -> Calibration:
    """The calibration in the form that carries over to other pairs, whose grids lie otherwise."""
    with limit_cache(scene.cache_bytes):
        return moved(survey(scene, known, boundary)[0], -scene.misalignment)


def survey_bytes(scene: Scene) -> int:
    """An upper estimate of the memory that `survey` needs."""
    sample = (
        _bytes_of(scene, *scene.hsi.shape[:2])
        if _is_small(scene)
        else _chip_count(scene) * _bytes_of(scene, _CHIP, _CHIP)
    )
    return 5 * sample + 64 * scene.hsi.shape[2] ** 2 + (40 << 20)


def _bytes_of(scene: Scene, rows: int, cols: int) -> int:
    return 4 * rows * cols * (scene.hsi.shape[2] + math.prod(scene.ratio) * (scene.msi.shape[2] + 2))


def _chip_count(scene: Scene) -> int:
    return int(np.clip(_SAMPLE_BYTES // _bytes_of(scene, _CHIP, _CHIP), _LEAST_CHIPS, _MOST_CHIPS))


def _is_small(scene: Scene) -> bool:
    rows, cols = scene.hsi.shape[:2]
    return rows * cols <= _chip_count(scene) * _CHIP**2 or min(rows, cols) < 5


def _mosaic(scene: Scene, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best chips, one below the other, with the HSI blanked where it may have seen a neighbour's ground."""
    chips: list[tuple[float, np.ndarray, np.ndarray]] = []
    wanted, total = _chip_count(scene), 0.0
    for coarse, fine in _scattered_chips(scene, origin):
        hsi = read(scene.hsi, *coarse)
        rows, cols = (min(_MARGIN, (size - 1) // 3) for size in hsi.shape[:2])
        inner = np.s_[rows : len(hsi) - rows, cols : hsi.shape[1] - cols]
        blanked = np.full_like(hsi, np.nan)
        blanked[inner] = hsi[inner]
        if np.isnan(blanked).all():
            continue
        msi = read(scene.msi, *fine)
        sparse = msi[:: scene.ratio[0], :: scene.ratio[1]]
        useful, brightness = ~np.isnan(hsi).all(2) & ~np.isnan(sparse).all(2), np.nansum(hsi, 2)
        varied = (brightness != np.roll(brightness, 1, 1)) & sparse.any(2)
        # Uniform fill says nothing, but is better than no data.
        worth = np.mean((useful * (varied + 1e-6))[inner])
        if worth:
            chips = sorted([*chips, (worth, blanked, msi)], key=lambda chip: -chip[0])[:wanted]
            total += worth
        if len(chips) == wanted and total >= 0.9 * wanted:
            break
    if not chips:
        raise InputError(
            f"{' and '.join(scene.names)}: too few places have data in both. Check their nodata values, or crop "
            "them to where both have data."
        )
    return np.concatenate([chip[1] for chip in chips]), np.concatenate([chip[2] for chip in chips])


def _scattered_chips(scene: Scene, origin: np.ndarray) -> Iterator[tuple[Window, Window]]:
    """Chips that tile the scene, in an order whose every beginning is spread evenly over it."""
    spans = []
    for axis, ratio in enumerate(scene.ratio):
        first = max(0, -(origin[axis] // ratio))
        stop = min(scene.hsi.shape[axis], (scene.msi.shape[axis] - origin[axis]) // ratio)
        side = min(_CHIP, stop - first)
        starts = np.unique(
            np.linspace(first, stop - side, 1 + -(-(stop - first - side) // (_CHIP - 2 * _MARGIN))).astype(int)
        )
        spans.append(
            [(slice(n, n + side), slice(origin[axis] + ratio * n, origin[axis] + ratio * (n + side))) for n in starts]
        )
    counts = np.array([len(spans[0]), len(spans[1])])
    # Roberts' low-discrepancy sequence first, then whatever it missed.
    points = (0.5 + np.arange(4 * counts.prod())[:, None] * [0.7548776662, 0.5698402910]) % 1
    order = np.ravel_multi_index(tuple((points * counts).astype(int).T), tuple(counts))
    for index in dict.fromkeys([*order.tolist(), *range(counts.prod())]):
        down, across = spans[0][index // counts[1]], spans[1][index % counts[1]]
        yield (down[0], across[0]), (down[1], across[1])
