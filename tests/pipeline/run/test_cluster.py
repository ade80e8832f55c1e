"""A real scheduler and worker processes, on loopback."""

import contextlib
import csv
import os
import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import pytest

import gtfhsr
import gtfhsr.batch.run
from gtfhsr.pipeline import memory
from gtfhsr.pipeline.run import budget, runners
from gtfhsr.pipeline.run.cluster import open_cluster

from files import read_tif, write_pair
from synthetic import scene

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# As the system does when a row takes too much memory.
KILLS_ITS_WORKER = """
import os, sys
sys.addaudithook(lambda event, given: event == "os.mkdir" and "fatal" in str(given[0]) and os.kill(os.getpid(), 9))
"""


@pytest.fixture(scope="module")
def cluster():
    with open_cluster(2, None, 2) as started:
        yield started


@pytest.fixture
def empty_cluster():
    """Without TLS. Its workers, once it has some, are threads of this process."""
    with distributed.LocalCluster(
        n_workers=0, processes=False, threads_per_worker=1, protocol="tcp", **LOOPBACK
    ) as own:
        yield own


@pytest.fixture
def case(tmp_path, monkeypatch):
    for module in memory, budget:
        monkeypatch.setattr(module, "preferred_side", lambda scene: 128)
    files = write_pair(tmp_path, scene(384, 272, 12))
    gtfhsr.fuse_files(*files, tmp_path / "alone.tif")
    return files, read_tif(tmp_path / "alone.tif")[0]


def collect_warnings():
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return {tuple(c.laddr) for each in family for c in each.net_connections() if c.status == "LISTEN"}


def answer(address, context):
    """The first byte that a server sends. Dask greets whom it admits, and a web server answers the request."""
    with socket.create_connection(address, 30) as plain, contextlib.suppress(ssl.SSLError, ConnectionError):
        if context is None:
            plain.sendall(b"GET /health HTTP/1.0\r\n\r\n")
            return plain.recv(1).strip(b"\x15")  # without TLS's refusal
        with context.wrap_socket(plain) as secured:
            return secured.recv(1)
    return b""


def test_a_local_cluster_admits_only_its_owner():
    without_key = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with_another_key = distributed.Security.temporary().get_connection_args("client")["ssl_context"]
    for context in without_key, with_another_key:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    before, environment = collect_warnings(), dict(os.environ)
    with open_cluster(1, None, 1) as cluster:
        addresses = collect_warnings() - before
        assert len(addresses) == 3 and {host for host, _ in addresses} == {"127.0.0.1"}
        for address in addresses:
            assert answer(address, cluster.client.security.get_connection_args("client")["ssl_context"])
            assert not any(answer(address, context) for context in (None, without_key, with_another_key))
        assert os.environ == environment
        assert list(cluster.map(os.getenv, {0: ("OMP_NUM_THREADS",)})) == [(0, environment.get("OMP_NUM_THREADS", "1"))]
    assert os.environ == environment


