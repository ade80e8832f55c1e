"""GSA: adaptive Gram-Schmidt component substitution, with each MSI band as the pan band of some HSI bands."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.methods.cube import Factored
from gtfhsr.methods.rivals.common.article import TGRS, Article
from gtfhsr.methods.rivals.common.interpolation import bicubic
from gtfhsr.methods.rivals.common.observations import Observations, RivalSettings, pixels, quotient, regress
from gtfhsr.methods.rivals.common.rival import NO_RESPONSES, Rival


@dataclass(frozen=True, kw_only=True)
class GsaSettings(RivalSettings):
    """The settings of `method="gsa"`, which has no parameter."""


class Gsa(Rival):
    name, title, Settings, needs = "gsa", "GSA", GsaSettings, NO_RESPONSES
    article = Article(
        "Aiazzi, Bruno and Baronti, Stefano and Selva, Massimo",
        "Improving component substitution pansharpening through multivariate regression of MS+Pan data",
        TGRS, 2007, 45, 10, "3230--3239",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        reduced = pair.blur.forward(pair.msi)
        centred_hsi, centred_msi = (pixels(image - image.mean((0, 1))) for image in (pair.hsi, reduced))
        best_correlated = quotient(centred_hsi.T @ centred_msi, np.linalg.norm(centred_msi, axis=0)).argmax(1)

        # A group's intensity is the mix of its bands that is most like its MSI band.
        weights = np.zeros((pair.hsi.shape[2], pair.msi.shape[2]))
        for band in np.unique(best_correlated):
            group = best_correlated == band
            weights[group, band] = regress(pair.hsi[..., group], reduced[..., [band]])[0][:, 0]
        cube = bicubic(pair.hsi, pair.blur)
        intensity = pixels(cube) @ weights
        intensity -= intensity.mean(0)

        # Each band gets its group's missing detail, times its own slope on the intensity.
        gains = quotient(intensity.T @ pixels(cube), np.sum(intensity**2, 0)[:, None])
        gains *= best_correlated == np.arange(len(gains))[:, None]
        cube += (pair.msi - pair.msi.mean((0, 1)) - intensity.reshape(pair.msi.shape)) @ gains
        return Factored(cube)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 2 * bands + 4 * msi_bands
