"""The methods that an experiment compares: the registry's, two baselines, the user's functions and the user's cubes."""

import copy
import dataclasses
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gtfhsr.errors import InputError
from gtfhsr.evaluate.baselines import cubic, regression
from gtfhsr.evaluate.experiment.exchange import find_cube, read_cube
from gtfhsr.evaluate.experiment.problem import Problem
from gtfhsr.methods.protocol import Method
from gtfhsr.methods.registry import OURS, find_method, method_names
from gtfhsr.pipeline.memory import fuse_images
from gtfhsr.pipeline.options import Options

# Each variant's method, its changes and its title. `separable` differs from `paper` in the blur's model alone.
_VARIANTS = {
    "separable": ("paper", {"kronecker_rank": 1}, "BGS-GTF-HSR, separable"),
    "start": ("bgs", {"iterations": 0}, "Start of bgs"),
}


@dataclass(frozen=True)
class Contender:
    name: str  # as the user gave it
    description: str
    fuse: Callable[[Problem], Any]  # returns a cube or a Result
    title: str = ""  # in the tables, if that is not the name
    method: Method | None = None
    identify: Callable[[Problem], str] = lambda problem: ""  # what its cube depends on, beside the pair and description
    folder: Path | None = None  # of its cubes, if they were computed elsewhere

    def estimates(self, problem: Problem) -> str:
        """Say what another's method needs and is not told, and so gets from our calibration."""
        if self.method is None or self.method.name in OURS:
            return ""
        needed = {"PSF": (self.method.needs.psf, problem.psf), "SRF": (self.method.needs.srf, problem.srf)}
        return " and ".join(name for name, (is_needed, told) in needed.items() if is_needed and told is None)


def contenders(names: Iterable[str], changes: Mapping[str, Any], cubes: Iterable[str]) -> list[Contender]:
    """Find the methods, apply SETTING or METHOD.SETTING of `changes` to those that have it, and add NAME=FOLDER."""
    found, unused = [contender(name) for name in dict.fromkeys(names)], set(changes)
    for number, old in enumerate(found):
        if old.method is not None:
            offered = [field.name for field in dataclasses.fields(old.method.settings)]
            keys = {prefix + name: name for prefix in ("", old.name.replace("-", "_") + ".") for name in offered}
            own = {name: changes[key] for key, name in keys.items() if key in changes}
            found[number] = with_settings(old, **own)
            unused -= keys.keys()
    if unused:
        raise InputError(f"None of the methods has the setting {min(unused)}. Give SETTING or METHOD.SETTING to --set.")

    for text in cubes:
        found.append(_from_folder(text))
        if any(found[-1].name in (other.name, other.title) for other in found[:-1]):
            raise InputError(f"Two methods are called {found[-1].name}. Give --cubes another NAME=FOLDER.")
    return found


def contender(name: str) -> Contender:
    """Find a built-in method, or module:function."""
    if name in _VARIANTS:
        base, changes, title = _VARIANTS[name]
        return with_settings(dataclasses.replace(contender(base), name=name, title=title), **changes)
    if name in method_names():
        method = find_method(name)
        return _of_method(name, method.title, method)
    if name == "cubic":
        return Contender(name, "cubic spline through the HSI's pixel centres", lambda p: cubic(p.hsi, p.blur), "Cubic")
    if name == "regression":
        description = "hypersharpening, told the true blur"
        return Contender(name, description, lambda p: regression(p.hsi, p.msi, p.blur), "Regression")
    if ":" not in name:
        offered = ", ".join(["cubic", "regression", *_VARIANTS, *method_names()])
        raise InputError(f"There is no method {name!r}. Choose {offered}, or module:function.")
    return _of_function(name)


def with_settings(old: Contender, **changes: Any) -> Contender:
    """Change some settings of a method from the registry."""
    assert old.method is not None
    return _of_method(old.name, old.title, type(old.method)(dataclasses.replace(old.method.settings, **changes)))


def summary(error: BaseException) -> str:
    """Put an exception into one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:200].removesuffix(":")


def _of_method(name: str, title: str, method: Method) -> Contender:
    def settings_for(problem: Problem) -> Any:
        own = method.settings
        return dataclasses.replace(own, seed=own.seed + problem.seed) if hasattr(own, "seed") else own

    def fuse(problem: Problem) -> Any:
        options = Options(
            method=method.name,
            settings=settings_for(problem),
            psf=problem.psf,
            srf=problem.srf,
            offset=problem.offset,
            boundary=problem.blur.boundary,
        )
        return fuse_images(problem.hsi, problem.msi, options)

    return Contender(name, repr(method.settings), fuse, title, method, lambda problem: repr(settings_for(problem)))


def _of_function(name: str) -> Contender:
    module, _, attribute = name.partition(":")
    module = module.removesuffix(".py")
    try:
        function = getattr(importlib.import_module(module), attribute)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The method {name} cannot be imported ({summary(error)}). Give module:function, for a module "
            "that is installed or in the current folder."
        ) from error
    if not callable(function):
        raise InputError(f"The method {name} is no function. Name one that takes (hsi, msi, psf, srf).")
    asked, source = _asked_for(function), _stamp(getattr(sys.modules[module], "__file__", None))

    def fuse(p: Problem) -> Any:
        offered = {"offset": p.offset, "boundary": p.blur.boundary, "wavelengths": p.wavelengths, "seed": p.seed}
        more = {key: copy.deepcopy(value) for key, value in offered.items() if key in asked}
        return function(*copy.deepcopy((p.hsi, p.msi, p.psf, p.srf)), **more)

    return Contender(name, "the user's function", fuse, identify=lambda problem: f"{source} {problem.seed}")


def _asked_for(function: Callable[..., Any]) -> set[str]:
    """List the parameters after the first four that are to be filled. One with a default of its own keeps that."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return set()
    return {
        parameter.name
        for position, parameter in enumerate(parameters)
        if parameter.kind is parameter.KEYWORD_ONLY
        or (position >= 4 and parameter.kind is parameter.POSITIONAL_OR_KEYWORD)
        if parameter.default is parameter.empty or parameter.default is None
    }


def _from_folder(text: str) -> Contender:
    name, _, place = ("", "", text) if Path(text).is_dir() else text.partition("=")
    folder = Path(place).absolute()
    if not (place and folder.is_dir()):
        raise InputError(f"--cubes {text} names no folder. Give NAME=FOLDER, with a cube for each exported pair in it.")
    return Contender(
        name or folder.name,
        f"computed elsewhere, and read from {place}",
        lambda problem: read_cube(find_cube(folder, problem.name), problem.shape),
        identify=lambda problem: _stamp(find_cube(folder, problem.name)),
        folder=folder,
    )


def _stamp(file: str | Path | None) -> str:
    status = Path(file).stat() if file and Path(file).is_file() else None
    return f"{file} {status and (status.st_size, status.st_mtime_ns)}"
