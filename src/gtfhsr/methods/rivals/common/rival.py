"""What the rivals have in common: their paper, and the way from a problem to the pair that they expect."""

import abc
import math
from typing import ClassVar

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Method, Needs, Problem, Size
from gtfhsr.methods.result import Solution
from gtfhsr.methods.rivals.common.article import Article
from gtfhsr.methods.rivals.common.observations import Observations, quotient, regress
from gtfhsr.ops.degradation import Degradation

ANY_BLUR = Needs(convolution=True, whole_image=True, as_published=True)
SEPARABLE_BLUR = ANY_BLUR._replace(separable=True)
NO_RESPONSES = ANY_BLUR._replace(srf=False)  # these methods are also free of any scale

_LEAST_OF_RANGE, _NOISE_ABOVE_RANGE = 0.5, 1.05  # the shares of a range between which a cube's maximum fills it


class Rival(Method):
    """A published method. It works in float64 on the whole pair, divided by the cube's maximum."""

    article: ClassVar[Article]
    needs = ANY_BLUR
    held_to_code: ClassVar[bool] = True  # whether its scores were compared with those of its authors' program
    most_side: ClassVar[float] = math.inf  # MSI pixels, for a method whose time grows faster than the area

    def __init_subclass__(cls) -> None:
        cls.citation, cls.bibtex = str(cls.article), cls.article.bibtex

    @abc.abstractmethod
    def fuse(self, pair: Observations) -> Factored:
        """Return the cube, in the pair's unit."""

    def solve(self, problem: Problem) -> Solution:
        blur, calibration = problem.blur, problem.calibration
        assert isinstance(blur, Degradation)
        hsi = problem.hsi.astype(float)
        if not np.ptp(hsi, (0, 1)).any():  # no method is defined for an HSI of one spectrum
            return Solution(Factored(np.ones((*blur.shape, 1)), hsi[0, :1]))

        msi, srf = (problem.scaled_msi if self.needs.srf else problem.msi).astype(float), problem.srf.astype(float)
        peak = self.settings.peak or (estimate_peak(hsi, msi, srf, blur) if self.needs.srf else 1.0)
        gains = np.where(calibration.gain == 0, np.inf, calibration.gain)
        hsi_noise, msi_noise = (
            float(np.sqrt(np.mean(np.square(noise / peak))))
            for noise in (calibration.hsi_noise, calibration.msi_noise / gains)
        )
        pair = Observations(hsi / peak, msi / peak, blur, srf, (hsi_noise, msi_noise), problem.progress)

        cube = self.fuse(pair)
        return Solution(Factored(cube.scores * peak, cube.basis))

    def check(self, size: Size) -> None:
        if max(size.msi[:2]) > self.most_side:
            raise InputError(
                f"The MSI has {size.msi[0]} × {size.msi[1]} pixels. {self.title} takes at most {self.most_side} a "
                "side, since its time grows faster than the area. Crop the pair, or choose another method."
            )

    def working_bytes(self, size: Size) -> int:
        planes = self.count_planes(size.hsi[2], size.msi[2]) + 3 * size.msi[2]
        return size._replace(itemsize=8).bytes_of(planes + size.hsi[2], 8 * size.hsi[2])

    def count_planes(self, bands: int, msi_bands: int) -> int:
        """Count the float64 images of the MSI's size that `fuse` holds at most."""
        return 2 * bands


def estimate_peak(hsi: np.ndarray, msi: np.ndarray, srf: np.ndarray, blur: Degradation) -> float:
    """Estimate the cube's maximum, which the blur hides from the HSI, by a regression on the MSI.

    Data that fill much of a range such as 0 to 1 or 0 to 10000 keep that range, as in the authors' hands.
    """
    seen = max(abs(hsi).max(), quotient(abs(msi).max((0, 1)), abs(srf).sum(1)).max())
    slopes, constants = regress(blur.forward(msi), hsi)
    estimate = max(seen, *((row @ slopes + constants).max() for row in msi))
    full_range = 10 ** np.ceil(np.log10(seen / _NOISE_ABOVE_RANGE))
    return float(full_range if estimate > _LEAST_OF_RANGE * full_range else estimate)
