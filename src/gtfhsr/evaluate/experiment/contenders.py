"""The methods that an experiment compares: ours, two baselines, and any function of the user's."""

import copy
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError
from gtfhsr.evaluate.baselines import cubic, regression
from gtfhsr.evaluate.experiment.protocol import Problem
from gtfhsr.fusion import fuse_arrays
from gtfhsr.methods.settings import METHODS, BgsSettings, PaperSettings, Settings
from gtfhsr.runtime.threads import thread_budget


@dataclass(frozen=True)
class Contender:
    name: str
    description: str
    fuse: Callable[[Problem], Any]  # returns a cube or a Result
    settings: Settings | None = None


def contender(name: str) -> Contender:
    """A built-in method, or module:function."""
    ours: dict[str, Settings] = {
        # It differs from `paper` in the blur's model alone. The linear start is no part of TF-HSR.
        "separable": PaperSettings(kronecker_rank=1),
        "start": BgsSettings(iterations=0),
        **{method: settings() for method, settings in METHODS.items()},
    }
    if name in ours:
        return with_settings(name, ours[name])
    if name == "cubic":
        return Contender(name, "cubic spline through the HSI's pixel centres", lambda p: cubic(p.hsi, p.blur))
    if name == "regression":
        return Contender(name, "hypersharpening, told the true blur", lambda p: regression(p.hsi, p.msi, p.blur))
    if ":" not in name:
        raise InputError(
            f"There is no method {name!r}. Choose cubic, regression, {', '.join(ours)}, or module:function."
        )
    function = _imported(name)
    return Contender(name, "the user's function", lambda p: function(*copy.deepcopy((p.hsi, p.msi, p.psf, p.srf))))


def with_settings(name: str, settings: Settings) -> Contender:
    def fuse(problem: Problem) -> Any:
        known = Known() if problem.psf is None else Known(problem.psf, problem.srf, problem.blur.offset)
        with thread_budget():
            return fuse_arrays(problem.hsi, problem.msi, known, problem.blur.boundary, settings)

    return Contender(name, repr(settings), fuse, settings)


def summary(error: BaseException) -> str:
    """An exception in one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:200].removesuffix(":")


def _imported(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    try:
        function = getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The method {name} cannot be imported ({summary(error)}). Give module:function, for a module "
            "that is installed or in the current folder."
        ) from error
    if not callable(function):
        raise InputError(f"The method {name} is no function. Name one that takes (hsi, msi, psf, srf).")
    return function
