"""ZSL: a network that learns to sharpen one scale down, where the HSI is the truth."""

from dataclasses import dataclass

from gtfhsr.errors import InputError
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.protocol import Size
from gtfhsr.methods.rivals.common.article import Article
from gtfhsr.methods.rivals.common.observations import POSITIVE, Observations, SeededSettings, count, setting
from gtfhsr.methods.rivals.common.rival import Rival
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.runtime.extras import require

_WINDOW_SHARE = 2 / 3  # of a small HSI's side, so that there are still many windows
_LEAST_WINDOW = 2  # pixels of the degraded HSI


@dataclass(frozen=True, kw_only=True)
class ZslSettings(SeededSettings):
    """The settings of `method="zsl"`.

    Attributes
    ----------
    components
        The size of the spectral subspace.
    window
        The side of a training window, in HSI pixels. It is cut to two thirds of a small HSI, and to a multiple of
        the ratio.
    epochs, batch, rate
        Passes over all windows, windows in a step, and Adam's highest rate.
    channels
        The network's width.
    device
        Where PyTorch computes, such as "cpu" or "cuda".
    """

    components: int = count(10)
    window: int = count(32)
    epochs: int = count(400)
    batch: int = count(64)
    rate: float = setting(5e-4, POSITIVE)
    channels: int = count(128)
    device: str = "cpu"


class Zsl(Rival):
    name, title, Settings, most_side = "zsl", "ZSL", ZslSettings, 2048
    held_to_code = False
    article = Article(
        "Dian, Renwei and Guo, Anjing and Li, Shutao",
        "Zero-shot hyperspectral sharpening",
        "IEEE Transactions on Pattern Analysis and Machine Intelligence", 2023, 45, 10, "12650--12666",
    )  # fmt: skip

    def fuse(self, pair: Observations) -> Factored:
        from gtfhsr.methods.rivals.networks.tensors import find_device, training
        from gtfhsr.methods.rivals.networks.zsl import ZslFit

        settings = self.settings
        height, width = (
            ratio * max(int(min(settings.window, _WINDOW_SHARE * size) / ratio), _LEAST_WINDOW)
            for size, ratio in zip(pair.hsi.shape, pair.blur.ratio)
        )
        basis = leading_axes(pair.hsi, settings.components)[1]
        with training():
            fit = ZslFit(pair, basis, (height, width), settings.channels, settings.seed, find_device(settings.device))
            for done, _ in enumerate(fit.train(settings.epochs, settings.batch, settings.rate), 1):
                pair.progress(done, fit.count_steps(settings.epochs, settings.batch))
            return Factored(fit.cube().clip(0, 1))

    def check(self, size: Size) -> None:
        super().check(size)
        least = [_LEAST_WINDOW * round(fine / coarse) for fine, coarse in zip(size.msi[:2], size.hsi)]
        if size.hsi[0] < least[0] or size.hsi[1] < least[1]:
            raise InputError(
                f"ZSL learns from the HSI degraded once more, which needs {least[0]} × {least[1]} pixels here. "
                f"The HSI has {size.hsi[0]} × {size.hsi[1]}. Give a larger pair, or choose another method."
            )
        require("torch", "networks")
        from gtfhsr.methods.rivals.networks.tensors import find_device

        find_device(self.settings.device)

    def count_planes(self, bands: int, msi_bands: int) -> int:
        return 2 * self.settings.channels + 2 * bands
