"""The pixel size and the optics of MSI bands that are coarser than the finest."""

import itertools
from dataclasses import replace

import numpy as np

from gtfhsr.calibration.choice import LEAST_PIXELS
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.geometry.optics import pixel_blur, refine_optics, typical_optics
from gtfhsr.calibration.geometry.pixel_sizes import LOOKED_AT, SIZES, first_joints, pixel_sizes
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.trial import Evidence, Hypothesis, Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.filters import laplacian
from gtfhsr.ops.images.statistics import least_squares

_WIDEST_OPTICS = 0.75  # σ, in a band's own pixels
_SAMPLE_SIDE = 40  # large pixels
_CLEARLY_THINNED = 0.8  # of the misfit that averaging leaves


def band_grids(msi: np.ndarray, known: Known) -> np.ndarray | None:
    """Each band's pixel size and the σ of its optics, in MSI pixels: `Calibration.band_grids`. The MSI may hold NaN."""
    if not known.corrections:
        return None
    top, left = (max(n - LOOKED_AT, 0) // 2 for n in msi.shape[:2])
    middle = msi[top : top + LOOKED_AT, left : left + LOOKED_AT]
    middle = (msi if np.isnan(middle).mean() > 0.5 else middle).astype(np.float32)
    if np.isinf(middle).any():  # `Pair` refuses these
        return None
    sizes = pixel_sizes(middle)
    if (sizes == 1).all():
        return None
    grids = np.column_stack([sizes, np.zeros(len(sizes))])
    for size in np.unique(sizes[sizes > 1]):
        bands = sizes == size
        grids[bands] = size, _optics(middle, bands, sizes == 1, size)
        # Interpolated pixels also show the joints of pixels half as wide, which then need far too wide a blur.
        if grids[bands, 1][0] > _WIDEST_OPTICS * size and 2 * size in SIZES:
            grids[bands] = 2 * size, _optics(middle, bands, sizes == 1, 2 * size)
    return grids


def _optics(msi: np.ndarray, bands: np.ndarray, finer: np.ndarray, size: int) -> float:
    """The σ with which the finer bands, degraded, are most like these."""
    optics = typical_optics((size, size))
    if (problem := coarse_band_pair(msi, bands, finer, size, optics)) is None:
        return float(optics[0])
    trial = replace(Trial.of(Evidence(problem[0]), Hypothesis(problem[1], optics)), holding_out=False)
    fitted = refine_optics(trial).hypothesis.optics if trial.valid.sum() >= LEAST_PIXELS else None
    return float((optics if fitted is None else fitted)[0])


def coarse_band_pair(
    msi: np.ndarray, bands: np.ndarray, finer: np.ndarray, size: int, optics: np.ndarray
) -> tuple[Pair, Degradation] | None:
    """The coarse bands on their own grid, paired with the finer ones. None if either has no data."""
    coarse, fine = msi.compress(bands, 2), msi.compress(finer, 2)
    top, left = first_joints(coarse, size)
    rows, cols = (len(coarse) - top) // size, (coarse.shape[1] - left) // size
    cells = coarse[top : top + rows * size, left : left + cols * size]
    if min(rows, cols) < 2 or np.isnan(fine).all():
        return None
    lines = cells.reshape(rows, size, -1).mean(1).reshape(rows, cols, size, -1)
    means = np.einsum("ijkb->ijb", lines) / int(size)  # several times faster than `mean` over so few bands
    if np.isnan(means).all():
        return None
    grids = Degradation([[1]], fine.shape[:2], size, coarse_shape=(rows, cols))
    pair = Pair.of(means, fine)
    return pair, _sampling(pair, pixel_blur(grids, np.array([top, left]) + (size - 1) / 2, optics), (top, left))


def _sampling(pair: Pair, averaging: Degradation, corner: tuple[int, int]) -> Degradation:
    """Tell whether a large pixel is the mean of its ground, or one small pixel of it that was kept and repeated."""
    size = averaging.ratio[0]
    rows, cols = (min(n, _SAMPLE_SIDE) for n in averaging.coarse_shape)
    top, left = (size * ((n - side) // 2) for n, side in zip(averaging.coarse_shape, (rows, cols)))
    window = np.s_[top // size : top // size + rows, left // size : left // size + cols]
    fine = pair.msi[top : top + size * (rows + 1), left : left + size * (cols + 1)]
    valid = pair.flags.complete[window]
    detail = laplacian(pair.hsi[window], valid)[valid]

    def misfit(degraded: np.ndarray) -> float:
        regressors = laplacian(degraded, valid)[valid]
        return float(np.sum((detail - regressors @ least_squares(regressors, detail)) ** 2))

    if valid.sum() < LEAST_PIXELS:
        return averaging
    local = Degradation(averaging.psf, fine.shape[:2], size, averaging.offset, coarse_shape=(rows, cols))
    places = [np.add(corner, place) for place in itertools.product({0, size // 2, size - 1}, repeat=2)]
    misfits = [misfit(fine[row::size, col::size][:rows, :cols]) for row, col in places]
    is_thinned = min(misfits) < _CLEARLY_THINNED * misfit(local.forward(fine))
    return averaging.like([[1]], places[np.argmin(misfits)]) if is_thinned else averaging