@pytest.mark.parametrize(("variable", "most_maps"), [("OTHER", "0"), ("MALLOC_ARENA_MAX", None)])
def test_local_workers_keep_freed_memory_unless_the_user_has_set_the_allocator(variable, most_maps, monkeypatch):
    for name in [name for name in os.environ if name.startswith("MALLOC_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(variable, "4")
    environment = dict(os.environ)
    with open_cluster(1, None, 1) as cluster:
        assert list(cluster.map(os.getenv, {0: ("MALLOC_MMAP_MAX_",)})) == [(0, most_maps)]
    assert os.environ == environment


@pytest.mark.parametrize(("suffix", "through_client"), [(".zarr", 0), (".tif", 9)])
def test_a_joined_cluster_survives_a_killed_worker(cluster, case, tmp_path, monkeypatch, suffix, through_client):
    (files, expected), stored, store = case, [], runners._store
    cluster.client.wait_for_workers(2)
    victim = min(cluster.client.run(os.getpid).values())
    monkeypatch.setattr(runners, "_store", lambda *arguments: stored.append(1) or store(*arguments))
    gtfhsr.fuse_files(
        *files,
        tmp_path / f"out{suffix}",
        scheduler=cluster.client,
        progress=lambda done, _: done == 2 and os.kill(victim, signal.SIGKILL),
    )
    np.testing.assert_array_equal(gtfhsr.read(tmp_path / f"out{suffix}"), expected)
    assert len(stored) == through_client
    cluster.client.wait_for_workers(2)


def test_a_worker_unpacks_what_all_tasks_share_once_and_drops_it_at_the_end(cluster):
    def count(seen, number):
        seen.append(number)
        return os.getpid(), len(seen)

    def kept():
        return len(gtfhsr.pipeline.run.calls._kept)

    shared = []
    counts = [count for _, count in cluster.map(count, {number: (shared, number) for number in range(8)})]
    assert len(set(counts)) == 8 and max(count for _, count in counts) >= 4
    assert set(cluster.client.run(kept).values()) == {0}


def test_a_lazy_cube_computes_on_a_cluster(cluster, case):
    files, expected = case
    cube = gtfhsr.fuse(*(gtfhsr.read(path).chunk(x=99, y=99) for path in files)).cube
    np.testing.assert_array_equal(cube.compute(scheduler=cluster.client), expected)


def test_workers_for_one_scene(case, command):
    assert command("fuse", "hsi.tif", "msi.tif", "-o", "out.tif", "--workers", 2)[0] == 0
    np.testing.assert_array_equal(read_tif("out.tif")[0], case[1])


def test_a_row_that_kills_its_worker_fails_alone(command, tmp_path):
    write_pair(tmp_path)
    Path("list.csv").write_text("hsi,msi,output\n" + "".join(f"hsi.tif,msi.tif,{n}.npy\n" for n in ("fatal", "a", "b")))
    environment = dict(os.environ)
    with dask.config.set({"distributed.worker.preload": [KILLS_ITS_WORKER]}):
        status, _, messages = command("batch", "list.csv", "--workers", 1)
    rows = csv.DictReader(Path("list.summary.csv").read_text().splitlines())
    assert [row["status"] for row in rows] == ["failed", "done", "done"]
    assert status == 1 and "lack of memory" in messages and os.environ == environment


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_a_finished_row_that_is_sent_again_is_done_and_not_redone(command, monkeypatch, tmp_path, flags):
    run_row, stamps = gtfhsr.batch.run._run_row, []

    def twice(*task):
        for _ in range(2):
            result = run_row(*task)
            stamps.append(Path("a.npy").stat().st_mtime_ns)
        return result

    write_pair(tmp_path)
    Path("list.csv").write_text("hsi,msi,output\nhsi.tif,msi.tif,a.npy\n")
    monkeypatch.setattr(gtfhsr.batch.run, "_run_row", twice)
    assert command("batch", "list.csv", *flags)[0] == 0
    (row,) = csv.DictReader(Path("list.summary.csv").read_text().splitlines())
    assert row["status"] == "done" and stamps[0] == stamps[1]


def test_a_cluster_that_adapts_from_no_workers_runs_a_batch(empty_cluster, command, tmp_path):
    empty_cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
    gtfhsr.fuse_files(*write_pair(tmp_path), "alone.tif")
    Path("list.csv").write_text("hsi,msi,output\nnone.tif,msi.tif,a.tif\nhsi.tif,msi.tif,b.zarr\n")
    assert command("batch", "list.csv", "--scheduler", empty_cluster.scheduler_address)[0] == 2
    np.testing.assert_array_equal(gtfhsr.read("b.zarr"), read_tif("alone.tif")[0])


def test_the_wait_for_workers_is_announced_and_ends(empty_cluster, command, monkeypatch, tmp_path):
    write_pair(tmp_path)
    flags = "fuse", "hsi.tif", "msi.tif", "-o", "out.tif", "--scheduler", empty_cluster.scheduler_address
    monkeypatch.setenv("GTFHSR_WAIT_SECONDS", "0.2")
    status, _, messages = command(*flags)
    assert status == 1 and "has no workers. Waiting 0.2 s" in messages and "GTFHSR_WAIT_SECONDS" in messages
    assert not list(tmp_path.glob("*out.tif*"))
    monkeypatch.setenv("GTFHSR_WAIT_SECONDS", "an hour")
    assert command(*flags)[0] == 2


def test_finished_tiles_outlive_the_last_worker(empty_cluster, case, monkeypatch, tmp_path):
    def expire(done, _):
        if done == 2:
            empty_cluster.sync(empty_cluster.workers[0].close)

    (files, expected), output = case, tmp_path / "out.tif"
    empty_cluster.scale(1)
    empty_cluster.wait_for_workers(1)
    monkeypatch.setenv("GTFHSR_WAIT_SECONDS", "0.5")
    with pytest.raises(TimeoutError, match="no workers"):
        gtfhsr.fuse_files(*files, output, scheduler=empty_cluster, progress=expire)
    assert gtfhsr.fuse_files(*files, output).resumed >= 2
    np.testing.assert_array_equal(read_tif(output)[0], expected)


def test_a_tls_scheduler_without_its_keys(cluster, tmp_path):
    flags = *write_pair(tmp_path), "-o", tmp_path / "out.tif", "--scheduler", cluster.client.scheduler.address
    done = subprocess.run([sys.executable, "-m", "gtfhsr", "fuse", *flags], capture_output=True, text=True)
    assert done.returncode == 2 and "TLS keys" in done.stderr and "Traceback" not in done.stderr


def test_no_scheduler_at_the_address(case, command, monkeypatch, tmp_path):
    monkeypatch.setattr(gtfhsr.pipeline.run.cluster, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, _, messages = command("fuse", "hsi.tif", "msi.tif", "-o", "out.tif", "--scheduler", address)
    assert status == 2 and "No Dask scheduler answers" in messages
    assert not list(tmp_path.glob("*out.tif*"))
