"""Open handles and loaded arrays, kept out of pickles and out of forked children."""

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class PerProcess(Generic[T]):
    """Calls `make` once in each process, when the value is first needed."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._locks: dict[int, threading.Lock] = {}
        self._values: dict[int, T] = {}

    def get(self) -> T:
        pid = os.getpid()
        with self._locks.setdefault(pid, threading.Lock()):
            if pid not in self._values:
                self._values[pid] = self._make()
            return self._values[pid]

    def __reduce__(self) -> tuple[Any, ...]:
        return PerProcess, (self._make,)


class LazyArray(PerProcess[Any]):
    """Indexes the array that `make` opens or loads."""

    def __getitem__(self, index: Any) -> Any:
        return self.get()[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyArray, (self._make,)
