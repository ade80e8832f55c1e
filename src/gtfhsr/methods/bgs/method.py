"""`bgs` and `paper`: the paper's two algorithms, from the hypersharpening estimate and from zero."""

from dataclasses import replace

import numpy as np

from gtfhsr.methods.bgs.fuse import for_tiles, fuse_from_estimate, fuse_from_zero, is_patched
from gtfhsr.methods.bgs.settings import BgsSettings, PaperSettings
from gtfhsr.methods.hypersharpen.linear import hypersharpen
from gtfhsr.methods.protocol import Method, Needs, Problem, Size
from gtfhsr.methods.result import Solution


class Bgs(Method):
    """Blockwise-group-sparse coding of a Tucker core, from the hypersharpening estimate."""

    name = "bgs"
    title = "BGS-GTF-HSR from hypersharpening"
    citation = "Wang, Li, Gui, Du and Fowler, IEEE TPAMI, 2025"
    bibtex = """@article{wang2025generalized,
  author = {Wang, Yinjian and Li, Wei and Gui, Yuanyuan and Du, Qian and Fowler, James E.},
  title = {A Generalized Tensor Formulation for Hyperspectral Image Super-Resolution Under General Spatial Blurring},
  journal = {IEEE Transactions on Pattern Analysis and Machine Intelligence},
  year = {2025},
}"""
    Settings = BgsSettings

    def __init__(self, settings: BgsSettings | None = None) -> None:
        super().__init__(settings)
        self.needs = Needs(as_published=not self.settings.linear_start)

    @property
    def kronecker_rank(self) -> int | None:
        return self.settings.kronecker_rank

    def solve(self, problem: Problem) -> Solution:
        settings = for_tiles(self.settings) if problem.is_tile else self.settings
        calibration, callback = problem.calibration, problem.callback
        if settings.linear_start:
            return fuse_from_estimate(problem.estimate, calibration, settings, callback, problem.is_tile)

        # The paper's method takes the images as they are, noise and all.
        estimate = hypersharpen(problem.hsi, problem.msi, problem.flags, problem.blur)
        if any(np.ptp(image, (0, 1)).any() for image in (problem.hsi, problem.msi)):
            return fuse_from_zero(estimate, problem.msi, calibration, settings, callback)
        # A uniform pair has arbitrary singular vectors, which would leave a ripple.
        return fuse_from_estimate(estimate, calibration, replace(settings, iterations=0), callback)

    def returns_core(self, size: Size) -> bool:
        return not is_patched((size.msi[0], size.msi[1]), self.settings)

    def working_bytes(self, size: Size) -> int:
        bands, msi_bands = size.hsi[2], size.msi[2]
        rank = min(self.settings.spectral_rank, bands)
        coding = 0 if is_patched((size.msi[0], size.msi[1]), self.settings) else 9 * rank + 11 * msi_bands
        return size.bytes_of(max(bands + 2 * rank + 5 * msi_bands + 12, coding), 8 * bands + 200)


class Paper(Bgs):
    """The same as it was published."""

    name = "paper"
    title = "BGS-GTF-HSR"
    Settings = PaperSettings
