"""Calls as they travel to Dask's workers.

An argument that all calls have in common, such as a scene, is unpacked once on each worker and kept there. Else every
tile would open the scene's files, and unpack its archives, again.
"""

import pickle
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from gtfhsr.runtime.extras import require

Key = TypeVar("Key")

_JOBS_KEPT = 4  # by one worker; a client that is killed never tells it to forget

_kept: dict[str, dict[int, Any]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Call:
    """An object, so that Dask does not search the arguments for tasks of its own."""

    job: str
    function: Callable[..., Any]
    own: dict[int, Any]  # arguments, by position
    common: bytes  # the others, pickled

    def __call__(self) -> Any:
        with _lock:
            if self.job not in _kept:
                _kept[self.job] = pickle.loads(self.common)
            arguments = _kept[self.job] | self.own
            if len(_kept) > _JOBS_KEPT:
                del _kept[next(iter(_kept))]
        return self.function(*(arguments[position] for position in range(len(arguments))))


def calls_of(job: str, function: Callable[..., Any], arguments: Mapping[Key, tuple[Any, ...]]) -> dict[Key, Call]:
    """`job` is a name that no other set of calls has."""
    columns = enumerate(zip(*arguments.values()))
    common = {position: column[0] for position, column in columns if all(value is column[0] for value in column)}
    packed = require("cloudpickle", "cluster").dumps(common)
    return {
        key: Call(job, function, {n: value for n, value in enumerate(given) if n not in common}, packed)
        for key, given in arguments.items()
    }


def forget(job: str) -> None:
    """Run on a worker, to close the job's files there."""
    _kept.pop(job, None)
