"""A real scheduler and worker processes, on loopback."""

import os
import signal
import socket

import numpy as np
import psutil
import pytest

import gtfhsr
from gtfhsr.scenes import labelled
from gtfhsr.scenes.running import budget, runners
from gtfhsr.scenes.running.cluster import open_cluster

from files import read_tif, write_pair
from synthetic import scene


@pytest.fixture(scope="module")
def cluster():
    with open_cluster(2, None, 2) as started:
        yield started


@pytest.fixture
def case(tmp_path, monkeypatch):
    for module in labelled, budget:
        monkeypatch.setattr(module, "preferred_side", lambda scene: 128)
    files = write_pair(tmp_path, scene(384, 272, 12))
    gtfhsr.fuse_files(*files, tmp_path / "alone.tif")
    return files, read_tif(tmp_path / "alone.tif")[0]


def test_a_local_cluster_listens_on_loopback_only(cluster):
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c.laddr.ip for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert len(listening) >= 3 and set(listening) == {"127.0.0.1"}


@pytest.mark.parametrize(("suffix", "through_client"), [(".zarr", 0), (".tif", 9)])
def test_a_joined_cluster_survives_a_killed_worker(cluster, case, tmp_path, monkeypatch, suffix, through_client):
    (files, expected), stored, store = case, [], runners._store
    cluster.client.wait_for_workers(2)
    victim = min(cluster.client.run(os.getpid).values())
    monkeypatch.setattr(runners, "_store", lambda *arguments: stored.append(1) or store(*arguments))
    gtfhsr.fuse_files(
        *files,
        tmp_path / f"out{suffix}",
        scheduler=cluster.client.scheduler.address,
        progress=lambda done, _: done == 2 and os.kill(victim, signal.SIGKILL),
    )
    np.testing.assert_array_equal(gtfhsr.read(tmp_path / f"out{suffix}"), expected)
    assert len(stored) == through_client
    cluster.client.wait_for_workers(2)


def test_a_lazy_cube_computes_on_a_cluster(cluster, case):
    files, expected = case
    cube = gtfhsr.fuse(*(gtfhsr.read(path).chunk(x=99, y=99) for path in files)).cube
    np.testing.assert_array_equal(cube.compute(scheduler=cluster.client), expected)


def test_workers_for_one_scene_and_for_a_batch(case, command, cluster, tmp_path):
    assert command("fuse", "hsi.tif", "msi.tif", "-o", "out.tif", "--workers", 2)[0] == 0
    np.testing.assert_array_equal(read_tif("out.tif")[0], case[1])
    for name, flags in ("a", ("--workers", 2)), ("b", ("--scheduler", cluster.client.scheduler.address)):
        rows = f"hsi.tif,msi.tif,{name}1.tif\nnone.tif,msi.tif,{name}2.tif\nhsi.tif,msi.tif,{name}3.zarr\n"
        (tmp_path / "list.csv").write_text("hsi,msi,output\n" + rows)
        assert command("batch", "list.csv", *flags)[0] == 2
        np.testing.assert_array_equal(gtfhsr.read(f"{name}3.zarr"), read_tif(f"{name}1.tif")[0])


def test_no_scheduler_at_the_address(case, command, monkeypatch, tmp_path):
    monkeypatch.setattr(gtfhsr.scenes.running.cluster, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, _, messages = command("fuse", "hsi.tif", "msi.tif", "-o", "out.tif", "--scheduler", address)
    assert status == 2 and "No Dask scheduler answers" in messages
    assert not list(tmp_path.glob("*out.tif*"))
