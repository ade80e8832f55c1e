"""`gtfhsr bench`: its cases compute the same both ways, and its advice follows from the times."""

import json

import numpy as np
import pytest

from gtfhsr.evaluate.bench import node, operators
from gtfhsr.evaluate.bench.text import report_lines


@pytest.mark.parametrize("name", operators.CASES)
def test_both_ways_of_a_case_agree(name):
    case = operators.CASES[name]()
    plain = case.plain().ravel()
    np.testing.assert_allclose(case.ours().ravel(), plain, atol=2e-4 * abs(plain).max())


def jobs(serial, peak=10**9):
    return {n: {"seconds": serial + (100 - serial) / n, "peak_memory": peak} for n in (1, 2, 4, 8, 16, 64)}


@pytest.mark.parametrize(
    ("times", "cores", "memory", "expected"),
    [
        (jobs(0), 64, 10**12, (64, 1)),
        (jobs(3), 64, 10**12, (4, 16)),
        (jobs(50), 64, 10**12, (1, 64)),
        (jobs(50), 64, 10**10, (8, 8)),
        (jobs(0), 4, 10**12, (4, 1)),
        (jobs(50, peak=0), 2, 10**12, (1, 2)),
    ],
)
def test_the_advice_weighs_the_serial_share_and_the_memory(times, cores, memory, expected):
    advice = node.advise(times, cores, memory)
    assert (advice["threads_per_job"], advice["jobs_side_by_side"]) == expected


def test_the_default_thread_counts():
    assert node.default_threads(48, quick=False) == [1, 2, 4, 8, 16, 32, 48]
    assert [node.default_threads(cores, quick=True) for cores in (1, 2, 64)] == [[1], [1, 2], [1, 8, 64]]


def test_the_command_reports_and_leaves_nothing(command, monkeypatch, tmp_path):
    monkeypatch.setitem(node._SCENES, True, (192, 30))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    status, output, _ = command("bench", "--quick", "--threads", "3", "--json")
    report = json.loads(output)
    [run] = report["runs"]
    assert status == 0 and run["threads"] == 3 and list(run["kernels"]) == list(operators.CASES)
    assert run["job"]["cpu_seconds"] > 0 and not list(tmp_path.glob("gtfhsr-bench-*"))
    assert f"--threads {report['advice']['threads_per_job']}:" in "\n".join(report_lines(report))


@pytest.mark.parametrize("counts", ["0", "1,,2", "two", "1.5", "5000"])
def test_bad_thread_counts_are_refused(command, counts):
    status, _, message = command("bench", "--threads", counts)
    assert status == 2 and "as in 1,2,4" in message
