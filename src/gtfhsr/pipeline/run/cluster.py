"""Running tasks on a Dask cluster, whose workers may come late, die or leave."""

import collections
import concurrent.futures
import contextlib
import functools
import gc
import importlib
import inspect
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from gtfhsr.errors import InputError
from gtfhsr.pipeline.run.budget import default_memory
from gtfhsr.pipeline.run.calls import Call, Key, calls_of, forget
from gtfhsr.runtime.cached import cached_property
from gtfhsr.runtime.extras import require

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5  # between looks at how many workers there are
_QUIET_SECONDS = 5  # without workers, before we say so; Dask replaces a dead one sooner
_WAIT_SECONDS = 1800  # without workers, before we give up
_FAREWELL_SECONDS = 2  # for workers to close a job's files; one that is dying may never answer
_TASKS_PER_THREAD = 2  # one runs and one waits; with more, unfetched results would pile up
_SAFE_SHARE = 0.75  # of a worker's memory limit; Dask pauses it at 0.8

_log = logging.getLogger(__name__)


class _WorkerSize(NamedTuple):
    threads: int
    memory: int  # 0 for no limit


@dataclass(frozen=True)
class Cluster:
    client: Any
    is_local: bool
    threads: int  # for each task

    @property
    def tasks_per_worker(self) -> int:
        return max(worker.threads for worker in self._workers)

    def memory_per_worker(self, asked: int) -> int:
        """On a joined cluster the budget is each worker's."""
        limits = [worker.memory for worker in self._workers if worker.memory]
        return asked or (int(_SAFE_SHARE * min(limits)) if limits else default_memory())

    @cached_property
    def _workers(self) -> list[_WorkerSize]:
        """With no workers yet, a task goes to ask: an adaptive cluster starts none until there is one."""
        while not (workers := self._described_workers()):
            list(self.map(int, {0: ()}))
        return [_WorkerSize(worker["nthreads"], worker["memory_limit"] or 0) for worker in workers]

    def _described_workers(self) -> list[dict[str, Any]]:
        describe = self.client.scheduler_info  # newer releases list only five workers, unless asked for all
        every = {"n_workers": -1} if "n_workers" in inspect.signature(describe).parameters else {}
        return list(describe(**every)["workers"].values())

    def map(
        self, function: Callable[..., Any], arguments: Mapping[Key, tuple[Any, ...]], keep_errors: bool = False
    ) -> Generator[tuple[Key, Any], None, None]:
        """Results as they come. With `keep_errors`, a task's exception is its result."""
        job = uuid.uuid4().hex
        try:
            yield from self._results(calls_of(job, function, arguments), keep_errors)
        finally:
            farewell = _in_background(functools.partial(self.client.run, forget, job, on_error="ignore"))
            concurrent.futures.wait([farewell], _FAREWELL_SECONDS)

    def _results(self, calls: dict[Key, Call], keep_errors: bool) -> Generator[tuple[Key, Any], None, None]:
        killed_worker = require("distributed", "cluster").KilledWorker

        # Dask blames a worker's death on every task that it held. So each of those runs again at the end, alone.
        for alone in False, True:
            with contextlib.closing(self._outcomes(dict(calls), alone)) as outcomes:
                for key, outcome in outcomes:
                    if isinstance(outcome, killed_worker):
                        if not alone:
                            continue
                        outcome = ChildProcessError(
                            "Each worker that ran this died, most likely for lack of memory. "
                            "Give the workers more, or give a smaller --max-memory."
                        )
                    if isinstance(outcome, BaseException) and not keep_errors:
                        raise outcome
                    del calls[key]
                    yield key, outcome

    def _outcomes(self, calls: Mapping[Key, Call], alone: bool) -> Generator[tuple[Key, Any], None, None]:
        """Each call's result or exception. Tasks go out before there are workers, and more as workers join."""
        waiting, answer = collections.deque(calls), None
        running: dict[Any, Key] = {}
        finished = require("distributed", "cluster").as_completed(loop=self.client.loop)
        patience = _Patience(self.client.scheduler.address)
        try:
            while waiting or running:
                threads = self._count_threads()
                while waiting and len(running) < (1 if alone else _TASKS_PER_THREAD * max(threads, 1)):
                    key = waiting.popleft()
                    future = self.client.submit(calls[key], key=f"gtfhsr-{uuid.uuid4().hex}")
                    running[future] = key
                    finished.add(future)
                patience.check(has_workers=threads > 0)

                # Even a finished task's result can be lost with its worker, so the fetch must not block us.
                answer = answer or _in_background(functools.partial(_next_outcome, finished))
                if concurrent.futures.wait([answer], _POLL_SECONDS).done:
                    (future, outcome), answer = answer.result(), None
                    if future.cancelled():
                        raise self._lost()
                    yield running.pop(future), outcome
        finally:
            finished.clear()
            if running and self.client.status == "running":
                with contextlib.suppress(Exception):  # the scheduler may be what failed
                    self.client.cancel(list(running))

    def _count_threads(self) -> int:
        try:
            return int(sum(self.client.nthreads().values()))
        except Exception as error:  # Dask raises many kinds once its connection is gone
            raise self._lost() from error

    def _lost(self) -> ConnectionError:
        return ConnectionError("The Dask scheduler has gone, or has cancelled the work. Start it again, and rerun.")


