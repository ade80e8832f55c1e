"""Fusion of hyperspectral and multispectral images under any blur.

Names are imported when first used, so that `gtfhsr --help` does not wait for Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

# Importing a subpackage binds its name here. It happens first, so that the function `calibrate` wins.
import gtfhsr.calibrate
from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.version import __version__

del gtfhsr.calibrate, gtfhsr

_HOMES = {
    "fuse": "api",
    "calibrate": "api",
    "Result": "methods.result",
    "Iteration": "methods.result",
    "Calibration": "calibrate.calibration",
    "BgsSettings": "methods.settings",
    "PaperSettings": "methods.settings",
    "GuidedSettings": "methods.settings",
    "Degradation": "model.degradation",
    "kronecker_decomposition": "model.kronecker",
    "kronecker_rank": "model.kronecker",
    "b_unfold": "model.tucker",
    "b_fold": "model.tucker",
    "check_recoverability": "model.recoverability",
    "simulate": "evaluate.simulation",
}
_MODULES = {"metrics": "metrics", "psf": "model.psf", "srf": "model.srf"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"gtfhsr.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"gtfhsr.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gtfhsr' has no attribute {name!r}")
