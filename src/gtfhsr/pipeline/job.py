"""One fusion of files: open, align and check everything, then calibrate, stream the tiles and publish."""

import contextlib
import dataclasses
import functools
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError, collect_warnings, prefix_errors, warn
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.read.reading import Files, as_list
from gtfhsr.io.read.sources import split_source
from gtfhsr.io.storage.layout import Layout, int16_scale_for
from gtfhsr.io.storage.sinks import Sink
from gtfhsr.io.tables.specs import PathLike
from gtfhsr.io.write.staging import Staging, check_file_target, write_text
from gtfhsr.io.write.targets import output_files
from gtfhsr.io.write.writing import (
    check_target,
    create_sink,
    explaining_full_disk,
    publish,
    reopen_sink,
    warn_of_clipping,
)
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.opening import open_scene
from gtfhsr.pipeline.driver import Fusion, check_method
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.quality import QualityFile, quality_layout
from gtfhsr.pipeline.run.budget import Budget, default_memory
from gtfhsr.pipeline.run.cluster import Cluster, open_cluster
from gtfhsr.pipeline.run.fingerprints import fingerprint, job_fingerprint
from gtfhsr.pipeline.run.journal import CannotResume, Done, Journal, State
from gtfhsr.pipeline.run.runners import run_here, run_on_cluster
from gtfhsr.pipeline.subset import choose
from gtfhsr.pipeline.survey import known_of
from gtfhsr.pipeline.tiles import Tiling
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.limits import cpu_limit
from gtfhsr.runtime.threads import thread_budget
from gtfhsr.version import __version__

Progress = Callable[[int, int], None]

_PACKERS_PER_TILE = 4  # threads that finish an output in the memory that fused one tile


@dataclass(frozen=True)
class Outcome:
    """What `fuse_files` did.

    Attributes
    ----------
    shape
        The cube's (rows, cols, bands).
    calibration
        The scene's calibration, ready to be reused for others.
    warnings
        The text of each warning.
    clipped
        How many values int16 could not hold.
    tiles, resumed
        How many tiles there are, and how many of them an interrupted run had finished.
    corrections
        What was found and corrected, in words.
    coded_share
        The share of the scene on which Algorithm 2 was applied, from 0 to 1.
    """

    shape: tuple[int, int, int]
    calibration: Calibration
    warnings: tuple[str, ...]
    clipped: int
    tiles: int
    resumed: int
    corrections: tuple[str, ...] = ()
    coded_share: float = 0.0

    @property
    def agreement(self) -> float:
        """How well the two images agree, from 0 to 1."""
        return self.calibration.agreement


@dataclass(frozen=True)
class Run:
    """What a job says of itself, for its report."""

    hsi: Files
    msi: Files
    output: PathLike
    options: Options
    known: Known
    timings: Mapping[str, float]
    warnings: Sequence[str]
    found: tuple[str, ...]
    coded_share: float
    at_once: int  # tiles that its memory holds


Draw = Callable[[Tiling, Mapping[int, Done], Run], str]


class _Work(NamedTuple):
    """Where a job's outputs are built."""

    staging: Staging
    journal: Journal
    quality: QualityFile | None

    @property
    def stagings(self) -> list[Staging]:
        return [self.staging] if self.quality is None else [self.staging, self.quality.staging]


