"""After LRTA: of all cubes that give both images, the one whose unfoldings have the least weighted nuclear norms.

The model is the paper's, as far as it is known second-hand. The solver and its settings are ours.
"""

from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TGRS, Article
from gtfhsr.methods.rivals.common.interpolation import bicubic
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, RivalSettings, count, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.methods.rivals.common.solvers import CoarseGram, unfold
from gtfhsr.ops.operators import mode_product

_RIDGE = 1e-9  # keeps G Gᵀ invertible under a blur that removes some coarse frequencies


@dataclass(frozen=True, kw_only=True)
class LrtaSettings(RivalSettings):
    """The settings of `method="lrta"`.

    Attributes
    ----------
    spectral_weight
        ω₃. An unfolding's weight is ω times the root of its size, and ω is 1 for the rows and the columns.
    threshold
        1 / μ, as a share of the first cube's norm. It sets the pace of ADMM, and not its solution.
    iterations
        The rounds of ADMM.
    """

    spectral_weight: float = setting(100.0)
    threshold: float = setting(0.03, POSITIVE)
    iterations: int = count(40, least=0)


class Lrta(Rival):
    name, title, Settings, most_side = "lrta", "LRTA", LrtaSettings, 2048
    held_to_code = False
    article = Article(
        "Liu, Na and Li, Lu and Li, Wei and Tao, Ran and Fowler, James E. and Chanussot, Jocelyn",
        "Hyperspectral restoration and fusion with multispectral imagery via low-rank tensor-approximation",
        TGRS, 2021, 59, 9, "7817--7830",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        constraints = _Constraints(pair)
        cube = constraints.project(bicubic(pair.hsi, pair.blur))
        weights = np.sqrt(cube.shape) * (1, 1, self.settings.spectral_weight)
        thresholds = weights / weights.sum() * self.settings.threshold * np.linalg.norm(cube)

        # ADMM with one copy M of the cube for each unfolding. `pulls` are the cube plus each scaled dual U.
        pulls = [cube.copy() for _ in range(3)]
        for done in range(1, self.settings.iterations + 1):
            pulls = [_below_threshold(pull, mode, thresholds[mode]) for mode, pull in enumerate(pulls)]  # cube + U − M
            previous, cube = cube, constraints.project(cube - (pulls[0] + pulls[1] + pulls[2]) / 3)
            extrapolated = 2 * cube - previous
            for pull in pulls:
                pull += extrapolated
            pair.progress(done, self.settings.iterations)
        return Factored(cube)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 11 * bands


class _Constraints:
    """The cubes that give both images. Where the two disagree, the MSI holds."""

    def __init__(self, pair: Observations) -> None:
        self._pair, self._gram, self._inverse = pair, CoarseGram(pair.blur), np.linalg.pinv(pair.srf, 1e-6)

    def project(self, cube: np.ndarray) -> np.ndarray:
        """Move the cube, in place, by R⁺ (Z − R X) + (I − R⁺ R) (Y − X G) (Gᵀ G)⁻¹ Gᵀ."""
        pair = self._pair
        unseen = pair.hsi - pair.blur.forward(cube)
        unseen -= unseen @ pair.srf.T @ self._inverse.T
        cube += (pair.msi - cube @ pair.srf.T) @ self._inverse.T
        cube += pair.blur.adjoint(self._gram.solve(unseen, _RIDGE))
        return cube


def _below_threshold(cube: np.ndarray, mode: int, threshold: float) -> np.ndarray:
    """Return what singular-value thresholding takes away: the unfolding with its singular values clipped."""
    lines = unfold(cube, mode)
    powers, vectors = np.linalg.eigh(lines @ lines.T)
    factors = threshold / np.sqrt(np.maximum(powers, max(threshold**2, np.finfo(float).tiny)))
    return mode_product(cube, (vectors * factors) @ vectors.T, mode)
