"""FUSE: the least-squares cube in a spectral subspace, with a Gaussian prior, from one Sylvester equation."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TIP, Article
from gtfhsr.methods.rivals.common.interpolation import coarse_coordinates
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, RivalSettings, count, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.methods.rivals.common.solvers import SubspaceSylvester
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.components import leading_axes

_LEAST_POWER = 1e-15  # of the first component's. A component without any would have an infinite prior weight


@dataclass(frozen=True, kw_only=True)
class FuseSettings(RivalSettings):
    """The settings of `method="fuse"`.

    Attributes
    ----------
    components
        The size of the spectral subspace.
    noise_variance
        The prior's weight. At the default both images are fitted almost exactly, noise included.
    """

    components: int = count(15)
    noise_variance: float = setting(1e-11, POSITIVE)


class Fuse(Rival):
    name, title, Settings = "fuse", "FUSE", FuseSettings
    article = Article(
        "Wei, Qi and Dobigeon, Nicolas and Tourneret, Jean-Yves",
        "Fast fusion of multi-band images based on solving a Sylvester equation",
        TIP, 2015, 24, 11, "4109--4121",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        powers, basis = leading_axes(pair.hsi, self.settings.components)
        precision = self.settings.noise_variance / np.maximum(powers, _LEAST_POWER * powers[0])
        coarse, response = pair.hsi @ basis, pair.srf @ basis
        prior = _spline(coarse, pair.blur)

        # Solving for the step from the prior's mean keeps the tiny weights from drowning in rounding errors.
        spectral = response.T @ response + np.diag(precision)
        solver = SubspaceSylvester(pair.blur, spectral, coarse - pair.blur.forward(prior))
        return Factored(prior + solver.solve((pair.msi - prior @ response.T) @ response), basis.T)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 7 * self.settings.components


def _spline(coarse: np.ndarray, blur: Degradation) -> np.ndarray:
    """Enlarge by cubic splines, after one pixel of mirrored padding."""
    image = np.pad(coarse, ((1, 1), (1, 1), (0, 0)), "symmetric")
    for axis, size in enumerate(blur.coarse_shape):
        image = CubicSpline(np.arange(-1, size + 1), image, axis)(coarse_coordinates(blur, axis).clip(-1, size))
    return np.ascontiguousarray(image)
