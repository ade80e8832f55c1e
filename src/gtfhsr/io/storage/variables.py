"""The named arrays of a container, whatever its format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gtfhsr.io.storage.stored import image_axes


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size <= 1:
        return as_text(value.item()) if value.size else ""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Variable:
    name: str  # with its groups: "data/reflectance"
    array: Any  # indexed with a tuple of slices
    shape: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    resident_bytes: int = 0

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def is_vector(self) -> bool:
        return sum(length > 1 for length in self.shape) <= 1

    @property
    def is_image(self) -> bool:
        return self.dtype.kind in "biufc" and not self.is_vector and len(image_axes(self.shape)) <= 3

    def values(self) -> np.ndarray:
        return np.asarray(self.array[(slice(None),) * len(self.shape)])

    def texts(self) -> list[str]:
        return [as_text(value) for value in self.values().ravel()]

    def text_attr(self, *keys: str) -> str:
        """The first of these attributes that it has, in any letter case, or ""."""
        attrs = {key.lower(): value for key, value in self.attrs.items()}
        return next((as_text(attrs[key]) for key in keys if key in attrs), "")


def nearest(candidates: list[Variable], image: Variable) -> list[Variable]:
    """Of variables that could describe `image`, those in its own group, if any is."""
    return [variable for variable in candidates if variable.group == image.group] or candidates
