"""One fusion of files: open, align and check everything, then calibrate, stream the tiles and publish."""

import contextlib
import dataclasses
import functools
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.errors import InputError, collect_warnings, prefix_errors, warn
from gtfhsr.evaluate.report.facts import command_line
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.read.reading import Files, as_list
from gtfhsr.io.read.sources import split_source
from gtfhsr.io.storage.layout import Layout
from gtfhsr.io.storage.sinks import Sink
from gtfhsr.io.tables.specs import PathLike
from gtfhsr.io.write.staging import Staging, check_file_target, write_text
from gtfhsr.io.write.targets import check_replaceable, output_files
from gtfhsr.io.write.writing import check_target, create_sink, explaining_full_disk, reopen_sink, warn_of_clipping
from gtfhsr.pipeline.align.opening import open_scene
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.quality import QualityFile, quality_layout
from gtfhsr.pipeline.run.budget import Budget, default_memory
from gtfhsr.pipeline.run.cluster import Cluster, open_cluster
from gtfhsr.pipeline.run.journal import CannotResume, Journal, State, fingerprint
from gtfhsr.pipeline.run.runners import run_here, run_on_cluster
from gtfhsr.pipeline.subset import choose
from gtfhsr.pipeline.survey import known_of, scene_findings, survey_scene
from gtfhsr.pipeline.tiles import Tiling
from gtfhsr.runtime.extras import require
from gtfhsr.runtime.limits import cpu_limit
from gtfhsr.runtime.threads import thread_budget
from gtfhsr.version import __version__

Progress = Callable[[int, int], None]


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
    """

    shape: tuple[int, int, int]
    calibration: Calibration
    warnings: tuple[str, ...]
    clipped: int
    tiles: int
    resumed: int
    corrections: tuple[str, ...] = ()

    @property
    def agreement(self) -> float:
        """How well the two images agree, from 0 to 1."""
        return self.calibration.agreement


class _Work(NamedTuple):
    """Where a job's outputs are built."""

    staging: Staging
    journal: Journal
    quality: QualityFile | None