class Job:
    """Making one reads no pixels, and finds every fault that can be found without them."""

    def __init__(self, hsi: Files, msi: Files, output: PathLike, options: Options) -> None:
        self.output, self.given_output, self.options = Path(output), output, options
        self.hsi, self.msi, self.method = hsi, msi, options.chosen_method()
        self.scene, self.subset = choose(open_scene(hsi, msi, options), options)
        self.known = _known_before_the_screen(self.scene, options)
        self.images = [*self.scene.hsi.source.files, *self.scene.msi.source.files]
        self.inputs = [*self.images, *map(Path, options.files)]
        self.arrays = [split_source(file)[1] for files in (hsi, msi) for file in as_list(files)]
        self.fingerprint = job_fingerprint(self.images, options, self.arrays, self.scene.shape, self.subset.shape)
        # The output as far as it is known before the calibration. The scale only says that it is int16.
        self.plan = Layout(
            self.subset.shape,
            self.subset.grid_on(self.scene),
            self.subset.bands_of(self.scene),
            1.0 if options.dtype == "int16" else None,
            cog=options.cog,
            compress=options.compress,
        )

    def check(self, overwrite: bool) -> None:
        options = self.options
        check_method(self.method, self.scene)
        check_target(self.output, self.inputs, overwrite, self.plan)
        if options.quality is not None:
            self._check_quality(Path(options.quality), overwrite)
        elif options.uncertainty:
            raise InputError("The uncertainty is a band of the quality file. Give --quality FILE.tif too.")
        if options.report is not None:
            require("matplotlib", "plot")
            if Path(options.report).resolve() in [path.resolve() for path in output_files(self.output)]:
                raise InputError(f"{options.report} is the output too. Give the report a name of its own.")
            check_file_target(Path(options.report), self.inputs, overwrite)
        if not options.scheduler:
            self._side(self.budget(None))

    def run(self, progress: Progress | None = None, draw: Draw | None = None) -> Outcome:
        """Screen, calibrate, fuse the tiles that are left, and publish. `draw` makes the report's page."""
        options, started = self.options, time.perf_counter()
        threads = options.threads or cpu_limit().amount
        full_disk = functools.partial(explaining_full_disk, self.output, self.plan)
        with (
            collect_warnings() as warnings,
            limit_cache(self._cache_bytes(threads)),
            full_disk(),
            self._work() as work,
            full_disk(),
        ):
            with open_cluster(options.workers, options.scheduler, threads) as cluster:
                with thread_budget(threads):
                    fusion = Fusion(self.scene, options)
                    budget = dataclasses.replace(self.budget(cluster), scene=fusion.scene)
                    state, sink, layer = self._resume(fusion, work, budget) or self._begin(
                        fusion, work, budget, warnings
                    )
                timings = {"calibration": time.perf_counter() - started}

                more = {"subset": self.subset, "with_thumbnails": options.report is not None}
                tiling = fusion.tiling(state.calibration, state.corrections, state.side, **more)
                done = work.journal.finished()
                resumed, left = len(done), [n for n in range(len(tiling)) if n not in done]
                if sink.long_axis == 0:  # tiles that share the file's pages follow one another
                    left.sort(key=lambda index: tiling.corner(index)[1])
                at_once = budget.most_at_once(state.side, threads)
                if cluster is None:
                    results = run_here(tiling, sink, left, threads, at_once, layer)
                else:
                    results = run_on_cluster(tiling, sink, left, cluster, layer)
                with prefix_errors(*self.scene.names), contextlib.closing(results):
                    for tile in results:
                        work.journal.record(tile)
                        done[tile.tile] = tile
                        if progress:
                            progress(len(done), len(tiling))

            share = _coded_share(tiling, done)
            outputs = [sink] if layer is None else [sink, layer]
            for output in outputs:
                output.finish(min(threads, _PACKERS_PER_TILE * at_once), {"gtfhsr_algorithm2_share": f"{share:.3f}"})
            timings["fusion and writing"] = time.perf_counter() - started - timings["calibration"]
            warn_of_clipping(clipped := sum(tile.clipped for tile in done.values()), state.scale)
            found = fusion.findings(state.calibration, state.corrections)
            if options.report is not None and draw is not None:
                files, fitting = (self.hsi, self.msi, self.given_output), at_once if cluster is None else 1
                run = Run(*files, options, fusion.known, timings, warnings, found, share, fitting)
                with thread_budget(threads):
                    write_text(Path(options.report), draw(tiling, done, run))
            publish(list(zip(work.stagings, outputs)), options.overwrite)
        return Outcome(
            self.subset.shape, state.calibration, tuple(warnings), clipped, len(tiling), resumed, found, share
        )

    def _check_quality(self, path: Path, overwrite: bool) -> None:
        if path.suffix.lower() not in (".tif", ".tiff"):
            raise InputError(f"{path}: the quality file is a GeoTIFF. Name it .tif.")
        for other in *output_files(self.output), self.options.report:
            if other is not None and path.resolve().is_relative_to(Path(other).resolve()):
                raise InputError(f"{path} is another output too, or lies in it. Give the quality file its own name.")
        check_target(path, self.inputs, overwrite, quality_layout(self.plan, self.method.settings))

    @contextlib.contextmanager
    def _work(self) -> Iterator[_Work]:
        """Locks the work folders. After a failure they stay only if they hold a finished tile."""
        with contextlib.ExitStack() as stack:
            stagings = [stack.enter_context(Staging(self.output))]
            journal, quality = Journal(stagings[0].folder), None
            try:
                if self.options.quality is not None:
                    stagings.append(stack.enter_context(Staging(Path(self.options.quality))))
                    quality = QualityFile(stagings[1], fingerprint([], self.fingerprint, self.output.name))
                yield _Work(stagings[0], journal, quality)
            except BaseException as error:
                if not journal.finished():
                    for staging in stagings:
                        staging.discard()
                elif isinstance(error, OSError):
                    error.add_note(f"The finished tiles of {self.output} are kept: the same command carries on.")
                raise

    def budget(self, cluster: Cluster | None) -> Budget:
        budget = Budget(self.scene, self.method, self.known, 0, self.options.workers or 0)
        memory = self.options.max_memory
        if cluster is None or cluster.is_local:
            return dataclasses.replace(budget, memory=default_memory() if memory is None else int(memory))
        return dataclasses.replace(
            budget, memory=cluster.memory_per_worker(int(memory or 0)), tasks=cluster.tasks_per_worker
        )

    def _cache_bytes(self, threads: int) -> int:
        if self.options.workers or self.options.scheduler:
            return self.scene.cache_bytes
        budget = self.budget(None)
        return budget.cache_bytes(self._side(budget), threads)

    def _side(self, budget: Budget, earlier: int | None = None) -> int:
        with prefix_errors(*self.scene.names):
            return budget.largest_side(earlier)

    def _resume(self, fusion: Fusion, work: _Work, budget: Budget) -> tuple[State, Sink, Sink | None] | None:
        staging, journal, quality = work
        try:
            state = journal.earlier(self.fingerprint)
            if self._side(budget, state.side) != state.side:
                raise CannotResume("its tiles do not fit into this run's memory")
            sink = reopen_sink(staging.output, self._layout(fusion, state))
            layer = quality.resume(quality_layout(sink.layout, self.method.settings)) if quality else None
        except (CannotResume, InputError) as error:
            if journal.finished():
                reason = error if isinstance(error, CannotResume) else "its unfinished output is damaged"
                warn(f"The interrupted run on {self.output} cannot be carried on, since {reason}. It starts again.")
            return None
        for message in state.warnings:
            warn(message)
        return state, sink, layer

    def _begin(
        self, fusion: Fusion, work: _Work, budget: Budget, warnings: list[str]
    ) -> tuple[State, Sink, Sink | None]:
        staging, journal, quality = work
        options, side = self.options, self._side(budget)
        calibration, corrections, peak, _ = fusion.survey()
        scale = int16_scale_for(peak, options.scale) if options.dtype == "int16" else None
        state = State(self.fingerprint, side, calibration, scale, list(warnings), corrections)
        staging.clear()
        sink = create_sink(staging.output, self._layout(fusion, state))
        sink.sync()
        layer = quality.begin(quality_layout(sink.layout, self.method.settings)) if quality else None
        journal.begin(state)
        return state, sink, layer

    def _layout(self, fusion: Fusion, state: State) -> Layout:
        calibration = state.calibration
        settings = {
            "method": self.method.name,
            **dataclasses.asdict(self.method.settings),
            "boundary": calibration.boundary,
            "ratio": calibration.ratio,
            "shift": [round(part, 3) for part in calibration.shift],
            "agreement": round(calibration.agreement, 6),
            "given": [
                name for name in ("psf", "srf", "offset", "calibration") if getattr(self.options, name) is not None
            ],
            "tile": state.side,
            "corrected": fusion.findings(state.calibration, state.corrections),
        }
        provenance = {"gtfhsr_version": __version__, "gtfhsr_settings": json.dumps(settings, default=_plain)}
        return dataclasses.replace(self.plan, int16_scale=state.scale, provenance=provenance)


def _known_before_the_screen(scene: Scene, options: Options) -> Known:
    """A calibration may be for an HSI's true pixels, which only the screen finds among repeated ones."""
    try:
        return known_of(scene, options)
    except InputError:
        if options.calibration is None:
            raise
    return Fusion(scene, options).known


def _coded_share(tiling: Tiling, done: Mapping[int, Done]) -> float:
    """Average the tiles' shares of Algorithm 2, over those that have data."""
    pixels = {index: tiling.pixels(index) * tile.has_data for index, tile in done.items()}
    return sum(count * done[index].coded_share for index, count in pixels.items()) / (sum(pixels.values()) or 1)


def _plain(value: Any) -> Any:
    """Stand in for a setting that JSON cannot hold."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
