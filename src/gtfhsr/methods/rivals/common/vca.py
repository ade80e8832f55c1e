"""Vertex component analysis (Nascimento and Bioucas-Dias, IEEE TGRS 43(4), 2005)."""

import numpy as np

from gtfhsr.methods.rivals.common.observations import pixels, quotient
from gtfhsr.ops.images.components import leading_axes


class Vca:
    """The HSI's pixels, projected so that endmembers are the vertices of a simplex.

    `noisy` forces the projection for a low signal-to-noise ratio. There are at most as many endmembers as bands.
    """

    def __init__(self, hsi: np.ndarray, count: int, noisy: bool = False) -> None:
        spectra, mean = pixels(hsi), hsi.mean((0, 1))
        powers, axes = leading_axes(hsi - mean, count)
        count = axes.shape[1]

        total, kept = np.mean(spectra**2) * len(mean), powers.sum() + mean @ mean
        snr = abs(10 * np.log10(max(abs(kept - count / len(mean) * total), 1e-300) / max(total - kept, 1e-300)))
        if count == 1 or (not noisy and snr > 23 + 10 * np.log(count)):  # the threshold of the fusion codes, in dB
            axes = leading_axes(hsi, count)[1]
            scores = spectra @ axes
            self._spectra, self._points = scores @ axes.T, quotient(scores, (scores @ scores.mean(0))[:, None])
        else:
            scores = (spectra - mean) @ axes[:, :-1]
            self._spectra = scores @ axes[:, :-1].T + mean
            self._points = np.column_stack([scores, np.full(len(scores), np.linalg.norm(scores, axis=1).max())])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return endmembers (bands, count): each the most extreme pixel in a random direction across the others."""
        count = self._points.shape[1]
        vertices, chosen = np.zeros((count, count)), []
        vertices[-1, 0] = 1
        for number in range(count):
            direction, spanned = rng.random((count,)), vertices[:, : max(number, 1)]
            direction = direction - spanned @ np.linalg.lstsq(spanned, direction, rcond=None)[0]
            chosen.append(abs(self._points @ direction).argmax())
            vertices[:, number] = self._points[chosen[-1]]
        return self._spectra[chosen].T
