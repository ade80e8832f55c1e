"""A Dask cluster on this machine that admits only the process that started it.

Whoever can connect to a Dask scheduler or worker can run code as its owner, and every user of a node can reach its
loopback. So each connection must show a TLS key that exists only in memory, and no web page is served.

What is used here of Dask's undocumented names has a fallback, in case a later release drops them.
"""

import contextlib
import logging
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import dask
from distributed import Nanny, Scheduler, Security, SpecCluster, Worker

from gtfhsr.runtime.process import allocator_variables

_LOOPBACK = "127.0.0.1"
_ALLOWED_DEATHS = 1  # of workers that hold a task, before Dask gives the task back to us
_WORKERS_VARIABLES = "distributed.nanny.pre-spawn-environ"  # by default these have glibc give back memory at once
_PARENT_MARKS = "__DASK_PARENT_PID", "DASK_PARENT"  # variables that Dask sets too, by version


class _WithoutWebPages:
    """Dask has no switch for its web server, which shows logs and tasks to anyone."""

    def start_http_server(self: Any, *_: Any, **__: Any) -> None:
        super().start_http_server([], f"{_LOOPBACK}:0")  # type: ignore[misc]
        with contextlib.suppress(AttributeError):
            self.http_server.stop()


class _Scheduler(_WithoutWebPages, Scheduler):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        with dask.config.set({"distributed.scheduler.http.routes": []}):
            super().__init__(*arguments, **options)


class _Worker(_WithoutWebPages, Worker):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        # Ctrl-C reaches the whole process group. The client decides when its workers end.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        super().__init__(*arguments, **options)


class _Environment:
    """Dask passes OMP_NUM_THREADS=1 and the like to a new worker by setting them in our process, for good."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._borrowers = 0
        self._before: dict[str, str | None] = {}

    @contextlib.contextmanager
    def borrowed(self, names: Iterable[str]) -> Iterator[None]:
        """Workers start side by side. The last one to finish puts the variables back."""
        with self._lock:
            self._borrowers += 1
            self._before = {name: os.environ.get(name) for name in names} | self._before
        try:
            yield
        finally:
            with self._lock:
                self._borrowers -= 1
                if not self._borrowers:
                    self._restore()

    def _restore(self) -> None:
        while self._before:
            name, value = self._before.popitem()
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


_environment = _Environment()


class _Nanny(Nanny):
    def __init__(self, *arguments: Any, variables: dict[str, int], **options: Any) -> None:
        with dask.config.set({_WORKERS_VARIABLES: dask.config.get(_WORKERS_VARIABLES, {}) | variables}):
            super().__init__(*arguments, **options)

    async def instantiate(self) -> Any:
        """Dask calls this to start a worker, and again to replace one that died."""
        with _environment.borrowed([*getattr(self, "pre_spawn_env", ()), *_PARENT_MARKS]):
            return await super().instantiate()


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[SpecCluster]:
    """`workers` processes, each of which runs one task at a time."""
    security = Security.temporary()
    private = {"host": _LOOPBACK, "protocol": "tls", "security": security}
    scheduler = {"port": 0, "dashboard": False, "allowed_failures": _ALLOWED_DEATHS}
    with tempfile.TemporaryDirectory(prefix="gtfhsr-", ignore_cleanup_errors=True) as scratch:
        nanny = {
            "worker_class": _Worker,
            "config": dask.config.merge(dask.config.config, {"distributed": {"worker": {"http": {"routes": []}}}}),
            "nthreads": 1,
            "variables": allocator_variables(),
            "memory_limit": 0,  # the tiles' size keeps the budget; Dask would pause workers instead
            "local_directory": scratch,
            "silence_logs": logging.CRITICAL,
        }
        # Under a name that is not its key, a worker that is slow to restart is not given up for lost.
        nannies = {n: {"cls": _Nanny, "options": private | nanny | {"name": f"worker-{n}"}} for n in range(workers)}
        with SpecCluster(
            scheduler={"cls": _Scheduler, "options": private | scheduler},
            workers=nannies,
            security=security,
            silence_logs=logging.CRITICAL,
        ) as cluster:
            yield cluster
