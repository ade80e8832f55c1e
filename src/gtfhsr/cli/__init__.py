"""The `gtfhsr` command. Each subcommand is a module with EXAMPLE, `configure` and `run`.

They import the library inside `run`, so that `--help` answers at once.
"""

import argparse
import importlib
import warnings
from collections.abc import Sequence
from typing import NoReturn

from gtfhsr.cli.console import say
from gtfhsr.errors import FusionWarning, InputError, MissingExtraError
from gtfhsr.version import __version__

COMMANDS = ("demo", "fuse", "calibrate", "batch", "simulate", "evaluate", "experiment", "info", "warmup")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gtfhsr",
        description="Fuse a hyperspectral image with a finer multispectral one.",
        epilog="example:\n  gtfhsr fuse enmap.tif sentinel2.tif -o fused.tif",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gtfhsr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input, 1 anything else, 130 interrupted."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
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
            say("gtfhsr: interrupted")
            return 130
