"""The `gtfhsr` command. Each subcommand is a module with EXAMPLE, `configure` and `run`.

They import the library inside `run`, so that `--help` answers at once.
"""

import argparse
import contextlib
import importlib
import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from gtfhsr.cli.console import say
from gtfhsr.errors import FusionWarning, InputError, MissingExtraError
from gtfhsr.runtime.process import own_process
from gtfhsr.version import __version__

COMMANDS = (
    "demo",
    "inspect",
    "fuse",
    "calibrate",
    "batch",
    "convert",
    "simulate",
    "evaluate",
    "experiment",
    "bench",
    "info",
    "warmup",
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # else -3.4e38 would be taken for a flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _parser(names: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gtfhsr",
        description="Fuse a hyperspectral image with a finer multispectral one.",
        epilog="example:\n  gtfhsr fuse enmap.tif sentinel2.tif -o fused.tif",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gtfhsr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in names:
        module = importlib.import_module(f"gtfhsr.cli.{name}")
        description = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=description.partition("\n")[0],
            description=description,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    if not issubclass(category, DeprecationWarning | PendingDeprecationWarning | FutureWarning):  # not for users
        say(f"gtfhsr: warning: {message}")


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"gtfhsr: {record.getMessage()}")


@contextlib.contextmanager
def _showing_notices() -> Iterator[None]:
    logger, handler = logging.getLogger("gtfhsr"), _Notices()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextlib.contextmanager
def _stopping_as_on_ctrl_c() -> Iterator[list[signal.Signals]]:
    """SLURM sends SIGTERM at the time limit, and a closed terminal sends SIGHUP. Yields the signals that came."""
    received: list[signal.Signals] = []

    def interrupt(number: int, _: object) -> None:
        received.append(signal.Signals(number))
        if len(received) == 1:  # a repeat must not cut the tidying up short
            raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
                if signal.getsignal(number) == signal.SIG_DFL:  # under nohup, SIGHUP stays ignored
                    stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield received


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input, 1 anything else; 130 after Ctrl-C, and 143 after SIGTERM."""
    arguments = sys.argv[1:] if arguments is None else arguments
    named = [name for name in arguments[:1] if name in COMMANDS]  # then the others need not be loaded
    options = _parser(named or COMMANDS).parse_args(arguments)
    with warnings.catch_warnings(), _showing_notices(), _stopping_as_on_ctrl_c() as signals:
        warnings.simplefilter("default", FusionWarning)
        warnings.showwarning = _show_warning
        try:
            return options.run(options) or 0
        except (InputError, MissingExtraError) as error:
            say(f"gtfhsr: error: {error}")
            return 2
        except (OSError, MemoryError) as error:
            say(f"gtfhsr: error: {error or 'Out of memory.'}", *getattr(error, "__notes__", ()))
            return 1
        except KeyboardInterrupt:
            say(f"gtfhsr: interrupted by {signals[0].name}" if signals else "gtfhsr: interrupted")
            return 128 + (signals[0] if signals else signal.SIGINT)


def program() -> int:
    """`main`, in a process of its own."""
    with own_process():
        return main()
