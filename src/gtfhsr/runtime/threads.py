"""One thread budget for Numba and BLAS.

Two pools of spinning threads on the same cores slow each other down. So Numba gets the whole budget,
and BLAS is held to one thread.
"""

import collections
import contextlib
import contextvars
import functools
import multiprocessing
import numbers
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import scipy.linalg.cython_blas  # noqa: F401  (SciPy's BLAS must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

from gtfhsr.errors import InputError
from gtfhsr.runtime.cached import cached_property
from gtfhsr.runtime.limits import cpu_limit

T = TypeVar("T")

_POOL_SIZE: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags that Linux keeps for a process


def started_layer() -> str | None:
    """Numba's threading layer, or None before its threads have started."""
    try:
        return str(numba.threading_layer())
    except ValueError:
        return None


class _Process:
    """What all threads of one process share. A forked child starts afresh."""

    def __init__(self, is_forked: bool) -> None:
        self.is_forked = is_forked
        self.own = threading.local()
        self.workqueue_lock = threading.Lock()
        self.blas_lock = threading.Lock()
        self.blas_users = 0
        self.blas_limit: Any = None

    @cached_property
    def serial_only(self) -> bool:
        """A fork copies no threads. GNU OpenMP waits for them for ever, whichever library had started them."""
        if not self.is_forked:
            return False
        return started_layer() is not None or bool(ThreadpoolController().select(prefix="libgomp").info())


def _was_forked() -> bool:
    """Whether this process is a copy of its parent. The fork may have come before this module was imported."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC:
            return True
    return multiprocessing.parent_process() is not None and multiprocessing.get_start_method(True) != "spawn"


def _after_fork() -> None:
    global _process
    _process = _Process(is_forked=True)


_process = _Process(_was_forked())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _blas() -> tuple[Any, Any]:
    """The BLAS libraries that have one setting for the process, and those that have one for each thread."""
    found = ThreadpoolController().select(user_api="blas")
    paths: dict[bool, list[str]] = {False: [], True: []}
    for library in found.info():
        paths[library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"].append(
            library["filepath"]
        )
    return found.select(filepath=paths[False]), found.select(filepath=paths[True])


@contextlib.contextmanager
def _serial_blas() -> Iterator[None]:
    """The first thread to come lowers the process's setting, and the last to leave restores it."""
    process, (shared, own) = _process, _blas()
    with process.blas_lock:
        if not process.blas_users:
            process.blas_limit = shared.limit(limits=1)
            _release(shared)
        process.blas_users += 1
    try:
        with own.limit(limits=1):
            yield
    finally:
        with process.blas_lock:
            process.blas_users -= 1
            if not process.blas_users:
                process.blas_limit.restore_original_limits()
                _release(shared)


def _release(controller: Any) -> None:
    """threadpoolctl ignores all threads but the one that last set a limit, until that one leaves a `with` block."""
    with controller.limit(limits=None):
        pass


def active_threads() -> int:
    """The budget that this thread runs under; 0 outside `thread_budget`."""
    return getattr(_process.own, "threads", 0)


@contextlib.contextmanager
def thread_budget(threads: int | None = None) -> Iterator[None]:
    """Run on at most `threads` threads (default: the enclosing budget, else the job's share)."""
    if threads is not None and (not isinstance(threads, numbers.Integral) or threads < 1):
        raise InputError(f"threads is {threads!r}. Give a whole number of at least 1, or leave it out.")
    outer, own = active_threads(), _process.own
    with contextlib.ExitStack() as stack:
        count = 1 if _process.serial_only else min(int(threads or outer or cpu_limit().amount), _POOL_SIZE)
        stack.enter_context(_serial_blas())
        stack.callback(setattr, own, "threads", outer)
        own.threads = count
        yield


def kernel_threads() -> int:
    """How many threads a kernel that starts now may use."""
    if active_threads():
        return active_threads()
    return 1 if _process.serial_only else min(cpu_limit().amount, _POOL_SIZE)


def threads_for(work: int, least_per_thread: int) -> int:
    """How many of `kernel_threads` are worth waking for this much work."""
    return 1 if work < 2 * least_per_thread else min(kernel_threads(), work // least_per_thread)


@contextlib.contextmanager
def numba_threads(count: int) -> Iterator[None]:
    """Let this thread start a parallel loop on `count` of Numba's threads."""
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    try:
        # The workqueue layer aborts when two threads enter it.
        with _process.workqueue_lock if started_layer() == "workqueue" else contextlib.nullcontext():
            yield
    finally:
        numba.set_num_threads(before)


@contextlib.contextmanager
def one_thread_each() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` that runs on the budget's threads, and gives each call one. Few results wait to be taken."""
    workers = kernel_threads()

    def run(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        with thread_budget(1):
            return function(*arguments)

    def each(function: Callable[..., T], *items: Iterable[Any]) -> Iterator[T]:
        started: collections.deque[Future[T]] = collections.deque()
        for arguments in zip(*items):
            started.append(pool.submit(run, function, arguments))
            if len(started) > 2 * workers:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()

    pool = ThreadPoolExecutor(workers)
    try:
        yield each
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[Any], T], items: Sequence[Any], most: int | None = None) -> list[T]:
    """Map a function that mostly runs without the GIL, on at `most` so many items at once, sharing out the budget."""
    workers = min(kernel_threads(), len(items), most or len(items))
    if workers <= 1:
        return [function(item) for item in items]
    each = kernel_threads() // workers

    def run(item: Any) -> T:
        with thread_budget(each):
            return function(item)

    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(contextvars.copy_context().run, run, item) for item in items]
        return [future.result() for future in futures]
