"""Fields of a result that cost time, and that few users read."""

import functools
import operator
from collections.abc import Callable
from typing import Any


class Deferred:
    """A value that is computed when it is first needed. It can be pickled if the function and its arguments can."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    @functools.cached_property
    def value(self) -> Any:
        function, arguments = self._call
        value = function(*map(_resolved, arguments))
        self._call = function, ()  # frees them
        return value

    def __mul__(self, factor: float) -> "Deferred":
        return Deferred(operator.mul, self, factor)


class WithDeferredFields:
    """A base for a dataclass whose fields may be given as `Deferred`. Reading one gives its value."""

    def __getattribute__(self, name: str) -> Any:
        return _resolved(super().__getattribute__(name))


def _resolved(value: Any) -> Any:
    return value.value if isinstance(value, Deferred) else value
