"""What a bug report needs to know of this machine and install."""

import importlib.metadata
import platform

from llvmlite import binding
from threadpoolctl import threadpool_info

from gtfhsr.runtime import cache, internals
from gtfhsr.runtime.jit import try_threads
from gtfhsr.runtime.limits import cpu_limit, format_bytes, memory_limit
from gtfhsr.runtime.threads import started_layer
from gtfhsr.version import __version__

_PACKAGES = "numpy scipy numba llvmlite threadpoolctl rasterio h5py h5netcdf xarray zarr matplotlib dask distributed"
_VECTOR_FEATURES = ("sse4.2", "avx", "avx2", "fma", "avx512f", "neon", "sve", "vsx")


def describe() -> dict[str, str]:
    try_threads()
    features, threads, memory = binding.get_host_cpu_features(), cpu_limit(), memory_limit()
    blas = (
        f"{pool['internal_api']} {pool['version']} {pool.get('architecture') or ''}".strip()
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    )
    filled = [(folder, len(list(folder.glob("*.kernel")))) for folder in cache.folders()]
    return {
        "gtfhsr": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
        **{name: _version(name) for name in _PACKAGES.split()},
        "CPU": binding.get_host_cpu_name(),
        "CPU features": " ".join(name for name in _VECTOR_FEATURES if features.get(name)),
        "BLAS": "; ".join(blas) or "none that threadpoolctl knows",
        "threading layer": str(started_layer()),
        "thread budget": f"{threads.amount} (from {threads.source})",
        "memory limit": f"{format_bytes(memory.amount)} (from {memory.source})",
        "cache folder": str(cache.writable_folder() or "none is writable, so every process compiles"),
        "compiled kernels": "; ".join(f"{count} in {folder}" for folder, count in filled if count) or "none yet",
        "fallbacks for": ", ".join(sorted(internals.lost)) or "nothing",
    }


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
