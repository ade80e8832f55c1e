"""ZSL's network, and its training one scale down."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from gtfhsr.methods.rivals.common.interpolation import sinc_weights
from gtfhsr.methods.rivals.common.observations import Observations
from gtfhsr.methods.rivals.networks.tensors import TorchBlur, convolution, mix_bands, to_batch, to_image, to_tensor
from gtfhsr.ops.degradation import Degradation

_HIDDEN_LAYERS, _SLOPE = 3, 0.2
_COARSE_WEIGHT = 0.1  # of the loss's term on the degraded error
_WARM_UP, _FIRST_RATE, _DECAY_POWER = 1 / 40, 0.2, 1.5  # shares of the steps and of the highest rate; an exponent


class ZslNetwork(nn.Module):
    """A residual network on the enlarged coefficients, every layer of which also sees the MSI."""

    def __init__(self, components: int, msi_bands: int, channels: int, rng: np.random.Generator) -> None:
        super().__init__()
        sizes = [components, *[max(channels - msi_bands, components)] * _HIDDEN_LAYERS, components]
        self.layers: Any = nn.ModuleList(
            convolution(inputs + msi_bands, outputs, 3, rng, xavier=True)
            for inputs, outputs in itertools.pairwise(sizes)
        )

    def forward(self, enlarged: Tensor, msi: Tensor) -> Tensor:
        features = enlarged
        for number, layer in enumerate(self.layers):
            features = functional.conv2d(torch.cat([features, msi], 1), layer.weight, layer.bias, padding=1)
            if number < _HIDDEN_LAYERS:
                features = functional.leaky_relu(features, _SLOPE)
        return enlarged + features


class ZslFit:
    """The network with its training set: every window of the HSI, and of the HSI with its bands reversed."""

    def __init__(
        self,
        pair: Observations,
        basis: np.ndarray,
        window: tuple[int, int],
        channels: int,
        seed: int,
        device: torch.device,
    ) -> None:
        self._pair, self._window, self._device, self._rng = pair, window, device, np.random.default_rng(seed)
        self._basis, self._srf = to_tensor(basis, device), to_tensor(pair.srf, device)
        self._network = ZslNetwork(basis.shape[1], len(pair.srf), channels, self._rng).to(device)

        psf, ratio, offset = pair.blur.psf, pair.blur.ratio, pair.blur.offset
        rows, cols = (size // step * step for size, step in zip(pair.hsi.shape, ratio))
        truths = pair.hsi[:rows, :cols], pair.hsi[:rows, :cols, ::-1]  # the authors flip the bands, not the rows
        blur = Degradation(psf, (rows, cols), ratio, offset, "reflect")
        self._truths = torch.cat([to_batch(truth, device) for truth in truths])
        self._coarse = torch.cat([to_batch(blur.forward(truth @ basis), device) for truth in truths])
        self._corners = np.argwhere(np.ones((2, rows - window[0] + 1, cols - window[1] + 1)))

        in_window = Degradation(psf, window, ratio, offset, "zero")
        self._window_blur, self._window_sinc = TorchBlur(in_window, device), self._sinc(in_window)

    def count_steps(self, epochs: int, batch: int) -> int:
        return epochs * -(-len(self._corners) // batch)

    def train(self, epochs: int, batch: int, rate: float) -> Iterator[float]:
        """Take steps of Adam, and yield the loss before each. The rate rises linearly, and then decays to zero."""
        optimiser, steps = torch.optim.Adam(self._network.parameters()), self.count_steps(epochs, batch)
        orders = (self._rng.permutation(self._corners) for _ in range(epochs))
        batches = (order[first : first + batch] for order in orders for first in range(0, len(order), batch))
        for step, corners in enumerate(batches):
            rising = _FIRST_RATE + (1 - _FIRST_RATE) * step / steps / _WARM_UP
            falling = ((1 - step / steps) / (1 - _WARM_UP)) ** _DECAY_POWER
            optimiser.param_groups[0]["lr"] = rate * min(rising, falling)
            optimiser.zero_grad()
            (loss := self._loss(corners)).backward()
            optimiser.step()
            yield loss.item()

    def cube(self) -> np.ndarray:
        hsi, msi = (to_batch(image, self._device) for image in (self._pair.hsi, self._pair.msi))
        with torch.no_grad():
            return to_image(self._predict(mix_bands(hsi, self._basis.T), msi, self._sinc(self._pair.blur)))

    def _loss(self, corners: np.ndarray) -> Tensor:
        (height, width), (down, across) = self._window, self._pair.blur.ratio
        truth = torch.stack([self._truths[n, :, i : i + height, j : j + width] for n, i, j in corners])
        # As published, the coarse window starts at a whole coarse pixel, so it may lie up to ratio − 1 pixels off.
        coarse = torch.stack(
            [
                self._coarse[n, :, i // down :, j // across :][:, : height // down, : width // across]
                for n, i, j in corners
            ]
        )

        error = self._predict(coarse, mix_bands(truth, self._srf), self._window_sinc) - truth
        loss = error.abs().mean() + mix_bands(error, self._srf).abs().mean()
        inner = self._window_blur.forward(error)[..., 1:-1, 1:-1]
        return loss + _COARSE_WEIGHT * inner.abs().mean() if inner.numel() else loss

    def _predict(self, coarse: Tensor, msi: Tensor, sinc: list[Tensor]) -> Tensor:
        enlarged = (sinc[0] @ coarse @ sinc[1].T).contiguous(memory_format=torch.channels_last)
        return mix_bands(self._network(enlarged, msi), self._basis)

    def _sinc(self, blur: Degradation) -> list[Tensor]:
        return [to_tensor(sinc_weights(blur, axis, None).toarray(), self._device) for axis in (0, 1)]
