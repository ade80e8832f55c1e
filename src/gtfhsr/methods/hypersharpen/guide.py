"""The MSI in the form in which it guides the fusion."""

from dataclasses import dataclass

import numpy as np

from gtfhsr.calibration.flags import selection
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.kernels.neighbourhoods import shrink_to_local_mean
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.statistics import column_means, inverse_spread, spectra_at
from gtfhsr.ops.stencil import for_kernels, working_type
from gtfhsr.ops.tucker import mode3_product

_NEGLIGIBLE = 1e-3  # noise, as a share of a band's standard deviation
_MARGIN = 1.3  # a variance taken from so few pixels often passes the noise's by chance
_MOST_SAMPLES = 20011


@dataclass(frozen=True)
class Guide:
    """The MSI, denoised and standardised, and the HSI pixels from which its meaning is learnt."""

    fine: np.ndarray  # (MSI rows, MSI cols, MSI bands): (MSI − mean) · scale
    coarse: np.ndarray  # (HSI rows, HSI cols, MSI bands): the same, degraded
    coverage: np.ndarray  # (HSI rows, HSI cols, 1): a constant, degraded. It is below 1 at a zero border
    covered: np.ndarray  # see `flags.selection`
    trusted: np.ndarray
    mean: np.ndarray  # (MSI bands,)
    scale: np.ndarray  # (MSI bands,), and 0 for a constant band

    def sample(self) -> np.ndarray:
        """Return (pixels, MSI bands) from all over the fine image."""
        return _sample(self.fine)


def prepare_guide(msi: np.ndarray, flags: Flags, blur: Blur, noise: np.ndarray) -> Guide:
    """Standardise, denoise and degrade an MSI whose holes are closed. `noise` is each band's standard deviation."""
    trusted = selection.training_pixels(flags, blur)
    rows, cols = np.rint(spectra_at(blur.positions(), trusted)).T.astype(int)
    places = np.ravel_multi_index((rows, cols), blur.shape, "clip")
    sample = msi.reshape(-1, msi.shape[2]).take(places, 0)
    mean, scale = column_means(sample), inverse_spread(sample)

    fine = _standardised(msi, mean, scale, noise * scale)
    coverage = blur.coverage().astype(fine.dtype)
    return Guide(fine, blur.forward(fine), coverage, selection.covered(flags, blur), trusted, mean, scale)


def _standardised(msi: np.ndarray, mean: np.ndarray, scale: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each principal component is shrunk to its local mean, where it varies no more than noise (Lee, 1980)."""
    if noise.max() < _NEGLIGIBLE:
        return mode3_product(msi, np.diag(scale), -mean * scale)
    noise = np.maximum(noise, 1e-2 * noise.max())
    sample = _sample(msi)
    sample -= column_means(sample)
    axes = leading_axes(np.dot(sample, np.diag(scale / noise)), len(noise))[1]
    axes = np.pad(axes, ((0, 0), (0, len(noise) - axes.shape[1])))  # constant bands have none
    into = axes * (scale / noise)[:, None]
    return shrink_to_local_mean(for_kernels(msi, working_type(msi)), into, -mean @ into, axes.T * noise, _MARGIN)


def _sample(image: np.ndarray) -> np.ndarray:
    return image.reshape(-1, image.shape[2])[:: 1 + image[..., 0].size // _MOST_SAMPLES].astype(float)
