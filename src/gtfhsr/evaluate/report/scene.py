"""The report of a fused scene. Whatever the scene's size, only a few of its tiles are read again."""

import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import suppress_warnings, warn
from gtfhsr.evaluate.report.facts import command_line, origins, run_facts, with_dates
from gtfhsr.evaluate.report.page.page import report_html
from gtfhsr.evaluate.report.page.view import FusionView, Overview
from gtfhsr.evaluate.self_check import self_check
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.evaluate.windows import pair_of
from gtfhsr.io.flags import STORED, Flag
from gtfhsr.methods.bgs.method import Bgs
from gtfhsr.pipeline.job import Run
from gtfhsr.pipeline.quality import quality_planes
from gtfhsr.pipeline.run.journal import Done
from gtfhsr.pipeline.run.thumbnails import Thumbnail, cell_side, kept_in_output, thumbnail
from gtfhsr.pipeline.subset import Subset
from gtfhsr.pipeline.survey import pixel_metres
from gtfhsr.pipeline.tiles import Tiling

_MOST_CHECKED = 2  # tiles of the self-check
_MOST_FUSED_AGAIN = 32  # tiles of an interrupted run, which left no thumbnails
_CLOSE_UP_SIDE, _LEAST_HSI_PIXELS = 128, 16  # along a side: the page shows each pixel four times as large
_MOST_KNOTS = 256  # along a side of the displacement's map


def scene_report(tiling: Tiling, done: Mapping[int, Done], run: Run) -> str:
    with suppress_warnings():  # a tile that is fused again has warned already
        view = scene_view(tiling, done, run)
    if view.check is not None and (failure := view.check.warning()):
        warn(failure)
    return report_html(view)


def scene_view(tiling: Tiling, done: Mapping[int, Done], run: Run) -> FusionView:
    scene, thumbnails = tiling.scene, _thumbnails(tiling, done)
    calibration, metres = tiling.calibration, pixel_metres(scene)
    candidates = _fullest(tiling, done, thumbnails)

    subset = tiling.subset or Subset.whole(scene)
    started, bands = time.perf_counter(), np.array(subset.bands)
    pairs = _pairs(tiling, _spread(tiling, candidates))
    check = self_check(pairs, tiling.method, tiling.non_negative, bands, run.at_once)
    timings = {**run.timings, "self-check": time.perf_counter() - started}

    index = candidates[0]
    inputs = tiling.read(index)
    assert inputs is not None
    fused, within = tiling.solve(index, inputs), tiling.kept_within_fine(index)
    flagged = np.ones(inputs.msi.shape[:2], bool)  # the halo has no flags, and is left out too
    flagged[within] = quality_planes(tiling, index, fused)[..., 0] != 0
    window = _close_up(inputs.msi[within], flagged[within], scene.ratio)
    rows, cols = (span[part] for span, part in zip(kept_in_output(tiling, index), window))
    down, across = (slice(kept.start + part.start, kept.start + part.stop) for kept, part in zip(within, window))

    facts = run_facts(subset.shape, subset.grid_on(scene), metres, tiling.settings)
    if isinstance(tiling.method, Bgs):
        facts["Algorithm 2"] = f"applied on {run.coded_share:.0%} of the scene"
    return FusionView(
        pair=pair_of(tiling, index, inputs),
        result=fused.solution.result(calibration, None, run.found),
        kept=(down, across),
        flagged=flagged,
        grid=subset.grid_on(scene),
        bands=bands,
        overview=_overview(tiling, thumbnails, (rows, cols), calibration),
        check=check,
        hsi_name=scene.names[0],
        msi_name=scene.names[1],
        hsi_bands=scene.hsi.source.bands,
        msi_bands=scene.msi.source.bands,
        pixel_metres=metres,
        facts={
            "HSI": with_dates(scene.names[0], scene.hsi.source),
            "MSI": with_dates(scene.names[1], scene.msi.source),
            "Output": Path(run.output).name,
            **facts,
            "Command": command_line(run.hsi, run.msi, run.output, run.options),
        },
        origins=origins(run.options, run.known, run.found),
        timings=timings,
        warnings=run.warnings,
    )


