"""A bounded sample of HSI pixels, and the test that needs no SRF.

Under the right blur each band of the degraded MSI is a mix of the HSI's bands plus a constant. Whatever
lies outside their span is misfit.
"""

import numpy as np

from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.statistics import chosen_pixels

_MOST_PIXELS = 1200
_MOST_COMPONENTS = 30


class Sample:
    def __init__(self, hsi: np.ndarray, mask: np.ndarray) -> None:
        self.rows, self.cols = chosen_pixels(hsi, mask, _MOST_PIXELS)
        self.size = len(self.rows)
        spectra = hsi[self.rows, self.cols].astype(float)
        spectra -= spectra.mean(0)
        variances, axes = leading_axes(spectra, max(min(_MOST_COMPONENTS, self.size // 4), 1))
        count = min(self.size // 4, int(np.sum(variances > 1e-13 * variances[0])))
        leading = spectra @ axes[:, :count]
        self._span = np.linalg.qr(np.column_stack([np.ones(self.size), leading]))[0]
        self.freedom = max(self.size - count - 1, 1)

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """What the HSI cannot explain of (sample pixels, ...)."""
        flat, span = values.reshape(self.size, -1), self._span.astype(values.dtype)
        return (flat - span @ (span.T @ flat)).reshape(values.shape)
