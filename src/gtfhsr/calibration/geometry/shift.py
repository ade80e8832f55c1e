"""Where the HSI lies on the MSI."""

import numpy as np

from gtfhsr.calibration.sample import Sample
from gtfhsr.model.degradation import Degradation
from gtfhsr.model.statistics import inverse_spread
from gtfhsr.model.stencil import fold

REACH = 3  # HSI pixels each way


def coarse_offset(msi: np.ndarray, sample: Sample, nominal: Degradation) -> np.ndarray:
    """The best of a grid of whole offsets, half an HSI pixel apart, around the nominal one."""
    from scipy.ndimage import uniform_filter

    ratio, steps = nominal.ratio, np.arange(-2 * REACH - 1, 2 * REACH + 2)
    mode = "wrap" if nominal.boundary == "periodic" else "reflect"
    blurred = uniform_filter(msi, (ratio[0] | 1, ratio[1] | 1, 1), mode=mode)
    offsets = [np.round(nominal.offset[axis] + steps * ratio[axis] / 2).astype(int) for axis in (0, 1)]
    rows, cols = (
        fold(ratio[axis] * pixels[:, None] + offsets[axis], msi.shape[axis], nominal.boundary)
        for axis, pixels in enumerate((sample.rows, sample.cols))
    )
    blurred = blurred.reshape(-1, msi.shape[2])
    scores = np.empty((len(steps), len(steps)))
    for n in range(len(steps)):
        values = blurred.take(rows[:, n, None] * msi.shape[1] + cols, axis=0).reshape(sample.size, -1)
        values -= values.mean(0)
        whole, left = (np.einsum("ij,ij->j", part, part, dtype=float) for part in (values, sample.unexplained(values)))
        scores[n] = np.divide(left, whole, out=np.ones_like(left), where=whole > 0).reshape(len(steps), -1).mean(1)
    # Among so many candidates some win by chance, the more so on few pixels or a poor pair:
    # a far one must win clearly.
    distance = np.hypot(steps[:, None], steps)
    scores = (scores + 1e-9) * (1 + (0.01 + 1 / np.sqrt(sample.size) + 0.3 * scores.min()) * distance)
    best = np.unravel_index(np.argmin(scores), scores.shape)
    return np.array([offsets[0][best[0]], offsets[1][best[1]]])


def fine_offset(msi: np.ndarray, sample: Sample, near: Degradation) -> np.ndarray:
    """The offset at which a known PSF fits best. A whole one is preferred unless a fraction is clearly better."""
    from scipy.optimize import least_squares

    scale = inverse_spread(near.forward(msi)[sample.rows, sample.cols])

    def misses(step: np.ndarray) -> np.ndarray:
        blur = near.like(near.psf, near.offset + step - 1)
        return sample.unexplained(blur.forward(msi)[sample.rows, sample.cols] * scale).ravel()

    # The search starts from (1, 1), not (0, 0), because its difference step is relative.
    reach = np.array(near.ratio) / 2 + 1
    fit = least_squares(misses, np.ones(2), bounds=(1 - reach, 1 + reach), diff_step=0.02, xtol=1e-4, max_nfev=10)
    best = near.offset + fit.x - 1
    whole = np.round(best)
    return whole if np.sum(misses(whole - near.offset + 1) ** 2) / 2 <= 1.02 * fit.cost else best
