"""Time the operators and a whole job at each thread count, and work out how best to use the node.

Each measurement has a process of its own, since Numba and BLAS size their pools of threads when they start.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.evaluate.landscape import generated_scene
from gtfhsr.evaluate.simulation import simulate
from gtfhsr.io.write.space import free_bytes
from gtfhsr.ops.sensors import psf, srf
from gtfhsr.runtime.info import describe
from gtfhsr.runtime.limits import cpu_limit, format_bytes, memory_limit

VERSION = 1  # of the report's layout
_SCENES = {True: (1536, 60), False: (3072, 120)}  # the cube's side and bands, by whether the run is quick
_RATIO, _PATCH, _SNR = 3, 192, 45
_POOLS = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
_GOOD_ENOUGH = 0.9  # of the best pace. Among such choices, that with the fewest jobs needs the least memory
_SAFE_SHARE = 0.8  # of the memory limit

# Linux passes a parent's peak on to its child, in getrusage but not in /proc.
_JOB = """
import os, re, sys, pathlib
from gtfhsr.cli import program
status, own = program(), pathlib.Path("/proc/self/status")
peak = re.search(r"VmHWM:\\s*(\\d+)", own.read_text()) if own.exists() else None
print(sum(os.times()[:2]), int(peak[1]) << 10 if peak else 0)
sys.exit(status)
"""


def default_threads(cores: int, quick: bool) -> list[int]:
    """Powers of two and all cores, or only three counts if the run is quick."""
    counts = sorted({2**n for n in range(cores.bit_length())} | {cores})
    return sorted({1, counts[len(counts) // 2], cores}) if quick else counts


def measure_node(threads: Sequence[int] | None, quick: bool, progress: Callable[[int, int], None]) -> dict[str, Any]:
    """Return the report that `gtfhsr bench --json` prints. Times are in seconds, and memory in bytes."""
    cores, (side, bands) = cpu_limit().amount, _SCENES[quick]
    machine = describe()
    counts, runs = sorted(set(threads or default_threads(cores, quick))), []
    with tempfile.TemporaryDirectory(prefix="gtfhsr-bench-") as name:
        folder, cube_bytes = Path(name), 4 * side**2 * bands
        if (free := free_bytes(folder)) is not None and free < 1.3 * cube_bytes:
            raise InputError(
                f"The benchmark needs {format_bytes(1.3 * cube_bytes)} in {folder.parent}, which has "
                f"{format_bytes(free)} free. Set TMPDIR to the disk that your cubes go to."
            )
        progress(0, len(counts))
        _write_pair(folder / "small", _PATCH, bands)
        _run_job(folder / "small", counts[-1])  # compiles what the job needs, if need be
        _write_pair(folder / "large", side, bands)
        for count in counts:
            timing = f"from gtfhsr.evaluate.bench.operators import print_times; print_times({0.03 if quick else 0.3})"
            operators = json.loads(_python(count, timing))
            runs.append({"threads": count, **operators, "job": _run_job(folder / "large", count)})
            progress(len(runs), len(counts))
    scene = {"rows": side, "cols": side, "bands": bands, "bytes": cube_bytes}
    advice = advise({run["threads"]: run["job"] for run in runs}, cores, memory_limit().amount)
    return {"version": VERSION, "machine": machine, "cores": cores, "scene": scene, "runs": runs, "advice": advice}


def advise(jobs: dict[int, dict[str, float]], cores: int, memory: int) -> dict[str, Any]:
    """Choose the threads for each job and the jobs side by side, assuming that jobs do not slow each other down."""
    usable = {count: job for count, job in jobs.items() if count <= cores} or {cores: jobs[min(jobs)]}
    side_by_side = {
        count: max(min(cores // count, int(_SAFE_SHARE * memory / (job["peak_memory"] or 1))), 1)
        for count, job in usable.items()
    }
    paces = {count: side_by_side[count] / job["seconds"] for count, job in usable.items()}
    best = max(count for count, pace in paces.items() if pace >= _GOOD_ENOUGH * max(paces.values()))
    return {
        "threads_for_one_scene": min(usable, key=lambda count: usable[count]["seconds"]),
        "threads_per_job": best,
        "jobs_side_by_side": side_by_side[best],
        "scenes_per_hour": 3600 * paces[best],
    }


def _write_pair(folder: Path, side: int, bands: int) -> None:
    """Write hsi.npy and msi.npy of one generated patch, mirrored."""
    cube, wavelengths = generated_scene(_PATCH, _PATCH, bands)
    pair = simulate(
        cube, psf.gaussian(0.45 * _RATIO), srf.landsat(wavelengths), _RATIO, offset=1, hsi_snr=_SNR, msi_snr=_SNR
    )
    folder.mkdir()
    for name, image, size in zip(("hsi", "msi"), pair, (side // _RATIO, side)):
        np.save(folder / f"{name}.npy", np.pad(image, [(0, size - len(image))] * 2 + [(0, 0)], "symmetric"))


def _run_job(folder: Path, threads: int) -> dict[str, float]:
    hsi, msi, cube = (str(folder / name) for name in ("hsi.npy", "msi.npy", "cube.npy"))
    started = time.perf_counter()
    cpu, peak = _python(threads, _JOB, "fuse", hsi, msi, "-o", cube, "--threads", str(threads), "--quiet").split()
    seconds = time.perf_counter() - started
    Path(cube).unlink()
    return {"seconds": seconds, "cpu_seconds": float(cpu), "peak_memory": int(peak)}


def _python(threads: int, code: str, *arguments: str) -> str:
    """Run code in a process that takes `threads` for its share, and return what it prints."""
    environment = os.environ | dict.fromkeys(_POOLS, str(threads))
    done = subprocess.run(
        [sys.executable, "-P", "-c", code, *arguments], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise OSError(f"The benchmark failed on {threads} threads (status {done.returncode}):\n{done.stderr.strip()}")
    return done.stdout
