"""The methods by name: ours, the rivals, and those of other packages. Each is imported when it is first used.

Another package names its subclass of `Method` in the entry point group "gtfhsr.methods".
"""

import contextlib
import functools
import pkgutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from gtfhsr.errors import InputError
from gtfhsr.methods.rivals import RIVALS

if TYPE_CHECKING:
    from gtfhsr.methods.protocol import Method

DEFAULT = "bgs"
ENTRY_POINTS = "gtfhsr.methods"
OURS = {
    "bgs": "gtfhsr.methods.bgs.method:Bgs",
    "paper": "gtfhsr.methods.bgs.method:Paper",
    "guided": "gtfhsr.methods.guided.method:Guided",
    "hypersharpen": "gtfhsr.methods.hypersharpen.method:Hypersharpen",
}
_BUILT_IN = OURS | RIVALS


def method_names() -> tuple[str, ...]:
    """List every method, without importing any."""
    return (*_BUILT_IN, *_plug_ins())


class MethodChoices:
    """`method_names` for a flag. Searching every installed package takes time, so it waits until it is needed."""

    def __contains__(self, name: object) -> bool:
        return name in _BUILT_IN or name in method_names()

    def __iter__(self) -> Iterator[str]:
        return iter(method_names())


def method_class(name: str) -> "type[Method]":
    """Import the method of this name."""
    from gtfhsr.methods.protocol import Method

    if isinstance(name, str) and name in _BUILT_IN:
        return pkgutil.resolve_name(_BUILT_IN[name])
    if name not in method_names():
        raise InputError(f"Unknown method {name!r}. Choose from {', '.join(method_names())}.")
    target, remedy = _plug_ins()[name], "Repair or update the package that provides it."
    try:
        found = pkgutil.resolve_name(target)
    except Exception as error:
        raise InputError(f"The method {name} ({target}) cannot be imported: {error}. {remedy}") from error
    if not (isinstance(found, type) and issubclass(found, Method) and getattr(found, "name", None) == name):
        raise InputError(f"{target} is no subclass of gtfhsr.methods.Method with the name {name!r}. {remedy}")
    return found


def find_method(name: str | None = None, settings: Any = None) -> "Method":
    """Return the method that a name, its settings or both ask for."""
    asked = method_class(DEFAULT if name is None else name)
    if settings is None or type(settings) is asked.Settings:
        return asked(settings)
    owner = _owner_of(settings)
    if owner is None or (name is not None and owner is not asked):
        raise InputError(
            f"The settings are a {type(settings).__name__}, which does not fit the method. "
            f"Give a {asked.Settings.__name__}."
        )
    return owner(settings)


def _owner_of(settings: Any) -> "type[Method] | None":
    """Settings exist only once their method's module has been imported, so no other need be."""
    owners: dict[type, type[Method]] = {}
    for name, target in (OURS | RIVALS | _plug_ins()).items():
        if name in OURS or target.partition(":")[0] in sys.modules:
            with contextlib.suppress(InputError):  # a faulty plug-in harms no other method
                owners.setdefault(method_class(name).Settings, method_class(name))
    return next((owners[kind] for kind in type(settings).__mro__ if kind in owners), None)


@functools.cache
def _plug_ins() -> dict[str, str]:
    """Other packages cannot take the name of a built-in method."""
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=ENTRY_POINTS) if point.name not in _BUILT_IN}
