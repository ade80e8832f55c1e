"""SFIM: smoothing filter-based intensity modulation, with the synthetic bands of hypersharpening as its pan bands."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import Article
from gtfhsr.methods.rivals.common.interpolation import windowed_sinc
from gtfhsr.methods.rivals.common.observations import Observations, RivalSettings, quotient, setting
from gtfhsr.methods.rivals.common.rival import NO_RESPONSES, Rival
from gtfhsr.methods.rivals.glp_hs import synthetic_bands


@dataclass(frozen=True, kw_only=True)
class SfimSettings(RivalSettings):
    """The settings of `method="sfim"`.

    Attributes
    ----------
    darkest
        The least divisor, as a share of the band's mean. The published quotient has no bound over black ground.
    """

    darkest: float = setting(0.05)


class Sfim(Rival):
    name, title, Settings, needs = "sfim", "SFIM", SfimSettings, NO_RESPONSES
    held_to_code = False
    article = Article(
        "Liu, J. G.",
        "Smoothing filter-based intensity modulation: a spectral preserve image fusion technique for improving "
        "spatial details",
        "International Journal of Remote Sensing", 2000, 21, 18, "3461--3472",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        """Multiply each enlarged band by its synthetic band over that band's smooth version."""
        sharp, smooth, mix = synthetic_bands(pair)
        divisor = np.maximum(smooth @ mix, self.settings.darkest * abs(pair.hsi).mean((0, 1)))
        return Factored(windowed_sinc(pair.hsi, pair.blur) * (1 + quotient((sharp - smooth) @ mix, divisor)))

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 5 * bands + 4 * msi_bands
