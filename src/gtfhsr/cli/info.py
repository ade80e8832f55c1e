"""Print the versions, CPU, BLAS, threads and cache folder: what a bug report needs."""

import argparse

EXAMPLE = "gtfhsr info"


def configure(parser: argparse.ArgumentParser) -> None:
    """It has no flags."""


def run(arguments: argparse.Namespace) -> None:
    from gtfhsr.runtime.info import describe

    for name, value in describe().items():
        print(f"{name:18}{value}")
