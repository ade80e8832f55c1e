"""The short forms in which users write the values of options."""

import ast
import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from gtfhsr.errors import InputError


class Wanted(Exception):
    """A value is of the wrong kind. The text says what to give instead."""


def parse_switch(value: Any) -> bool:
    if value not in (True, False):
        raise Wanted("True or False")
    return bool(value)


def parse_count(value: Any) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise Wanted("a whole number of at least 1")
    return int(value)


def parse_number(value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise Wanted("a number")
    return float(value)


def parse_scale(value: Any) -> float:
    if not 0 < parse_number(value) < math.inf:
        raise Wanted("a positive one, such as 0.0001")
    return float(value)


def parse_file(value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        raise Wanted("the name of a file")
    return value


def parse_bands(value: Any) -> Any:
    if not isinstance(value, str | numbers.Integral | Iterable):
        raise Wanted("numbers, wavelengths or names, as in '1-40,60'")
    return value


def parse_settings(value: Any) -> dict[str, Any]:
    """Read "iterations=20 block=4,4,12", a list of such texts, or a dictionary."""
    if isinstance(value, Mapping):
        return dict(value)
    texts = value if isinstance(value, list | tuple) else [value]
    words = [word for text in texts for word in re.split(r"[;,\s]+(?=[\w-]+\s*=)", str(text).strip())]
    if not all("=" in word for word in words):
        raise Wanted("NAME=VALUE, as in iterations=20")
    pairs = (word.split("=", 1) for word in words)
    return {name.strip().lower().replace("-", "_"): _literal(text.strip()) for name, text in pairs}


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def parse_bytes(amount: int | str) -> int:
    """ "2GB" is 2·10⁹ and "2GiB" is 2·2³⁰. A bare G, as SLURM writes it, is the latter."""
    if not isinstance(amount, str):
        return int(amount)
    match = re.fullmatch(r"\s*(\d+(?:\.\d*)?(?:e\d\d?)?)\s*(?:([kmgt])(i?b?)|b?)\s*", amount.lower())
    if not match:
        raise InputError(f"{amount!r} is no amount of memory. Write it as 2GB or 500MB.")
    return int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** " kmgt".index(match[2] or " "))


def parse_offset(offset: Any) -> tuple[float, float]:
    from gtfhsr.ops.checks import per_axis

    return per_axis(re.split(r"[,;\s]+", offset.strip()) if isinstance(offset, str) else offset, "offset")


def parse_bounds(bounds: Any) -> tuple[float, float, float, float]:
    try:
        left, bottom, right, top = map(
            float, re.split(r"[,;\s]+", bounds.strip()) if isinstance(bounds, str) else bounds
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds are {bounds!r}. Give four numbers: left, bottom, right and top.") from None
    if not (-math.inf < left < right < math.inf and -math.inf < bottom < top < math.inf):
        raise InputError(
            f"The bounds {left:.10g} {bottom:.10g} {right:.10g} {top:.10g} enclose nothing. "
            "Give LEFT BOTTOM RIGHT TOP, with LEFT less than RIGHT and BOTTOM less than TOP."
        )
    return left, bottom, right, top
