"""A Dask cluster: started here on loopback, or joined."""

import contextlib
import itertools
import logging
import signal
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from gtfhsr.errors import InputError
from gtfhsr.runtime.extras import require
from gtfhsr.scenes.running.budget import default_memory

Key = TypeVar("Key")

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Cluster:
    client: Any
    is_local: bool
    threads: int  # for each task

    @property
    def workers(self) -> list[dict[str, Any]]:
        return list(self.client.run_on_scheduler(_workers))

    @property
    def tasks_per_worker(self) -> int:
        return int(max((worker["nthreads"] for worker in self.workers), default=1))

    def memory_per_worker(self, asked: int) -> int:
        """On a joined cluster the budget is each worker's. Dask pauses a worker at 80 % of its limit."""
        limits = [worker["memory_limit"] for worker in self.workers if worker["memory_limit"]]
        return asked or (int(0.75 * min(limits)) if limits else default_memory())

    def map(
        self,
        function: Callable[..., Any],
        arguments: Mapping[Key, tuple[Any, ...]],
        keep_errors: bool = False,
    ) -> Iterator[tuple[Key, Any]]:
        """Results as they come. Only a few tasks are out at a time, so that unfetched results cannot pile up."""
        running: dict[Any, Key] = {}
        waiting = iter(arguments)
        finished = require("distributed", "cluster").as_completed(loop=self.client.loop)
        try:
            while True:
                room = 2 * max(sum(self.client.nthreads().values()), 1) - len(running)
                for key in itertools.islice(waiting, max(room, 0)):
                    # Wrapped, so that Dask does not search the arguments for tasks of its own.
                    future = self.client.submit(_Call(function, arguments[key]), pure=False)
                    running[future] = key
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                error = future.exception() if keep_errors else None
                yield running.pop(future), error or future.result()
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what failed
                self.client.cancel(list(running))


@dataclass(frozen=True)
class _Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self) -> Any:
        return self.function(*self.arguments)


def _leave_interrupts_to_the_client() -> None:
    """Ctrl-C reaches the whole process group."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _workers(dask_scheduler: Any) -> list[dict[str, Any]]:
    return [{"nthreads": w.nthreads, "memory_limit": w.memory_limit} for w in dask_scheduler.workers.values()]


@contextlib.contextmanager
def open_cluster(workers: int | None, scheduler: str | None, threads: int) -> Iterator[Cluster | None]:
    """Local workers share `threads`. A joined cluster runs one single-threaded task on each of its threads."""
    if not workers and not scheduler:
        yield None
        return
    distributed = require("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,  # the tiles' size keeps the budget; Dask would pause workers instead
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="gtfhsr-")),
                silence_logs=logging.ERROR,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler}. Check the address, as tcp://HOST:PORT."
            ) from error
        client.wait_for_workers(1)
        if not scheduler:
            client.run(_leave_interrupts_to_the_client)
        yield Cluster(client, not scheduler, max(1, threads // workers) if workers else 1)
