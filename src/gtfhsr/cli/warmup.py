"""Compile and cache every kernel, so that no job has to.

Run it once on each kind of CPU. Run by the owner of a shared install, it serves all of its users.
"""

import argparse
from pathlib import Path

from gtfhsr.cli.arguments import add_flags
from gtfhsr.cli.console import Progress, say
from gtfhsr.errors import InputError

EXAMPLE = "gtfhsr warmup"


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "quiet")


def run(arguments: argparse.Namespace) -> None:
    import compileall

    from gtfhsr.methods.warmup import warm_up
    from gtfhsr.runtime.cache import writable_folder

    if (folder := writable_folder()) is None:
        raise InputError("No cache folder is writable. Set GTFHSR_CACHE_DIR to one that is.")
    # Python would compile every module in every job, where it may not keep them: that takes over a second.
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)
    warm_up(Progress("precisions", arguments.quiet))
    if not arguments.quiet:
        say(f"The kernels are compiled. New ones went to {folder}.")
