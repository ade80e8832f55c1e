"""SURE's network and its loss."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from gtfhsr.methods.rivals.common.observations import Observations
from gtfhsr.methods.rivals.common.solvers import CoarseGram
from gtfhsr.methods.rivals.networks.tensors import TorchBlur, convolution, mix_bands, to_batch, to_image, to_tensor

_SKIP_CHANNELS, _DEPTH, _SLOPE = 16, 5, 0.2
_RIDGE = 1e-3  # of the back-projection
_PROBE_STEP = 1e-5
_ADAM_EPSILON = 1e-3


class SureNetwork(nn.Module):
    """An encoder and decoder of the MSI, whose stages gate the features of the back-projected HSI."""

    def __init__(self, msi_bands: int, bands: int, channels: int, rng: np.random.Generator) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, size: int) -> nn.Module:
            padding = [nn.ReflectionPad2d(1)] if size == 3 else []
            return nn.Sequential(*padding, convolution(inputs, outputs, size, rng))

        def block(inputs: int, outputs: int, size: int) -> nn.Module:
            norm = nn.BatchNorm2d(outputs, track_running_stats=False)
            return nn.Sequential(layer(inputs, outputs, size), norm, nn.Softplus())

        self.msi_entry, self.encoder = block(msi_bands, channels, 3), block(channels, channels, 3)
        self.skip, self.decoder = block(channels, _SKIP_CHANNELS, 1), block(channels + _SKIP_CHANNELS, channels, 3)
        self.hsi_entry, self.between_gates = layer(bands, channels, 3), layer(channels, channels, 3)
        self.gate_guide, self.gate_features = layer(channels, channels, 1), layer(channels, channels, 1)
        self.exit = layer(channels, bands, 1)

    def forward(self, msi: Tensor, back_projection: Tensor) -> Tensor:
        encoded = [self.msi_entry(msi)]
        for _ in range(_DEPTH + 1):
            encoded.append(self.encoder(encoded[-1]))
        guides = encoded[_DEPTH:]
        for features in reversed(encoded[:_DEPTH]):
            guides.append(self.decoder(torch.cat([self.skip(features), guides[-1]], 1)))

        features = self._gate(self.hsi_entry(back_projection), guides[0])
        for guide in guides[1:]:
            features = self._gate(functional.softplus(self.between_gates(features)), guide)
        return torch.sigmoid(self.exit(features))

    def _gate(self, features: Tensor, guide: Tensor) -> Tensor:
        opening = torch.sigmoid(functional.leaky_relu(self.gate_features(features), _SLOPE))
        normalised = functional.batch_norm(self.gate_guide(guide), None, None, training=True)
        return functional.leaky_relu(normalised * opening, _SLOPE)


class _Deconvolution(torch.autograd.Function):
    """(G Gᵀ + ridge)⁻¹, which is its own transpose."""

    @staticmethod
    def forward(context: Any, batch: Tensor, gram: CoarseGram) -> Tensor:
        context.gram = gram
        return to_batch(gram.solve(to_image(batch), _RIDGE), batch.device)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _Deconvolution.apply(gradients[0], context.gram), None


class SureFit:
    """The network with the one pair that it is fitted to."""

    def __init__(self, pair: Observations, channels: int, hsi_weight: float, seed: int, device: torch.device) -> None:
        self._rng, self._hsi_weight = np.random.default_rng(seed), hsi_weight
        self._blur, self._gram = TorchBlur(pair.blur, device), CoarseGram(pair.blur)
        self._network = SureNetwork(len(pair.srf), pair.hsi.shape[2], channels, self._rng).to(device)

        scale = abs(pair.msi).max() or 1.0
        self._hsi_noise, self._msi_noise = pair.noise[0], pair.noise[1] / scale
        self._srf, self._hsi = to_tensor(pair.srf / scale, device), to_batch(pair.hsi, device)
        self._inputs = to_batch(pair.msi / scale, device), self._back_project(self._hsi)

    def train(self, steps: int, rate: float) -> Iterator[float]:
        """Take steps of AMSGrad, and yield the loss before each."""
        optimiser = torch.optim.Adam(self._network.parameters(), rate, eps=_ADAM_EPSILON, amsgrad=True)
        for _ in range(steps):
            optimiser.zero_grad()
            (loss := self._loss()).backward()
            optimiser.step()
            yield loss.item()

    def cube(self) -> np.ndarray:
        with torch.no_grad():
            return to_image(self._network(*self._inputs))

    def _loss(self) -> Tensor:
        """Stein's unbiased estimate of the risk: the two misfits, and a random probe of the network's divergence."""
        cube = self._network(*self._inputs)
        loss = (self._inputs[0] - mix_bands(cube, self._srf)).square().sum()
        loss = loss + self._hsi_weight * self._back_project(self._blur.forward(cube) - self._hsi).square().sum()
        if not (self._hsi_noise or self._msi_noise):
            return loss

        probes = [to_tensor(self._rng.standard_normal(image.shape), cube.device) for image in self._inputs]
        probed = self._network(*(image + _PROBE_STEP * probe for image, probe in zip(self._inputs, probes)))
        slope = (probed - cube) / _PROBE_STEP
        in_msi = (probes[0] * mix_bands(slope, self._srf)).sum()
        in_hsi = (probes[1] * self._back_project(_Deconvolution.apply(self._blur.forward(slope), self._gram))).sum()
        return loss + 2 * self._msi_noise**2 * in_msi + 2 * self._hsi_weight * self._hsi_noise**2 * in_hsi

    def _back_project(self, coarse: Tensor) -> Tensor:
        return self._blur.adjoint(_Deconvolution.apply(coarse, self._gram))
