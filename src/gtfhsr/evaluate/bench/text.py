"""The benchmark's report, for people."""

from collections.abc import Iterator
from typing import Any

from gtfhsr.runtime.limits import format_bytes

_MOSTLY_WAITING = 0.7  # CPU seconds for each second, below which a job on one thread waits for the disk


def report_lines(report: dict[str, Any]) -> Iterator[str]:
    """Lay out what `measure_node` returns."""
    runs, machine, scene = report["runs"], report["machine"], report["scene"]
    yield f"gtfhsr {machine['gtfhsr']} on {machine['CPU']}, {machine['BLAS']}"
    yield f"Threads: {machine['thread budget']}. Memory: {machine['memory limit']}."

    def row(label: str, cells: Any) -> str:
        return f"{label:26}" + "".join(f"{cell:>15}" for cell in cells)

    yield ""
    yield row("threads", (run["threads"] for run in runs))
    yield row("a 2048² product, ms", (f"{1e3 * run['unit']:.0f}" for run in runs))
    yield "\nKernels at 256² × 162: ms, and how many times faster than NumPy or SciPy on as many threads"
    for name in runs[0]["kernels"]:
        times = (run["kernels"][name] for run in runs)
        yield row(name, (f"{1e3 * t['seconds']:.2f} {t['numpy'] / t['seconds']:4.1f}×" for t in times))

    jobs = [run["job"] for run in runs]
    yield f"\nA blind job from files to a cube of {scene['rows']}² × {scene['bands']} ({format_bytes(scene['bytes'])})"
    yield row("seconds", (f"{job['seconds']:.1f}" for job in jobs))
    yield row("speed-up", (f"{jobs[0]['seconds'] / job['seconds']:.2f}" for job in jobs))
    yield row("CPU seconds", (f"{job['cpu_seconds']:.1f}" for job in jobs))
    yield row("peak memory", (format_bytes(job["peak_memory"]) if job["peak_memory"] else "unknown" for job in jobs))
    yield ""
    yield from _advice_lines(report)


def _advice_lines(report: dict[str, Any]) -> Iterator[str]:
    advice, first = report["advice"], report["runs"][0]
    jobs, pace = advice["jobs_side_by_side"], advice["scenes_per_hour"] * report["scene"]["bytes"] / 3600
    yield f"For one scene of this size, use --threads {advice['threads_for_one_scene']}. Larger ones gain from more."
    yield (
        f"For many, run {f'{jobs} jobs side by side' if jobs > 1 else 'one job at a time'} with --threads "
        f"{advice['threads_per_job']}: an estimated {advice['scenes_per_hour']:.0f} such scenes an hour, "
        f"if the disk takes {format_bytes(pace)} a second."
    )
    if first["job"]["cpu_seconds"] < _MOSTLY_WAITING * first["job"]["seconds"]:
        yield "The job often waited, for the disk or for other programs. A .vrt output writes far less."
    if report["runs"][-1]["threads"] > report["cores"]:
        yield f"Counts above {report['cores']} share the cores that this job has, and are left out of the advice."
