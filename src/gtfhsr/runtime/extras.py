"""Optional packages, imported when first needed."""

import importlib
from typing import Any

from gtfhsr.errors import MissingExtraError


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'In your clone of gtfhsr, run: pip install ".[{extra}]"'
        ) from error