class Job:
    """Making one reads no pixels, and finds every fault that can be found without them."""

    def __init__(self, hsi: Files, msi: Files, output: PathLike, options: Options) -> None:
        self.output, self.options = Path(output), options
        self.method, self.command = options.chosen_method(), command_line(hsi, msi, output, options)
        self.settings = self.method.settings
        self.scene, self.subset = choose(open_scene(hsi, msi, options), options)
        self.known = known_of(self.scene, options)
        images = [*self.scene.hsi.source.files, *self.scene.msi.source.files]
        self.inputs = [*images, *map(Path, options.files)]
        arrays = [split_source(file)[1] for files in (hsi, msi) for file in as_list(files)]
        reading = arrays, options.hsi_axes, options.msi_axes, self.scene.shape
        switches: list[Any] = [name for name in ("cog", "compress") if getattr(options, name)]
        switches += [name for name in ("corrections", "non_negative", "product_masks") if not getattr(options, name)]
        switches += self._choices()
        # What a product says of its detectors, and the method of corrections, follows from the rest.
        given = dataclasses.replace(self.known, corrections=True, detectors=None, boundary=None)
        self.fingerprint = fingerprint(
            images,
            reading,
            given,
            self.settings,
            options.boundary or "reflect",
            options.dtype,
            options.scale,
            *switches,
        )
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
        if self.method.needs.convolution and self.scene.positions is not None:
            raise InputError(f"The method {self.method.name} needs an HSI on a regular grid. Grid it, or choose bgs.")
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

    def run(self, progress: Progress | None = None) -> Outcome:
        options, started = self.options, time.perf_counter()
        threads = options.threads or cpu_limit().amount
        full_disk = functools.partial(explaining_full_disk, self.output, self.plan)
        with collect_warnings() as warnings, limit_cache(self.scene.cache_bytes), full_disk(), self._work() as work:
            journal = work.journal
            with full_disk():
                with open_cluster(options.workers, options.scheduler, threads) as cluster:
                    budget = self.budget(cluster)
                    state, sink, layer = self._resume(work, budget) or self._begin(work, budget, warnings)
                    timings = {"calibration": time.perf_counter() - started}
                    tiling = Tiling(
                        self.scene,
                        state.calibration,
                        self.method,
                        state.side,
                        state.corrections,
                        options.non_negative,
                        self.subset,
                        with_thumbnails=options.report is not None,
                    )
                    found = scene_findings(self.scene, self.known, state.calibration, state.corrections)
                    done = journal.finished()
                    resumed, left = len(done), [n for n in range(len(tiling)) if n not in done]
                    if cluster is None:
                        at_once = budget.most_at_once(state.side, threads)
                        results = run_here(tiling, sink, left, threads, at_once, layer)
                    else:
                        results = run_on_cluster(tiling, sink, left, cluster, layer)
                    with prefix_errors(*self.scene.names), contextlib.closing(results):
                        for tile in results:
                            journal.record(tile)
                            done[tile.tile] = tile
                            if progress:
                                progress(len(done), len(tiling))
                for output in filter(None, (sink, layer)):
                    output.finish(threads)
                timings["fusion and writing"] = time.perf_counter() - started - timings["calibration"]
                warn_of_clipping(clipped := sum(tile.clipped for tile in done.values()), state.scale)
                if options.report is not None:
                    from gtfhsr.evaluate.report.scene import Run, scene_report  # it is slow to import

                    with thread_budget(threads):
                        run = Run(self.output.name, self.command, options, self.known, timings, warnings, found)
                        page = scene_report(tiling, done, run)
                    write_text(Path(options.report), page)
                self._publish(work)
        calibration = state.calibration
        return Outcome(self.subset.shape, calibration, tuple(warnings), clipped, len(tiling), resumed, found)

    def _choices(self) -> list[tuple[str, Any]]:
        """For the fingerprint: what each option that chooses comes to, if it is given."""
        options, scene = self.options, self.scene
        hsi, msi = scene.hsi.source.bands, scene.msi.source.bands
        effects = {
            "bounds": repr(options.bounds),
            "bands": self.subset.bands,
            "msi_bands": repr(np.asarray(options.msi_bands).tolist()),
            "hsi_nodata": repr(float(options.hsi_nodata or 0)),
            "msi_nodata": repr(float(options.msi_nodata or 0)),
            "hsi_wavelengths": (hsi.wavelengths, hsi.fwhm),
            "msi_wavelengths": (msi.wavelengths, msi.fwhm),
            "hsi_mask": options.hsi_mask and split_source(os.fspath(options.hsi_mask))[1],
            "msi_mask": options.msi_mask and split_source(os.fspath(options.msi_mask))[1],
            "quality": True,
        }
        return [(name, effect) for name, effect in effects.items() if getattr(options, name) is not None]

    def _check_quality(self, path: Path, overwrite: bool) -> None:
        if path.suffix.lower() not in (".tif", ".tiff"):
            raise InputError(f"{path}: the quality file is a GeoTIFF. Name it .tif.")
        for other in *output_files(self.output), self.options.report:
            if other is not None and path.resolve().is_relative_to(Path(other).resolve()):
                raise InputError(f"{path} is another output too, or lies in it. Give the quality file its own name.")
        check_target(path, self.inputs, overwrite, quality_layout(self.plan, self.settings))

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

    def _publish(self, work: _Work) -> None:
        """The cube comes last, so that where it stands its quality file does too."""
        if work.quality is not None:
            for path in output_files(self.output):
                check_replaceable(path, self.options.overwrite)
            work.quality.staging.publish(self.options.overwrite)
        work.staging.publish(self.options.overwrite)

    def budget(self, cluster: Cluster | None) -> Budget:
        budget = Budget(self.scene, self.method, self.known, 0, self.options.workers or 0)
        memory = self.options.max_memory
        if cluster is None or cluster.is_local:
            return dataclasses.replace(budget, memory=default_memory() if memory is None else int(memory))
        return dataclasses.replace(
            budget, memory=cluster.memory_per_worker(int(memory or 0)), tasks=cluster.tasks_per_worker
        )

    def _side(self, budget: Budget, earlier: int | None = None) -> int:
        with prefix_errors(*self.scene.names):
            return budget.largest_side(earlier)

    def _resume(self, work: _Work, budget: Budget) -> tuple[State, Sink, Sink | None] | None:
        staging, journal, quality = work
        try:
            state = journal.earlier(self.fingerprint)
            if self._side(budget, state.side) != state.side:
                raise CannotResume("its tiles do not fit into this run's memory")
            sink = reopen_sink(staging.output, self._layout(state))
            layer = quality.resume(quality_layout(sink.layout, self.settings)) if quality else None
        except (CannotResume, InputError) as error:
            if journal.finished():
                reason = error if isinstance(error, CannotResume) else "its unfinished output is damaged"
                warn(f"The interrupted run on {self.output} cannot be carried on, since {reason}. It starts again.")
            return None
        for message in state.warnings:
            warn(message)
        return state, sink, layer

    def _begin(self, work: _Work, budget: Budget, warnings: list[str]) -> tuple[State, Sink, Sink | None]:
        staging, journal, quality = work
        options, side = self.options, self._side(budget)
        with thread_budget(options.threads):
            calibration, corrections, peak, _ = survey_scene(self.scene, self.known)
        scale = options.scale
        if options.dtype == "int16" and scale is None:
            # A power of ten, with room for fine pixels to be brighter than the sample's coarse ones.
            scale = 10.0 ** math.ceil(math.log10(2 * (peak or 1) / 32767))
        state = State(self.fingerprint, side, calibration, scale, list(warnings), corrections)
        staging.clear()
        sink = create_sink(staging.output, self._layout(state))
        sink.sync()
        layer = quality.begin(quality_layout(sink.layout, self.settings)) if quality else None
        journal.begin(state)
        return state, sink, layer

    def _layout(self, state: State) -> Layout:
        calibration = state.calibration
        settings = {
            "method": self.method.name,
            **dataclasses.asdict(self.settings),
            "boundary": calibration.boundary,
            "ratio": calibration.ratio,
            "shift": [round(part, 3) for part in calibration.shift],
            "agreement": round(calibration.agreement, 6),
            "given": [
                name for name in ("psf", "srf", "offset", "calibration") if getattr(self.options, name) is not None
            ],
            "tile": state.side,
            "corrected": scene_findings(self.scene, self.known, state.calibration, state.corrections),
        }
        provenance = {"gtfhsr_version": __version__, "gtfhsr_settings": json.dumps(settings, default=float)}
        return dataclasses.replace(self.plan, int16_scale=state.scale, provenance=provenance)


def run_job(hsi: Files, msi: Files, output: PathLike, options: Options, progress: Progress | None = None) -> Outcome:
    with collect_warnings():
        job = Job(hsi, msi, output, options)
        job.check(options.overwrite)
        return job.run(progress)
