"""What a job takes for its own, from what SLURM, the cgroup and ulimit say."""

import os
import subprocess
import sys

import pytest

from gtfhsr.runtime import limits

CORES, GIB = 64, 1 << 30


@pytest.fixture
def node(monkeypatch):
    """A large node that binds no job to its CPUs."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_", "MPI_")) or name.endswith("_NUM_THREADS"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(CORES)), raising=False)
    monkeypatch.setattr(limits, "_physical_memory", lambda: limits.Limit(256 * GIB, "physical memory"))
    monkeypatch.setattr(limits, "_cgroup_cpus", list)
    monkeypatch.setattr(limits, "_cgroup_memory", list)


@pytest.mark.parametrize(
    ("variables", "threads", "gibibytes"),
    [
        ("", CORES, 256),
        ("CPUS_ON_NODE=1 MEM_PER_NODE=8192", 1, 8),
        ("CPUS_ON_NODE=4 MEM_PER_CPU=1024", 4, 4),
        ("CPUS_ON_NODE=3 CPUS_PER_TASK=3 MEM_PER_CPU=1024", 3, 3),
        # A script that asks for its cores as tasks, and starts one program.
        ("CPUS_ON_NODE=4 NTASKS=4 TASKS_PER_NODE=4 MEM_PER_NODE=8192", 4, 8),
        # One that starts a program for each task, by itself and by srun.
        ("CPUS_ON_NODE=8 CPUS_PER_TASK=2 NTASKS=4 TASKS_PER_NODE=4 MEM_PER_NODE=8192", 2, 2),
        ("CPUS_ON_NODE=4 STEP_TASKS_PER_NODE=4 MEM_PER_NODE=8192", 1, 2),
        ("CPUS_ON_NODE=4 STEP_TASKS_PER_NODE=4 MEM_PER_CPU=1024", 1, 1),
        ("CPUS_ON_NODE=8 STEP_TASKS_PER_NODE=4(x2),2 NODEID=1 MEM_PER_NODE=8192", 2, 2),
        ("CPUS_ON_NODE=8 STEP_TASKS_PER_NODE=4(x2),2 NODEID=2 MEM_PER_NODE=8192", 4, 4),
        ("CPUS_ON_NODE=64 STEP_TASKS_PER_NODE=8 MEM_PER_NODE=0", 8, 32),  # --exclusive --mem=0
    ],
)
def test_a_tasks_share_of_a_slurm_job(node, monkeypatch, variables, threads, gibibytes):
    for name, value in (pair.split("=") for pair in variables.split()):
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (limits.cpu_limit().amount, limits.memory_limit().amount) == (threads, gibibytes * GIB)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/a/job", {"a/cpu.max": "50000 100000", "a/job/cpu.max": "max 100000", "a/job/memory.max": "999"}),
        ("0::/a/job", {"a/cpu.max": "1 1", "a/memory.high": "999", "a/job/memory.max": "max"}),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100",
                "memory/memory.limit_in_bytes": "999",
            },
        ),
    ],
)
def test_cgroup_limits_in_both_versions(tmp_path, monkeypatch, own, files):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    for name in "_cgroup_cpus", "_cgroup_memory":
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    assert (limits.cpu_limit().amount, limits.memory_limit()) == (1, (999, "cgroup limit"))


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_under_a_ulimit_the_default_budget_can_be_allocated(flag):
    code = """
import mmap
from gtfhsr.runtime.limits import memory_limit
held = mmap.mmap(-1, 600 << 20, mmap.MAP_PRIVATE)  # as libraries hold addresses that they never touch
limit = memory_limit()
mmap.mmap(-1, int(0.6 * limit.amount), mmap.MAP_PRIVATE)
print(limit.source, limit.amount > 200 << 20)
"""
    shell = f'ulimit {flag} {1 << 20}; exec "$0" -c "$1"'
    assert subprocess.check_output(["bash", "-c", shell, sys.executable, code], text=True) == f"ulimit {flag} True\n"
