"""The one set of JIT flags, and the decorators that apply it."""

import types
from collections.abc import Callable
from typing import Any

import numba

from gtfhsr.runtime.cache import KernelCache
from gtfhsr.runtime.threads import run_kernel

# All of fastmath but "nnan" and "ninf", under which isnan is always false.
_FASTMATH = ("nsz", "arcp", "contract", "afn", "reassoc")
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compiled(function: Callable[..., Any], **flags: Any) -> Any:
    return numba.njit(fastmath=set(_FASTMATH), **_FLAGS, **flags)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It must live in their file, which keys the cache."""
    return _compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` that is called for each pixel, where passing its arrays would cost more than its work."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True, _nrt=False)


class Kernel:
    """A function compiled with `@njit(parallel=True)`, and its serial twin for forked children."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__doc__ = function.__doc__
        self.parallel = self._twin(function, function.__name__, parallel=True)
        self.serial = self._twin(function, f"{function.__name__}_serial", parallel=False)
        KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return run_kernel(self.parallel, self.serial, *arguments)

    def compile_both(self) -> None:
        """Give each twin every signature that the other has."""
        twins = [twin for twin in (self.parallel, self.serial) if hasattr(twin, "signatures")]  # none with the JIT off
        for signature in [signature for twin in twins for signature in twin.signatures]:
            for twin in twins:
                twin.compile(signature)

    @staticmethod
    def _twin(function: Callable[..., Any], name: str, parallel: bool) -> Any:
        twin = types.FunctionType(function.__code__, function.__globals__, name)
        twin.__qualname__ = name
        dispatcher = _compiled(twin, parallel=parallel)
        dispatcher._cache = KernelCache(twin, repr((_FASTMATH, _FLAGS, parallel)))
        return dispatcher


kernel = Kernel
KERNELS: list[Kernel] = []
