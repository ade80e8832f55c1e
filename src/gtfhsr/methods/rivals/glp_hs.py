"""GLP-HS: hypersharpening on a generalised Laplacian pyramid that is matched to the blur."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import Article
from gtfhsr.methods.rivals.common.interpolation import windowed_sinc
from gtfhsr.methods.rivals.common.observations import Observations, RivalSettings, pixels, quotient, regress
from gtfhsr.methods.rivals.common.rival import NO_RESPONSES, Rival


@dataclass(frozen=True, kw_only=True)
class GlpHsSettings(RivalSettings):
    """The settings of `method="glp-hs"`, which has no parameter."""


class GlpHs(Rival):
    name, title, Settings, needs = "glp-hs", "GLP-HS", GlpHsSettings, NO_RESPONSES
    article = Article(
        "Selva, Massimo and Aiazzi, Bruno and Butera, Francesco and Chiarantini, Leandro and Baronti, Stefano",
        "Hyper-sharpening: a first approach on SIM-GA data",
        "IEEE Journal of Selected Topics in Applied Earth Observations and Remote Sensing", 2015, 8, 6, "3008--3024",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        sharp, smooth, mix = synthetic_bands(pair)
        cube = windowed_sinc(pair.hsi, pair.blur)

        # A band's gain is cov(enlarged band, smooth synthetic band) / var(smooth synthetic band).
        centred = pixels(smooth - smooth.mean((0, 1)))
        gains = quotient(np.sum(mix * (centred.T @ pixels(cube)), 0), np.sum(mix * (centred.T @ centred @ mix), 0))
        cube += (sharp - smooth) @ (mix * gains)
        return Factored(np.maximum(cube, 0, out=cube))

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 2 * bands + 4 * msi_bands


def synthetic_bands(pair: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress the HSI on the reduced MSI, for one synthetic sharp band to each HSI band.

    Return the MSI with a band of ones, the same reduced and enlarged again, and the mix (MSI bands + 1, bands) that
    turns either into the synthetic bands.
    """
    sharp = np.dstack([pair.msi, np.ones(pair.blur.shape)])
    reduced = pair.blur.forward(sharp)
    return sharp, windowed_sinc(reduced, pair.blur), np.vstack(regress(reduced[..., :-1], pair.hsi))
