"""Messages and progress, on standard error."""

import sys
import time

_BAR_WIDTH = 30
_LEAST_FOR_A_PACE = 2  # steps since the first, as those that run side by side end together


def printable(text: str) -> str:
    """File and band names must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def say(*parts: str) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(clear + printable(" ".join(parts)), file=sys.stderr, flush=True)


class Progress:
    """A bar on a terminal, a plain line for each tenth in a log, or nothing. Call it with (done, total)."""

    def __init__(self, unit: str, quiet: bool) -> None:
        self._unit, self._quiet = unit, quiet
        self._started, self._tenths = time.monotonic(), -1
        self._first: tuple[int, float] | None = None

    def __call__(self, done: int, total: int) -> None:
        if self._quiet or not total:
            return
        now = time.monotonic()
        status = f"{done}/{total} {self._unit}, {_duration(now - self._started)}"
        # The pace counts from the first report: the calibration, and what an earlier run did, lie before that.
        first, since = self._first = self._first or (done, now)
        if first + _LEAST_FOR_A_PACE <= done < total:
            status += f", about {_duration((now - since) / (done - first) * (total - done))} left"
        if sys.stderr.isatty():
            bar = ("#" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH, ".")
            print(f"\r[{bar}] {status}\x1b[K", end="\n" if done == total else "", file=sys.stderr, flush=True)
        elif 10 * done // total > self._tenths:
            self._tenths = 10 * done // total
            say(status)


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    return f"{seconds:.0f} s" if seconds < 100 else f"{minutes} min" if minutes < 100 else f"{minutes / 60:.1f} h"
