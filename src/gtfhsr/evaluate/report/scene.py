"""The report of a fused scene. Whatever the scene's size, only a few of its tiles are read again."""

import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import suppress_warnings
from gtfhsr.evaluate.report.facts import command_line, origins, run_facts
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

_MOST_CHECKED = 4  # tiles of the self-check
_MOST_FUSED_AGAIN = 32  # tiles of an interrupted run, which left no thumbnails
_MOST_KNOTS = 256  # along a side of the displacement's map


def scene_report(tiling: Tiling, done: Mapping[int, Done], run: Run) -> str:
    with suppress_warnings():  # a tile that is fused again has warned already
        return report_html(scene_view(tiling, done, run))


def scene_view(tiling: Tiling, done: Mapping[int, Done], run: Run) -> FusionView:
    scene, thumbnails = tiling.scene, _thumbnails(tiling, done)
    calibration, metres = tiling.calibration, pixel_metres(scene)
    candidates = _fullest(tiling, done, thumbnails)

    subset = tiling.subset or Subset.whole(scene)
    started, bands = time.perf_counter(), np.array(subset.bands)
    check = self_check(_pairs(tiling, _spread(tiling, candidates)), tiling.settings, tiling.non_negative, bands)
    timings = {**run.timings, "self-check": time.perf_counter() - started}

    index = candidates[0]
    inputs = tiling.read(index)
    assert inputs is not None
    facts = run_facts(subset.shape, subset.grid_on(scene), metres, tiling.settings)
    if isinstance(tiling.method, Bgs):
        facts["Algorithm 2"] = f"applied on {run.coded_share:.0%} of the scene"
    return FusionView(
        pair=pair_of(tiling, index, inputs),
        result=tiling.solve(index, inputs).solution.result(calibration, None, run.found),
        kept=tiling.kept_within_fine(index),
        bands=bands,
        overview=_overview(tiling, thumbnails, index, calibration),
        check=check,
        hsi_name=scene.names[0],
        msi_name=scene.names[1],
        hsi_bands=scene.hsi.source.bands,
        msi_bands=scene.msi.source.bands,
        pixel_metres=metres,
        facts={
            "Output": Path(run.output).name,
            **facts,
            "Command": command_line(run.hsi, run.msi, run.output, run.options),
        },
        origins=origins(run.options, run.known, run.found),
        timings=timings,
        warnings=run.warnings,
    )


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


def _overview(tiling: Tiling, thumbnails: Mapping[int, Thumbnail], close_up: int, calibration: Calibration) -> Overview:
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
    return Overview(step, msi, flags, drawn, shares, kept_in_output(tiling, close_up), displacement)
