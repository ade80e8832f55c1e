"""Messages and progress, on standard error."""

import sys
import time

_BAR_WIDTH = 30


def say(*parts: str) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    # File and band names must not steer the terminal.
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in " ".join(parts))
    print(clear + text, file=sys.stderr, flush=True)


class Progress:
    """A bar on a terminal, a plain line for each tenth in a log, or nothing. Call it with (done, total)."""

    def __init__(self, unit: str, quiet: bool) -> None:
        self._unit, self._quiet = unit, quiet
        self._started, self._tenths = time.monotonic(), -1

    def __call__(self, done: int, total: int) -> None:
        if self._quiet or not total:
            return
        status = f"{done}/{total} {self._unit}, {time.monotonic() - self._started:.0f} s"
        if sys.stderr.isatty():
            bar = ("#" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH, ".")
            print(f"\r[{bar}] {status}\x1b[K", end="\n" if done == total else "", file=sys.stderr, flush=True)
        elif 10 * done // total > self._tenths:
            self._tenths = 10 * done // total
            say(status)
