"""The pair as the published methods expect it, and the settings that they all have."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.degradation import Degradation


@dataclass(frozen=True, eq=False)
class Observations:
    """Two float64 images without gaps, in one unit, in which the cube's maximum is about 1."""

    hsi: np.ndarray  # (HSI rows, HSI cols, bands), blur.forward(cube)
    msi: np.ndarray  # (rows, cols, MSI bands), cube @ srf.T
    blur: Degradation
    srf: np.ndarray  # (MSI bands, bands)
    noise: tuple[float, float] = (0.0, 0.0)  # standard deviations in the HSI and the MSI
    progress: Callable[[int, int], None] = lambda done, total: None


def pixels(image: np.ndarray) -> np.ndarray:
    """View (rows, cols, bands) as (pixels, bands)."""
    return image.reshape(-1, image.shape[-1])


def regress(predictors: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each band of one image to the bands of another and a constant. Return the slopes and the constants."""
    x, y = pixels(predictors), pixels(targets)
    slopes = np.linalg.lstsq(x - x.mean(0), y - y.mean(0), rcond=1e-10)[0]
    return slopes, y.mean(0) - x.mean(0) @ slopes


def quotient(numerator: Any, denominator: Any) -> np.ndarray:
    """Divide, with 0 where the denominator is 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def setting(default: Any, least: float = 0, whole: bool = False) -> Any:
    """Declare a numeric setting. If its default is None, so may its value be."""
    return dataclasses.field(default=default, metadata={"least": least, "whole": whole})


def count(default: int | None, least: int = 1) -> Any:
    """Declare a setting that is a whole number."""
    return setting(default, least, whole=True)


POSITIVE = 1e-15  # the least value of a setting that is divided by


@dataclass(frozen=True, kw_only=True)
class RivalSettings:
    """What the settings of all rivals have.

    Attributes
    ----------
    peak
        The cube's maximum, in the HSI's unit. The published weights are for data that were divided by it.
        None estimates it from the pair.
    """

    peak: float | None = setting(None, POSITIVE)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.metadata or (value is None and field.default is None):
                continue
            least, whole = field.metadata["least"], field.metadata["whole"]
            if (
                not isinstance(value, numbers.Integral if whole else numbers.Real)
                or not least <= float(value) < math.inf
            ):
                kind = "a whole number" if whole else "a number"
                span = "above 0" if least == POSITIVE else f"of at least {least:g}"
                raise InputError(f"The setting {field.name} is {value!r}. Give {kind} {span}.")


@dataclass(frozen=True, kw_only=True)
class SeededSettings(RivalSettings):
    """What the settings of the rivals with a random start have besides.

    Attributes
    ----------
    seed
        The same seed gives the same cube.
    """

    seed: int = count(0, least=0)
