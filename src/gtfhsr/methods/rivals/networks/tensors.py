"""Arrays, layers and the blur in PyTorch."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from gtfhsr.errors import InputError
from gtfhsr.ops.degradation import Degradation
from gtfhsr.runtime.threads import kernel_threads


def find_device(name: str) -> torch.device:
    """Return the device of this name, or say why it cannot be used."""
    try:
        return (torch.zeros(1, device=name) + 1).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"PyTorch cannot use the device {name!r} ({cause}). Give another, such as cpu.") from error


@contextlib.contextmanager
def training() -> Iterator[None]:
    """Give PyTorch the thread budget, and gradients, whatever the caller has set."""
    before = torch.get_num_threads()
    torch.set_num_threads(kernel_threads())
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)


def to_tensor(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """Copy an array to the device, in float32."""
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32, device=device)


def to_batch(image: np.ndarray, device: torch.device) -> torch.Tensor:
    """Turn (rows, cols, bands) into (1, bands, rows, cols)."""
    return to_tensor(image, device).permute(2, 0, 1)[None]


def to_image(batch: torch.Tensor) -> np.ndarray:
    """Turn (1, bands, rows, cols) into (rows, cols, bands)."""
    return np.ascontiguousarray(batch.detach()[0].permute(1, 2, 0).cpu().numpy())


def mix_bands(batch: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    """Apply a matrix (new bands, bands) to each pixel."""
    return (batch.permute(0, 2, 3, 1) @ matrix.T).permute(0, 3, 1, 2)


def convolution(inputs: int, outputs: int, size: int, rng: np.random.Generator, xavier: bool = False) -> Any:
    """Make an unpadded convolution, with Xavier's or PyTorch's uniform weights. PyTorch's own seed is left alone."""
    layer = torch.nn.utils.skip_init(torch.nn.Conv2d, inputs, outputs, size)
    usual = 1 / np.sqrt(inputs * size**2)
    bound = np.sqrt(6 / ((inputs + outputs) * size**2)) if xavier else usual
    for parameter, limit in ((layer.weight, bound), (layer.bias, usual)):
        parameter.data = torch.tensor(rng.uniform(-limit, limit, parameter.shape), dtype=torch.float32)
    return layer


class TorchBlur:
    """A `Degradation` of batches, as the sum of its Kronecker terms."""

    def __init__(self, blur: Degradation, device: torch.device) -> None:
        self._down, self._across = (to_tensor(np.stack(side), device) for side in zip(*blur.kronecker_terms()))

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        return torch.einsum("nbtix,tjx->nbij", torch.einsum("tiy,nbyx->nbtix", self._down, batch), self._across)

    def adjoint(self, batch: torch.Tensor) -> torch.Tensor:
        return torch.einsum("nbtix,tiy->nbyx", torch.einsum("nbij,tjx->nbtix", batch, self._across), self._down)
