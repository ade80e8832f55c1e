"""The fusion methods, and the steps that they share. A new method needs only the names that are exported here."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gtfhsr.methods.cube import Factored
    from gtfhsr.methods.protocol import Method, Needs, Problem, Size
    from gtfhsr.methods.registry import method_class, method_names
    from gtfhsr.methods.result import Solution

__all__ = ["Factored", "Method", "Needs", "Problem", "Size", "Solution", "method_class", "method_names"]

_HOMES = {"Factored": "cube", "Solution": "result", "method_class": "registry", "method_names": "registry"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gtfhsr.methods' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gtfhsr.methods.{_HOMES.get(name, 'protocol')}"), name)
