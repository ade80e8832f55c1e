"""`guided`: the hypersharpening estimate, with detail that depends on the MSI's values and on the place."""

from dataclasses import dataclass

from gtfhsr.methods.guided.fuse import guided_detail
from gtfhsr.methods.protocol import Method, Needs, Problem, Size, check_setting
from gtfhsr.methods.result import Solution
from gtfhsr.methods.uncertainty import uncertainty_of

_HINGE_PLANES = 32  # on the MSI's grid, whatever the number of bands


@dataclass(frozen=True, kw_only=True)
class GuidedSettings:
    """The settings of `method="guided"`.

    Attributes
    ----------
    components
        How many spectral components it predicts at most. The others keep the linear estimate.
    uncertainty
        Also return each pixel's expected error.
    """

    components: int = 32
    uncertainty: bool = False

    def __post_init__(self) -> None:
        check_setting("components", self.components, 1, whole=True)


class Guided(Method):
    """Gaussian process regression of the HSI's detail on the MSI's."""

    name = "guided"
    title = "Guided hypersharpening"
    Settings = GuidedSettings
    needs = Needs(srf=False)

    def solve(self, problem: Problem) -> Solution:
        estimate, noise = problem.estimate, problem.calibration.hsi_noise
        detail = guided_detail(estimate, self.settings.components)
        uncertainty = uncertainty_of(estimate, detail, noise) if self.settings.uncertainty else None
        return Solution(estimate.cube(detail), uncertainty=uncertainty)

    def working_bytes(self, size: Size) -> int:
        bands = size.hsi[2]
        planes = max(bands + 2 * min(self.settings.components, bands), _HINGE_PLANES)
        return size.bytes_of(planes + 5 * size.msi[2] + 12, 8 * bands + 700)
