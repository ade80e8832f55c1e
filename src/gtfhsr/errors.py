"""What the library raises and warns with."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class MissingExtraError(ImportError):
    """An optional package is not installed. The message gives the install command."""


class FusionWarning(UserWarning):
    """Doubtful input. There is a result, but it deserves a look."""


_listeners: contextvars.ContextVar[tuple[list[str], bool] | None] = contextvars.ContextVar("listeners", default=None)


def warn(message: str) -> None:
    """Issue a FusionWarning that points at the user's own call."""
    heard, silent = _listeners.get() or ([], False)
    if message in heard:
        return
    heard.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gtfhsr."):
        frame, level = frame.f_back, level + 1
    if not silent:
        warnings.warn(message, FusionWarning, stacklevel=level)


@contextlib.contextmanager
def collect_warnings(silent: bool = False) -> Iterator[list[str]]:
    """Collect this thread's warnings, each once, without touching the process's filters."""
    heard, was_silent = _listeners.get() or ([], False)
    token = _listeners.set((heard, silent or was_silent))
    try:
        yield heard
    finally:
        _listeners.reset(token)


@contextlib.contextmanager
def suppress_warnings() -> Iterator[None]:
    """Drop this thread's warnings: they are neither shown nor collected."""
    token = _listeners.set(([], True))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextlib.contextmanager
def prefix_errors(*names: object) -> Iterator[None]:
    """Put the files' names before an InputError from code that sees only arrays."""
    try:
        yield
    except InputError as error:
        if any(str(name) in str(error) for name in names):
            raise
        raise InputError(f"{' and '.join(map(str, names))}: {error}") from error
