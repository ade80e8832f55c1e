"""SURE: a network that is fitted to the one pair, with Stein's unbiased risk estimate as its loss."""

import dataclasses
from dataclasses import dataclass

from gtfhsr.errors import InputError
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Size
from gtfhsr.methods.rivals.common.article import TGRS, Article
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, SeededSettings, count, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.runtime.extras import require


@dataclass(frozen=True, kw_only=True)
class SureSettings(SeededSettings):
    """The settings of `method="sure"`.

    Attributes
    ----------
    steps, rate
        Of AMSGrad. The cube is that of the last step.
    channels
        The network's width.
    hsi_weight
        Of the HSI's terms in the loss.
    noise_scale
        Multiplies the noise levels that the calibration found. 0 says that there is none, and halves the time.
    device
        Where PyTorch computes, such as "cpu" or "cuda".
    """

    steps: int = count(3001)
    rate: float = setting(0.01, POSITIVE)
    channels: int = count(64)
    hsi_weight: float = setting(0.1)
    noise_scale: float = setting(1.0)
    device: str = "cpu"


class Sure(Rival):
    name, title, Settings, most_side = "sure", "SURE", SureSettings, 2048
    held_to_code = False
    article = Article(
        "Nguyen, Han V. and Ulfarsson, Magnus O. and Sveinsson, Johannes R. and Dalla Mura, Mauro",
        "Deep SURE for unsupervised remote sensing image fusion",
        TGRS, 2022, 60,
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        from gtfhsr.methods.rivals.networks.sure import SureFit
        from gtfhsr.methods.rivals.networks.tensors import find_device, training

        settings = self.settings
        pair = dataclasses.replace(
            pair, noise=(settings.noise_scale * pair.noise[0], settings.noise_scale * pair.noise[1])
        )
        with training():
            fit = SureFit(pair, settings.channels, settings.hsi_weight, settings.seed, find_device(settings.device))
            for done, _ in enumerate(fit.train(settings.steps, settings.rate), 1):
                pair.progress(done, settings.steps)
            return Factored(fit.cube())

    def check(self, size: Size) -> None:
        super().check(size)
        if min(size.msi[:2]) < 2:
            raise InputError("SURE's convolutions need an MSI of 2 × 2 pixels. Give a larger pair.")
        require("torch", "networks")
        from gtfhsr.methods.rivals.networks.tensors import find_device

        find_device(self.settings.device)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 100 * self.settings.channels + 10 * bands