def _close_up(msi: np.ndarray, flagged: np.ndarray, ratio: tuple[int, int]) -> list[slice]:
    """Choose the window of a tile that has the most detail in unflagged pixels."""
    sides = [min(max(_CLOSE_UP_SIDE, _LEAST_HSI_PIXELS * step), length) for step, length in zip(ratio, flagged.shape)]
    brightness = np.where(flagged, np.nan, np.nansum(msi, 2))
    detail = np.nan_to_num(abs(np.diff(brightness, axis=1, append=np.nan))) ** 0.5  # so that no glint decides
    sums = np.pad(detail.cumsum(0, float).cumsum(1), ((1, 0), (1, 0)))
    sums = sums[sides[0] :] - sums[: -sides[0]]
    sums = sums[:, sides[1] :] - sums[:, : -sides[1]]
    return [slice(int(at), int(at) + side) for at, side in zip(np.unravel_index(sums.argmax(), sums.shape), sides)]


def _thumbnails(tiling: Tiling, done: Mapping[int, Done]) -> dict[int, Thumbnail]:
    found = {index: tile.thumbnail for index, tile in done.items() if tile.thumbnail is not None}
    lacking = [index for index in tiling.from_the_middle() if index not in found]
    for index in sorted(lacking, key=lambda index: not done[index].has_data)[:_MOST_FUSED_AGAIN]:
        inputs = tiling.read(index)
        planes = quality_planes(tiling, index, None if inputs is None else tiling.solve(index, inputs))
        found[index] = thumbnail(tiling, index, inputs, planes)
    return found


def _fullest(tiling: Tiling, done: Mapping[int, Done], thumbnails: Mapping[int, Thumbnail]) -> list[int]:
    """From the middle outwards, the tiles that have at least half as many pixels of both images as any has."""
    of_both = np.arange(256) & (Flag.NO_MSI_DETAIL | Flag.HSI_GAP) == 0
    pixels = {n: small.counts[of_both].sum() for n, small in thumbnails.items() if done[n].has_data}
    least = max(pixels.values()) / 2
    return [n for n in tiling.from_the_middle() if pixels.get(n, -1) >= least]


def _spread(tiling: Tiling, candidates: Sequence[int]) -> list[int]:
    """The first, and then each time the tile that lies farthest from those chosen."""
    places, chosen = np.array([divmod(n, tiling.across) for n in candidates]), [0]
    while len(chosen) < min(_MOST_CHECKED, len(candidates)):
        chosen.append(int(np.linalg.norm(places[:, None] - places[chosen], axis=2).min(1).argmax()))
    return [candidates[n] for n in chosen]


def _pairs(tiling: Tiling, tiles: Sequence[int]) -> Iterator[CalibratedPair]:
    return (pair_of(tiling, index, inputs) for index in tiles if (inputs := tiling.read(index)) is not None)


def _overview(
    tiling: Tiling, thumbnails: Mapping[int, Thumbnail], close_up: tuple[range, range], calibration: Calibration
) -> Overview:
    step = cell_side(tiling)
    rows, cols = (-(-size // step) for size in tiling.shape[:2])
    msi = np.full((rows, cols, tiling.scene.msi.shape[2]), np.nan, np.float32)
    flags, drawn = np.zeros((rows, cols), np.uint8), np.zeros((rows, cols), bool)
    for _, small in sorted(thumbnails.items()):  # the picture does not depend on which tile finished first
        cells = tuple(slice(first, first + size) for first, size in zip(small.corner, small.flags.shape))
        msi[cells], drawn[cells] = small.msi, True
        flags[cells] |= small.flags

    counts = np.sum([small.counts for small in thumbnails.values()], 0)
    shares: dict[Flag | None, float] = {None: counts[0] / counts.sum()}
    shares |= {flag: counts[np.arange(256) & flag != 0].sum() / counts.sum() for flag in STORED}

    displacement = None
    if (field := tiling.corrections.displacement) is not None:
        every = -(-max(field.knots.shape) // _MOST_KNOTS)
        displacement = field.at_knots()[::every, ::every] + calibration.shift
    return Overview(step, msi, flags, drawn, shares, close_up, displacement)
