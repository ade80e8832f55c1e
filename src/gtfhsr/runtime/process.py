"""Settings for a process that is ours alone. The library never makes them in a caller's process."""

import contextlib
import ctypes
import gc
import importlib.util
import os
import sys
from collections.abc import Iterator

_OBJECTS_PER_COLLECTION = 50_000
# glibc hands each large array back to the kernel, which must then clear fresh pages for the next tile's.
# These settings keep freed memory: each one's variable, its number in malloc.h, and its value.
_ALLOCATOR = ("MALLOC_MMAP_MAX_", -4, 0), ("MALLOC_ARENA_MAX", -8, 1), ("MALLOC_TRIM_THRESHOLD_", -1, 256 << 20)
# Idle threads would spin for up to 0.2 s before they sleep, and OpenBLAS starts one for each core.
_SHORT_SPINS = {"OPENBLAS_THREAD_TIMEOUT": "20", "GOMP_SPINCOUNT": "10000", "KMP_BLOCKTIME": "1"}
_UNUSED_PARTS_OF_NUMPY = "f2py", "testing"  # SciPy asks NumPy for every name that it has

_unsaid: list[str] = []
_is_ours = False


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    global _is_ours
    _is_ours = True
    if "--quiet" not in sys.argv:
        _unsaid.append("gtfhsr: compiling kernels for this CPU. It takes some seconds, and later runs are spared it.")

    # Numba's modules are very many objects. Searching them for garbage would slow the start and the exit.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    _reuse_freed_memory()
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _SHORT_SPINS.items():
            os.environ.setdefault(name, value)
    try:
        yield
    finally:
        gc.freeze()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """In the command's process, never look for garbage among what is imported here, and put off what is not used."""
    if not _is_ours:
        yield
        return
    gc.disable()
    try:
        for name in _UNUSED_PARTS_OF_NUMPY:
            _import_lazily("numpy", name)
        yield
    finally:
        gc.freeze()
        gc.enable()


def allocator_variables() -> dict[str, int]:
    """Give the variables under which a new process of ours keeps freed memory. There are none if the user set any."""
    is_set = any(name.startswith("MALLOC_") for name in os.environ)
    return {} if is_set else {name: value for name, _, value in _ALLOCATOR}


def announce_compiling() -> None:
    """Explain the wait, once, if this process is the command's."""
    with contextlib.suppress(IndexError):
        print(_unsaid.pop(), file=sys.stderr, flush=True)


def _import_lazily(package: str, name: str) -> None:
    spec = importlib.util.find_spec(f"{package}.{name}")
    if spec is not None and spec.loader is not None and spec.name not in sys.modules:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(sys.modules[package], name, module)


def _reuse_freed_memory() -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # other C libraries
        if allocator_variables() and os.confstr("CS_GNU_LIBC_VERSION"):
            for _, setting, value in _ALLOCATOR:
                ctypes.CDLL(None).mallopt(setting, value)