class _Patience:
    """Says when a cluster has no workers, and ends the wait for them."""

    def __init__(self, address: str) -> None:
        self._address, self._limit = address, _wait_seconds()
        self._last_seen, self._said = time.monotonic(), False

    def check(self, has_workers: bool) -> None:
        if has_workers:
            self._last_seen, self._said = time.monotonic(), False
            return
        waited = time.monotonic() - self._last_seen
        if waited >= min(_QUIET_SECONDS, self._limit) and not self._said:
            _log.warning(f"The Dask scheduler at {self._address} has no workers. Waiting {self._limit:g} s for one.")
            self._said = True
        if waited > self._limit:
            raise TimeoutError(
                f"The Dask scheduler at {self._address} has had no workers for {self._limit:g} s. "
                "Start some and rerun, or set GTFHSR_WAIT_SECONDS to wait longer."
            )


def _wait_seconds() -> float:
    text = os.environ.get("GTFHSR_WAIT_SECONDS", "").strip()
    with contextlib.suppress(ValueError):
        if (seconds := float(text or _WAIT_SECONDS)) > 0:
            return seconds
    raise InputError(f"GTFHSR_WAIT_SECONDS is {text!r}. Give a positive number of seconds, or unset it.")


def _next_outcome(finished: Any) -> tuple[Any, Any]:
    future = next(finished)
    try:
        return future, future.result()
    except Exception as error:
        return future, error


def _in_background(call: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """On a daemon thread: a pool's thread that Dask never answers would keep Python from exiting."""
    answer: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return answer


@contextlib.contextmanager
def open_cluster(workers: int | None, scheduler: Any, threads: int) -> Iterator[Cluster | None]:
    """Local workers share `threads`. A joined cluster runs one single-threaded task on each of its threads.

    `scheduler` is an address, or Dask's own cluster or client, which bring their TLS keys with them.
    """
    if not workers and scheduler in (None, ""):
        yield None
        return
    distributed = require("distributed", "cluster")
    if workers:
        require("cryptography", "cluster")
        from gtfhsr.pipeline.run.local_cluster import local_cluster

        with local_cluster(workers) as started, _connect(started) as client:
            _in_background(functools.partial(client.run, _import_pipeline, on_error="ignore"))
            yield Cluster(client, True, max(1, threads // workers))
    elif isinstance(scheduler, distributed.Client):
        yield Cluster(scheduler, False, 1)
    else:
        with _connect(scheduler) as client:
            yield Cluster(client, False, 1)


def _import_pipeline() -> None:
    """Spare a worker's first task the wait. The client is calibrating meanwhile."""
    importlib.import_module("gtfhsr.pipeline.run.runners")
    gc.freeze()  # Numba's modules are very many objects


def _connect(scheduler: Any) -> Any:
    # Made in two steps, since a client that fails half-way must be closed. Else it holds up Python's exit.
    client_class = require("distributed", "cluster").Client
    client = client_class.__new__(client_class)
    try:
        client.__init__(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        with contextlib.suppress(Exception):
            client.close()
        if str(scheduler).startswith("tls://"):
            remedy = "Check the address, and that Dask's configuration names the TLS keys. In Python, pass the cluster."
        else:
            remedy = "Check the address, as tcp://HOST:PORT or tls://HOST:PORT."
        raise InputError(f"No Dask scheduler answers at {scheduler}. {remedy}") from error
    return client
