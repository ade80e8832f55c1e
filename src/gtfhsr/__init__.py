"""Fusion of hyperspectral and multispectral images under any blur.

Names are imported when first used, so that `gtfhsr --help` does not wait for Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.version import __version__

if TYPE_CHECKING:
    from gtfhsr import methods, metrics, ops, rivals
    from gtfhsr.api import calibrate, fuse, fuse_files, read, write
    from gtfhsr.calibration.calibration import Calibration
    from gtfhsr.evaluate.simulation import simulate
    from gtfhsr.methods.bgs.settings import BgsSettings, PaperSettings
    from gtfhsr.methods.guided.method import GuidedSettings
    from gtfhsr.methods.hypersharpen.method import HypersharpenSettings
    from gtfhsr.methods.result import Iteration, Result
    from gtfhsr.ops.degradation import Degradation
    from gtfhsr.ops.kronecker import kronecker_decomposition, kronecker_rank
    from gtfhsr.ops.recoverability import check_recoverability
    from gtfhsr.ops.sensors import psf, srf
    from gtfhsr.ops.tucker import b_fold, b_unfold

__all__ = [
    "BgsSettings",
    "Calibration",
    "Degradation",
    "FusionWarning",
    "GuidedSettings",
    "HypersharpenSettings",
    "InputError",
    "Iteration",
    "PaperSettings",
    "Result",
    "__version__",
    "b_fold",
    "b_unfold",
    "calibrate",
    "check_recoverability",
    "fuse",
    "fuse_files",
    "kronecker_decomposition",
    "kronecker_rank",
    "methods",
    "metrics",
    "ops",
    "psf",
    "read",
    "rivals",
    "simulate",
    "srf",
    "write",
]

_HOMES = {
    "api": ("calibrate", "fuse", "fuse_files", "read", "write"),
    "calibration.calibration": ("Calibration",),
    "evaluate.simulation": ("simulate",),
    "methods.result": ("Iteration", "Result"),
    "methods.bgs.settings": ("BgsSettings", "PaperSettings"),
    "methods.guided.method": ("GuidedSettings",),
    "methods.hypersharpen.method": ("HypersharpenSettings",),
    "ops.degradation": ("Degradation",),
    "ops.kronecker": ("kronecker_decomposition", "kronecker_rank"),
    "ops.recoverability": ("check_recoverability",),
    "ops.tucker": ("b_fold", "b_unfold"),
}
_MODULES = {name: name for name in ("methods", "metrics", "ops", "rivals")} | {
    "psf": "ops.sensors.psf",
    "srf": "ops.sensors.srf",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"gtfhsr.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"gtfhsr.{home}"), name)
    raise AttributeError(f"module 'gtfhsr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
