"""The one set of JIT flags, and the one parallel loop that runs every kernel.

A kernel is a serial function that does one thread's share of the work. `prange` starts it on each thread through its
address. Numba would otherwise optimise every kernel three more times, and again for the forked children in which
threads are not safe.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic

from gtfhsr.runtime.cache import KernelFiles
from gtfhsr.runtime.internals import attach_cache, compile_options, kernel_address, store_arguments
from gtfhsr.runtime.threads import kernel_threads, numba_threads

Thread = tuple[int, int]  # a thread's index, and the number of threads

COMPILING = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}  # not "nnan" and "ninf", under which isnan is always false
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": FASTMATH}
_ARGUMENT_WORDS = 256  # room for some twenty arrays
_CACHE_LINE = 64  # bytes


def helper(function: Callable[..., Any], inline: bool = True) -> Any:
    """Compile a function that only kernels call. Like them, it cannot allocate."""
    options: dict[str, Any] = compile_options() | {"no_cpython_wrapper": True, "forceinline": inline}
    return numba.njit(**_FLAGS, **options)(function)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(**_FLAGS, **options)(function)
    if COMPILING:
        attach_cache(dispatcher, KernelFiles(function))
    return dispatcher


@helper
def share(thread: Thread, tasks: int) -> range:
    """This thread's part of range(tasks)."""
    return range(tasks * thread[0] // thread[1], tasks * (thread[0] + 1) // thread[1])


def per_thread(size: int, dtype: Any, threads: int | None = None) -> np.ndarray:
    """Scratch memory for a kernel: a row of at least `size` values for each thread, in cache lines of its own."""
    row = -(-size * np.dtype(dtype).itemsize // _CACHE_LINE) * _CACHE_LINE
    memory = np.empty((threads or kernel_threads()) * row + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first - _CACHE_LINE].view(dtype).reshape(-1, row // np.dtype(dtype).itemsize)


class Kernel:
    """A compiled function of (thread, *arguments) that returns nothing. It is called with the arguments alone."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.__doc__ = function.__doc__
        self.compiled = _cached(function, **compile_options())
        self._addresses: dict[int, int] = {}  # of the kernel, by that of the function that unpacks its arguments
        KERNELS.append(self)

    def __call__(self, *arguments: Any, threads: int | None = None) -> None:
        """`threads` is the length of any scratch memory among the arguments. By default it is the budget."""
        threads = threads or kernel_threads()
        if threads <= 1 or not COMPILING:
            self.compiled((0, 1), *arguments)
        elif not self._run_on_numbas_threads(threads, arguments):
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda index: self.compiled((index, threads), *arguments), range(threads)))

    def compile_for_threads(self) -> None:
        """Compile what starts this kernel on several threads, for each signature that it has."""
        for signature in getattr(self.compiled, "signatures", ()):
            _store.compile((types.intp[::1], types.BaseTuple.from_types(signature[1:])))
            _fork_join.compile((types.intp, types.intp, types.intp[::1], types.intp))

    def _run_on_numbas_threads(self, threads: int, arguments: tuple[Any, ...]) -> bool:
        if not self._addresses and kernel_address(self.compiled, ((0, 1), *arguments)) is None:
            return False
        block = np.zeros(_ARGUMENT_WORDS + 1, np.intp)
        unpack = _store(block, arguments)
        if unpack not in self._addresses:
            self._addresses[unpack] = kernel_address(self.compiled, ((0, 1), *arguments)) or 0
        with numba_threads(threads):
            _fork_join(unpack, self._addresses[unpack], block, threads)
        if block[-1]:  # only with NUMBA_BOUNDSCHECK
            raise RuntimeError(f"The kernel {self.compiled.__name__} failed. Run it on one thread to see why.")
        return True


@intrinsic
def _call(_: Any, function: Any, kernel: Any, block: Any, index: Any, count: Any) -> Any:
    """Call the C function at an address with four integers."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type] * 4)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.intp(*[types.intp] * 5), generate


def _store_arguments(block: np.ndarray, arguments: tuple[Any, ...]) -> int:
    return store_arguments(block, arguments)  # type: ignore[call-arg]


def _run_on_each_thread(unpack: int, kernel: int, block: np.ndarray, threads: int) -> None:
    address = block.ctypes.data
    for index in prange(threads):
        if _call(unpack, kernel, address, index, threads):  # type: ignore[call-arg]
            block[_ARGUMENT_WORDS] = 1


_store = _cached(_store_arguments, **compile_options())
_fork_join = _cached(_run_on_each_thread, parallel=True, **compile_options())

kernel = Kernel
KERNELS: list[Kernel] = []


@kernel
def _mark_share(thread: Thread, marks: np.ndarray) -> None:
    for n in share(thread, len(marks)):
        marks[n] = 1


def try_threads() -> None:
    """Run the smallest kernel as all others are run, which starts the threading layer and shows any fallback."""
    numba.get_num_threads()
    _mark_share(np.zeros(2))
