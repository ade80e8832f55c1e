"""A job of the pipeline with its report, which rests on the self-check and so lies above the pipeline."""

from collections.abc import Mapping

from gtfhsr.errors import collect_warnings
from gtfhsr.io.read.reading import Files
from gtfhsr.pipeline.job import Job, Outcome, Progress, Run
from gtfhsr.pipeline.options import Options, PathLike
from gtfhsr.pipeline.run.journal import Done
from gtfhsr.pipeline.tiles import Tiling


def run_job(hsi: Files, msi: Files, output: PathLike, options: Options, progress: Progress | None = None) -> Outcome:
    """Check a job, and run it."""
    with collect_warnings():
        job = Job(hsi, msi, output, options)
        job.check(options.overwrite)
        return job.run(progress, draw_report)


def draw_report(tiling: Tiling, done: Mapping[int, Done], run: Run) -> str:
    from gtfhsr.evaluate.report.scene import scene_report  # it is slow to import

    return scene_report(tiling, done, run)
