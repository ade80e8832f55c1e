"""Fields of a result that cost time, and that few users read."""

import operator
from collections.abc import Callable
from typing import Any


class Deferred:
    """A value that is computed when it is first needed. It can be pickled if the function and its arguments can."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._state: tuple[Callable[..., Any] | None, Any] = function, arguments

    @property
    def value(self) -> Any:
        function, content = self._state
        if function is not None:
            content = function(*map(_resolved, content))
            self._state = None, content  # in one step, for other threads. It frees the arguments
        return content

    def __mul__(self, factor: float) -> "Deferred":
        return Deferred(operator.mul, self, factor)


class WithDeferredFields:
    """A base for a dataclass whose fields may be given as `Deferred`. Reading one gives its value."""

    def __getattribute__(self, name: str) -> Any:
        return _resolved(super().__getattribute__(name))


def _resolved(value: Any) -> Any:
    return value.value if isinstance(value, Deferred) else value
