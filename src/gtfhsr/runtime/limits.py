"""What this job may use, which on a shared node is less than what the node has."""

import contextlib
import functools
import importlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gtfhsr.errors import InputError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_OWN_STATUS = Path("/proc/self/status")
_CGROUP_MEMORY_FILES = "memory.max", "memory.high", "memory.limit_in_bytes"  # past "high" a job slows to a crawl
_ASSUMED_MEMORY = 8 << 30  # a small laptop's


class Limit(NamedTuple):
    amount: int
    source: str


def cpu_limit() -> Limit:
    """The least of the CPU affinity, the cgroup quota, SLURM's grant and what the environment asks for."""
    if hasattr(os, "sched_getaffinity"):
        limits = [Limit(len(os.sched_getaffinity(0)), "CPU affinity")]
    else:
        limits = [Limit(os.cpu_count() or 1, "CPU count")]
    limits += _cgroup_cpus() + _slurm_cpus()
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if count := _from_environment(name):
            limits.append(Limit(count, name))
    return min(limits, key=lambda limit: limit.amount)


def memory_limit() -> Limit:
    """The least of the machine's memory, the cgroup's limit, SLURM's grant and ulimit's, in bytes."""
    of_node = [_physical_memory(), *_cgroup_memory()]
    if megabytes := _from_environment("SLURM_MEM_PER_NODE"):
        of_node.append(Limit(megabytes << 20, "SLURM_MEM_PER_NODE"))
    limits = [*map(_one_tasks_share, of_node), *_ulimits()]
    if megabytes := _from_environment("SLURM_MEM_PER_CPU"):
        cpus = min((limit.amount for limit in _slurm_cpus()), default=1)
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


def _slurm_cpus() -> list[Limit]:
    """Many sites do not bind a job to its CPUs, so the affinity may show the whole node."""
    if count := _from_environment("SLURM_CPUS_PER_TASK"):
        return [Limit(count, "SLURM_CPUS_PER_TASK")]
    if count := _from_environment("SLURM_CPUS_ON_NODE"):
        return [_one_tasks_share(Limit(count, "SLURM_CPUS_ON_NODE"))]
    return []


def _one_tasks_share(limit: Limit) -> Limit:
    tasks = _tasks_on_node()
    return limit if tasks == 1 else Limit(max(1, limit.amount // tasks), f"{limit.source}, shared by {tasks} tasks")


def _tasks_on_node() -> int:
    """How many processes share what the job has on this node."""
    if ranks := _from_environment("OMPI_COMM_WORLD_LOCAL_SIZE") or _from_environment("MPI_LOCALNRANKS"):
        return ranks  # started by mpirun
    if started_by_srun := os.environ.get("SLURM_STEP_TASKS_PER_NODE"):
        return _count_for_this_node(started_by_srun)
    # A batch script has the whole job to itself, unless it is held to the CPUs of one of several tasks.
    if _from_environment("SLURM_CPUS_PER_TASK") and os.environ.keys() & {"SLURM_NTASKS", "SLURM_NTASKS_PER_NODE"}:
        return _count_for_this_node(os.environ.get("SLURM_TASKS_PER_NODE", ""))
    return 1


def _count_for_this_node(counts: str) -> int:
    """SLURM writes "2(x3),1" for three nodes with two tasks each, and then a node with one."""
    node = _from_environment("SLURM_NODEID")
    for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts):
        node -= int(repeats or 1)
        if node < 0:
            return max(int(count), 1)
    return 1


def _physical_memory() -> Limit:
    with contextlib.suppress(AttributeError, ValueError):
        return Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "physical memory")
    with contextlib.suppress(AttributeError, ImportError):  # Windows has no sysconf
        return Limit(importlib.import_module("psutil").virtual_memory().total, "physical memory")
    return Limit(_ASSUMED_MEMORY, "a guess, for want of the package psutil")


def _ulimits() -> list[Limit]:
    try:
        import resource
    except ImportError:
        return []
    limits = []
    for kind, field, source in (
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ):
        if (amount := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(Limit(max(amount - _reserved(field), 0), source))
    return limits


@functools.cache
def _reserved(field: str) -> int:
    """Addresses that libraries and threads hold without using them. They count against a ulimit all the same."""
    kilobytes = {name: int(size) for name, size in re.findall(r"(Vm\w+):\s*(\d+) kB", _text(_OWN_STATUS))}
    return max(kilobytes.get(field, 0) - kilobytes.get("VmRSS", 0), 0) << 10


@functools.cache
def _cgroup_cpus() -> list[Limit]:
    quotas = [
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _cgroup_folders("cpu")
    ]
    return [Limit(max(1, math.ceil(quota[0] / quota[1])), "cgroup quota") for quota in quotas if len(quota) == 2]


@functools.cache
def _cgroup_memory() -> list[Limit]:
    files = (folder / name for folder in _cgroup_folders("memory") for name in _CGROUP_MEMORY_FILES)
    return [Limit(amount, "cgroup limit") for file in files for amount in _numbers(file)]


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, in version 1 or 2: a limit on any of them binds."""
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            # "cpuacct,cpu" may be mounted as "cpu,cpuacct".
            for mount in dict.fromkeys([controllers, ",".join(sorted(controllers.split(",")))]):
                yield from (_CGROUP_ROOT / mount / folder for folder in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """The whole numbers in these files; none if one says "max" or -1, which mean no limit."""
    words = [word for path in paths for word in _text(path).split()]
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
