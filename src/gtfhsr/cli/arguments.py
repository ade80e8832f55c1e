"""Flags that several commands share. Each follows from the field of `Options` that it sets."""

import argparse
import dataclasses
from typing import Any

from gtfhsr.pipeline import notation
from gtfhsr.pipeline.options import Options, flag_of

_FIELDS = {
    flag_of(field.name, field.metadata["option"]): field
    for field in dataclasses.fields(Options)
    if field.metadata["option"].help
}
_TYPES = {notation.parse_count: int} | dict.fromkeys(
    (notation.parse_number, notation.parse_scale, notation.parse_bounds), float
)


def flags_in(group: str) -> tuple[str, ...]:
    return tuple(flag for flag, field in _FIELDS.items() if field.metadata["option"].group == group)


EVERY_FLAG = tuple(_FIELDS)
SENSORS, READING, SUBSET, RESOURCES = map(flags_in, ("sensors", "reading", "subset", "resources"))


def add_flags(parser: argparse.ArgumentParser, *flags: str) -> None:
    for flag in flags:
        if flag == "quiet":
            parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        else:
            parser.add_argument(f"--{flag}", **_keywords_of(_FIELDS[flag]))


def add_pair(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hsi", metavar="HSI", help="the hyperspectral image; FILE:NAME picks an array in a file")
    parser.add_argument(
        "msi",
        metavar="MSI",
        nargs="+",
        help="the finer image: one file or product, a file for each band, or the tiles of a mosaic",
    )


def options_of(arguments: argparse.Namespace) -> Options:
    values = {field.name: getattr(arguments, field.name, None) for field in _FIELDS.values()}
    return Options(**{name: value for name, value in values.items() if value is not None})  # type: ignore[arg-type]


def _keywords_of(field: dataclasses.Field[Any]) -> dict[str, Any]:
    option = field.metadata["option"]
    keywords = {"dest": field.name, "help": option.help}
    if isinstance(field.default, bool):
        return keywords | {"action": "store_false" if field.default else "store_true"}
    return keywords | {
        "action": "append" if option.parse is notation.parse_settings else "store",
        "choices": option.choices,
        "metavar": option.metavar,
        "nargs": len(option.metavar) if isinstance(option.metavar, tuple) else None,
        "type": str.lower if option.choices else _TYPES.get(option.parse),
    }
