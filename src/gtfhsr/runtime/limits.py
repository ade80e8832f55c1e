"""What this job may use, which on a shared node is less than what the node has."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gtfhsr.errors import InputError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


class Limit(NamedTuple):
    amount: int
    source: str


def cpu_limit() -> Limit:
    """The least of the CPU affinity, the cgroup quota and what the environment asks for."""
    if hasattr(os, "sched_getaffinity"):
        limits = [Limit(len(os.sched_getaffinity(0)), "CPU affinity")]
    else:
        limits = [Limit(os.cpu_count() or 1, "CPU count")]
    limits += _cgroup_cpus()
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if count := _from_environment(name):
            limits.append(Limit(count, name))
    return min(limits, key=lambda limit: limit.amount)


def memory_limit() -> Limit:
    """The least of the machine's memory, the cgroup's limit and SLURM's, in bytes."""
    limits = [Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "physical memory")]
    limits += _cgroup_memory()
    if megabytes := _from_environment("SLURM_MEM_PER_NODE"):
        limits.append(Limit(megabytes << 20, "SLURM_MEM_PER_NODE"))
    if megabytes := _from_environment("SLURM_MEM_PER_CPU"):
        cpus = _from_environment("SLURM_CPUS_PER_TASK") or _from_environment("SLURM_CPUS_ON_NODE") or 1
        limits.append(Limit(cpus * megabytes << 20, "SLURM_MEM_PER_CPU"))
    return min(limits, key=lambda limit: limit.amount)


def check_memory(needed: int, purpose: str, remedy: str) -> None:
    """Refuse before allocating: past the limit the system would kill the job without a word."""
    limit = memory_limit()
    if needed > limit.amount:
        raise InputError(
            f"{purpose} needs about {format_bytes(needed)} of memory, and this job has "
            f"{format_bytes(limit.amount)} ({limit.source}). {remedy}"
        )


def format_bytes(amount: float) -> str:
    return f"{amount / 1e9:.1f} GB" if amount >= 1e10 else f"{math.ceil(amount / 1e6)} MB"


def _from_environment(name: str) -> int:
    value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list, one per level
    return int(value) if value.isdecimal() else 0


@functools.cache
def _cgroup_cpus() -> list[Limit]:
    quotas = [
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _cgroup_folders("cpu")
    ]
    return [Limit(max(1, math.ceil(quota[0] / quota[1])), "cgroup quota") for quota in quotas if len(quota) == 2]


@functools.cache
def _cgroup_memory() -> list[Limit]:
    files = (folder / name for folder in _cgroup_folders("memory") for name in ("memory.max", "memory.limit_in_bytes"))
    return [Limit(amount, "cgroup limit") for file in files for amount in _numbers(file)]


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, in version 1 or 2: a limit on any of them binds."""
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_CGROUP_ROOT / controllers / folder for folder in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """The whole numbers in these files; none if one says "max" or -1, which mean no limit."""
    words = [word for path in paths for word in _text(path).split()]
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
