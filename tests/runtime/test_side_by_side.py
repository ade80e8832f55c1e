"""Work that is meant to overlap must not wait for itself."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gtfhsr
from gtfhsr.methods import protocol
from gtfhsr.runtime.cached import cached_property
from gtfhsr.runtime.threads import active_threads, one_thread_each, thread_budget

PATIENCE = 60  # seconds, which only a failure takes


def test_two_objects_compute_a_cached_property_at_once_and_once_only():
    meeting, calls = threading.Barrier(2, timeout=PATIENCE), []

    class Tile:
        @cached_property
        def estimate(self):
            calls.append(meeting.wait())
            return object()

    tiles = Tile(), Tile()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda tile: tile.estimate, tiles))
    assert found == [tile.estimate for tile in tiles] and found[0] is not found[1] and len(calls) == 2


def test_two_fusions_form_their_estimates_at_once(monkeypatch):
    meeting, estimate = threading.Barrier(2, timeout=PATIENCE), protocol.hypersharpen

    def after_meeting(*arguments):
        meeting.wait()
        return estimate(*arguments)

    monkeypatch.setattr(protocol, "hypersharpen", after_meeting)
    cube, srf, psf = np.random.default_rng(0).random((16, 16, 4), np.float32), np.eye(4), gtfhsr.psf.gaussian(1)
    pair = gtfhsr.simulate(cube, psf, srf, 2)
    with ThreadPoolExecutor(2) as pool:
        results = [pool.submit(gtfhsr.fuse, *pair, psf=psf, srf=srf, offset=0, threads=1) for _ in range(2)]
    np.testing.assert_array_equal(*(result.result().cube for result in results))


def test_a_slow_taker_holds_the_workers_back():
    started = []

    def work(number, other):
        started.append(number)
        return number + other, active_threads()

    with thread_budget(2), one_thread_each() as each:
        for number, result in enumerate(each(work, range(30), range(30))):
            time.sleep(0.001)
            assert result == (2 * number, 1) and len(started) <= number + 5
    assert len(started) == 30


def test_a_workers_error_reaches_the_taker():
    with pytest.raises(ZeroDivisionError), one_thread_each() as each:
        list(each(lambda number: 1 / number, range(-3, 30)))
