"""Whole commands, timed from outside."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    cpu: float  # seconds, of all of its processes
    peak: int  # resident bytes, of all of its processes
    before_tiles: float  # seconds until a job to a VRT stores its calibration, after which the tiles start


def fuse_command(*flags, pair=("hsi.tif", "msi.tif"), output="out.tif"):
    return [sys.executable, "-m", "gtfhsr", "fuse", *pair, "-o", output, *map(str, flags)]


def timed(folder, command, kill_at=None, **environment):
    """Run a command, and delete its output. With `kill_at`, kill it once it has finished so many tiles."""
    import psutil

    os.sync()
    started, used, peak, lines = time.perf_counter(), sum(os.times()[2:4]), 0, []
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    process = psutil.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )

    listener = threading.Thread(target=lambda: lines.extend(process.stderr))
    log, before_tiles = Path(folder, ".out.tif.partial", "done.log"), 0
    listener.start()
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)] if {"--workers", "sh"} & set(command) else [process]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        if not before_tiles and Path(folder, ".out.vrt.partial", "state.json").exists():
            before_tiles = time.perf_counter() - started
        if kill_at and log.exists() and log.read_text().count("done") >= kill_at:
            process.kill()
        time.sleep(0.02)
    seconds = time.perf_counter() - started
    listener.join()
    if not kill_at:
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{''.join(lines)}")
        for path in filter(Path.is_file, Path(folder).glob("out*")):
            path.unlink()
    return Cost(seconds, sum(os.times()[2:4]) - used, peak, before_tiles)


def gil_share(folder, command):
    """The share of the tile threads' working time in which they hold the GIL, by py-spy."""
    counts = []
    for flags in ["--gil"], []:
        spy = ["py-spy", "record", *flags, "--nonblocking", "--rate=200", "--format=raw", "--output=spy.txt"]
        timed(folder, [*spy, "--", *command])
        stacks = [line.rsplit(" ", 1) for line in Path(folder, "spy.txt").read_text().splitlines()]
        counts.append(sum(int(n) for stack, n in stacks if "runners.py" in stack and "_find_and_load" not in stack))
    return counts[0] / counts[1]
