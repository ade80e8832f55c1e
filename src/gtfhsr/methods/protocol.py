"""What a fusion method is: a subclass of `Method`, whose `solve` turns a `Problem` into a `Solution`."""

import abc
import contextlib
import contextvars
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.errors import InputError
from gtfhsr.methods.hypersharpen.linear import Hypersharpening, hypersharpen
from gtfhsr.methods.result import Callback, Solution
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.tucker import mode3_product
from gtfhsr.runtime.cached import cached_property

Progress = Callable[[int, int], None]

_watcher: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("watcher", default=None)


class Needs(NamedTuple):
    """What a method asks of the pipeline.

    Attributes
    ----------
    psf, srf
        It uses the blur, and the spectral responses. What the user does not give is estimated.
    convolution
        Its blur must be a `Degradation`. Swaths and a matrix D are refused, and no corrections are looked for.
    separable
        It gets the nearest separable PSF of unit sum.
    whole_image
        It is never given a tile.
    as_published
        No corrections are looked for, and the cube's negative values stay.
    """

    psf: bool = True
    srf: bool = True
    convolution: bool = False
    separable: bool = False
    whole_image: bool = False
    as_published: bool = False


class Size(NamedTuple):
    """The shapes (rows, cols, bands) of a problem's two images, and the bytes of one value."""

    hsi: tuple[int, ...]
    msi: tuple[int, ...]
    itemsize: int = 4

    def bytes_of(self, fine_planes: int, coarse_planes: int = 0) -> int:
        """Return the memory of so many bands on the MSI's grid and on the HSI's."""
        return self.itemsize * (math.prod(self.msi[:2]) * fine_planes + math.prod(self.hsi[:2]) * coarse_planes)


@dataclass(frozen=True, eq=False)
class Problem:
    """A screened and calibrated pair, or a tile of one: hsi = blur(cube) and msi = gain · (srf · cube) + dark.

    The images are finite and of one type, float32 or float64. They may be the user's arrays: never write to them.

    Attributes
    ----------
    hsi
        (HSI rows, HSI cols, the bands of one detector). A gap holds its nearest spectrum.
    msi
        (MSI rows, MSI cols, MSI bands). A hole holds what the HSI says of it.
    blur
        It has `forward` and `adjoint`. Take the offset and the border rule from here, not from the calibration.
    calibration
        The responses, gains and noise.
    """

    hsi: np.ndarray
    msi: np.ndarray
    blur: Blur
    calibration: Calibration
    flags: Flags  # where the gaps and holes are
    callback: Callback | None = None  # for each iteration of Algorithm 2
    is_tile: bool = False  # then nobody sees the solution's core and factors

    @property
    def srf(self) -> np.ndarray:
        """The responses (MSI bands, bands)."""
        return self.calibration.srf

    @cached_property
    def scaled_msi(self) -> np.ndarray:
        """The MSI without its gains and dark offsets, which is srf · cube. A band without a gain is zero."""
        gain = self.calibration.gain
        scale = (gain != 0) / np.where(gain == 0, 1, gain)
        return mode3_product(self.msi, np.diag(scale), -self.calibration.dark * scale)

    @cached_property
    def estimate(self) -> Hypersharpening:
        """The hypersharpening estimate."""
        return hypersharpen(self.hsi, self.msi, self.flags, self.blur, self.calibration)

    def progress(self, done: int, total: int) -> None:
        """Tell the user how many of a slow method's steps are done."""
        if (watcher := _watcher.get()) is not None and not self.is_tile:
            watcher(done, total)


class Method(abc.ABC):
    """A fusion method at some `settings`.

    Attributes
    ----------
    name
        As users write it, in lower case.
    title, citation, bibtex
        Its published name and its source, for tables.
    Settings
        A frozen dataclass of its own, with a default for each field.
    needs
        What it asks of the pipeline.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    citation: ClassVar[str] = ""
    bibtex: ClassVar[str] = ""
    Settings: ClassVar[type]
    needs: Needs = Needs()

    def __init__(self, settings: Any = None) -> None:
        self.settings = self.Settings() if settings is None else settings

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Fuse the pair into a cube of (MSI rows, MSI cols, bands)."""

    def working_bytes(self, size: Size) -> int:
        """Estimate from above the memory that `solve` needs, the cube included."""
        return size.bytes_of(4 * size.hsi[2] + 4 * size.msi[2], 8 * size.hsi[2])

    def check(self, size: Size) -> None:  # noqa: B027
        """Raise if the method cannot run: on images of this size, or for want of a package. No pixel is read yet."""

    def returns_core(self, size: Size) -> bool:
        """Tell whether `fuse` should not tile arrays of this size, since the solution has a core and factors."""
        return self.needs.as_published

    @property
    def kronecker_rank(self) -> int | None:
        """How many Kronecker terms of the blur the method gets. None is all."""
        return 1 if self.needs.separable else None

    @property
    def takes_corrections(self) -> bool:
        """Whether to look for a displacement, detectors, coarse bands, other light and a tone curve."""
        return not (self.needs.as_published or self.needs.convolution)


@contextlib.contextmanager
def watch_progress(watcher: Progress | None) -> Iterator[None]:
    """Pass what methods report in this context, as (steps done, all steps), to `watcher`."""
    token = _watcher.set(watcher or _watcher.get())
    try:
        yield
    finally:
        _watcher.reset(token)


def check_setting(name: str, value: Any, least: float, most: float = math.inf, whole: bool = False) -> None:
    """Refuse a setting that is no number from `least` to below `most`."""
    if not isinstance(value, numbers.Integral if whole else numbers.Real) or not least <= float(value) < most:
        span = f"of at least {least:g}" + (f" and below {most:g}" if most < math.inf else "")
        raise InputError(f"The setting {name} is {value!r}. Give a {'whole ' if whole else ''}number {span}.")
