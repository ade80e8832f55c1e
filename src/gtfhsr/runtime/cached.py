"""A cached property that does not make threads wait for each other.

Before Python 3.12, that of `functools` has one lock for all instances of a class. Tiles would then be fused in turn.
"""

# ruff: noqa: TID251

import functools
from typing import TYPE_CHECKING, Any


class _CachedProperty(functools.cached_property[Any]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:
    cached_property = _CachedProperty
