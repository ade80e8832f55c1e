"""`hypersharpen`: the linear estimate, from which `bgs` and `guided` start."""

from dataclasses import dataclass

from gtfhsr.methods.hypersharpen.varying import varying_detail
from gtfhsr.methods.protocol import Method, Needs, Problem, Size, check_setting
from gtfhsr.methods.result import Solution
from gtfhsr.methods.uncertainty import uncertainty_of


@dataclass(frozen=True, kw_only=True)
class HypersharpenSettings:
    """The settings of `method="hypersharpen"`.

    Attributes
    ----------
    components
        In how many spectral components the injection gains vary with the ground.
    uncertainty
        Also return each pixel's expected error.
    """

    components: int = 12
    uncertainty: bool = False

    def __post_init__(self) -> None:
        check_setting("components", self.components, 1, whole=True)


class Hypersharpen(Method):
    """Regression of the HSI's detail on the degraded MSI's, applied at the MSI's resolution."""

    name = "hypersharpen"
    title = "Hypersharpening"
    citation = "after Selva, Aiazzi, Butera, Chiarantini and Baronti, IEEE JSTARS, 2015"
    bibtex = """@article{selva2015hypersharpening,
  author = {Selva, Massimo and Aiazzi, Bruno and Butera, Francesco and Chiarantini, Leandro and Baronti, Stefano},
  title = {Hyper-Sharpening: A First Approach on {SIM-GA} Data},
  journal = {IEEE Journal of Selected Topics in Applied Earth Observations and Remote Sensing},
  year = {2015},
}"""
    Settings = HypersharpenSettings
    needs = Needs(srf=False)

    def solve(self, problem: Problem) -> Solution:
        estimate, noise = problem.estimate, problem.calibration.hsi_noise
        detail = varying_detail(estimate, self.settings.components)
        uncertainty = uncertainty_of(estimate, detail, noise) if self.settings.uncertainty else None
        return Solution(estimate.cube(detail), uncertainty=uncertainty)

    def working_bytes(self, size: Size) -> int:
        bands = size.hsi[2]
        return size.bytes_of(bands + 2 * min(self.settings.components, bands) + 5 * size.msi[2] + 12, 8 * bands + 200)
