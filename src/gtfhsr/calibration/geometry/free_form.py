"""A PSF of any shape: the one whose degraded MSI lies closest to the span of the HSI's bands.

The misfit is a quadratic form in the PSF. The PSF is piecewise linear between knots, one per pixel where
the window is small, so that the form's size does not grow with the ratio. Optics give no negative weights, and few
pixels then suffice. Resampling and sharpening filters do, so a signed PSF is a candidate of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import eigh, orth

from gtfhsr.calibration.flags.selection import WHOLE
from gtfhsr.calibration.geometry.optics import centre_of, shape_misfit
from gtfhsr.calibration.geometry.sample import Sample
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.statistics import inverse_spread, non_negative_solution
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.stencil import fold
from gtfhsr.ops.tucker import mode3_product

_KNOTS_EACH_WAY, _SIGNED_KNOTS_EACH_WAY = 7, 10
_SIGNED_REACHES = 3.2, 2.4, 1.0  # HSI pixels each way. A shorter one is tried if it has closer knots
_SMOOTHINGS = np.geomspace(1e-13, 1e-1, 49)  # over the largest eigenvalue of the misfit
_WORTH_A_SHAPE = 0.02  # of the residuals, that a small change of the blur must explain
_FREE_FORM_MISFIT = 0.2  # above this a free-form PSF fits the disagreement, not the blur
_EXACT = 0.02
_VARIATES = 3
_CAUTION = 1.4  # counts each degree of freedom this much, since plain cross-validation smooths too little
_MOST_VARIATION = 6.0  # the sum of the magnitudes of a PSF that is believed
_LEAST_PIXELS = 40
_VALUES_AT_A_TIME = 1 << 21


@dataclass(frozen=True)
class _Form:
    """misfit² = pᵀ gram p for the weights p of the knots around `centre`."""

    centre: np.ndarray
    knots: list[np.ndarray]
    hats: list[np.ndarray]  # per axis (pixels, knots), each hat of unit sum
    grams: np.ndarray  # one for each MSI band
    gram: np.ndarray  # their weighted mean
    equations: int
    contrast: (
        np.ndarray
    )  # each knot's share in the contrast of the degraded MSI. Holding that keeps a fit from blurring

    def discounted(self, weights: np.ndarray) -> "_Form":
        """Give less weight to bands that fit far worse than most, as one beyond the HSI's wavelengths does."""
        misfits = abs(self.grams @ weights @ weights) + 1e-14
        return replace(self, gram=np.average(self.grams, 0, np.minimum(4 * np.median(misfits) / misfits, 1)))

    def misfit(self, weights: np.ndarray) -> float:
        return float(np.sqrt(abs(weights @ self.gram @ weights)))

    def is_credible(self, weights: np.ndarray) -> bool:
        """With many weights for its equations a PSF fits noise too, and is believed only if it is nearly exact."""
        used = np.count_nonzero(weights) / self.equations
        return bool(used <= 0.75 and self.misfit(weights) <= (_FREE_FORM_MISFIT if used < 0.25 else _EXACT))

    def psf(self, weights: np.ndarray) -> np.ndarray:
        return self.hats[0] @ weights.reshape(len(self.knots[0]), -1) @ self.hats[1].T


def with_free_form(trial: Trial) -> Trial | None:
    """Fit a PSF with no negative weight. None if the pair is too poor or too small to show its shape."""
    if trial.hypothesis.optics is not None and shape_misfit(trial) < _WORTH_A_SHAPE:
        return None
    msi, blur = trial.rectified
    return _with_psf(trial, _estimate_psf(msi, _sample(trial), blur.like(blur.psf, centre_of(blur))))


def with_signed_form(trial: Trial) -> Trial | None:
    """Fit a smooth PSF of any sign, as smooth as generalised cross-validation finds best (Golub and others, 1979)."""
    if shape_misfit(trial) < _WORTH_A_SHAPE:
        return None
    (msi, blur), sample = trial.rectified, _sample(trial)
    variates = mode3_product(msi, trial.canonical.msi_weights[:, :_VARIATES])
    centre = np.round(centre_of(blur)).astype(int)
    halves = [np.ceil(reach * np.array(blur.ratio)).astype(int) for reach in _SIGNED_REACHES]
    fits, band_weights = [], None
    for half in {tuple(_spacing(half, _SIGNED_KNOTS_EACH_WAY)): half for half in halves[::-1]}.values():
        form = _misfit_form(variates, sample, blur, centre, half, _SIGNED_KNOTS_EACH_WAY)
        if not form.gram.any():
            return None

        # Each variate counts inversely to its own misfit, which a first fit tells. Symmetry saves most unknowns.
        curvature, symmetric = _curvature(form.knots), _symmetric_basis(form.knots, centre - centre_of(blur))
        if band_weights is None:
            weights = _smoothest_fit(form, curvature, symmetric)[1]
            band_weights = 1 / (abs(form.grams @ weights @ weights) + 1e-14)
        form = replace(form, gram=np.average(form.grams, 0, band_weights))
        fits += [(*_smoothest_fit(form, curvature, basis), form) for basis in (symmetric, np.eye(len(curvature)))]

    _, weights, form = min(fits, key=lambda fit: fit[0])
    if not abs(weights).sum() < _MOST_VARIATION * weights.sum():
        return None
    return _with_psf(trial, (form.psf(weights), centre))


def _sample(trial: Trial) -> Sample:
    inner = trial.fitted & ((trial.blur.inside() > WHOLE) | (trial.regular.boundary == "zero"))
    hsi = trial.channels[..., : trial.evidence.components]
    return Sample(hsi, inner if inner.sum() > _LEAST_PIXELS else trial.fitted)


def _with_psf(trial: Trial, found: tuple[np.ndarray, np.ndarray] | None) -> Trial | None:
    """`found` is a PSF and its offset on the rectified MSI."""
    if found is None:
        return None
    offset = found[1] + np.subtract(trial.regular.offset, trial.rectified[1].offset)
    return trial.assuming(blur=trial.regular.like(found[0], offset), optics=None, moved=False)


def _curvature(knots: list[np.ndarray]) -> np.ndarray:
    """The form of the squared Laplacian of the weights, which are zero beyond the window. It grows toward the rim."""
    rows, cols = (np.diff(np.eye(len(line) + 2), 2, axis=0)[:, 1:-1] for line in knots)
    operator = np.kron(rows, np.eye(len(cols))) + np.kron(np.eye(len(rows)), cols)
    radius = np.hypot(knots[0][:, None] / knots[0][-1], knots[1] / knots[1][-1]).reshape(-1, 1)
    return operator.T @ (operator * (1 + 30 * radius**4))


def _symmetric_basis(knots: list[np.ndarray], centre: np.ndarray) -> np.ndarray:
    """An orthonormal basis (knots, n) of the weights that mirror about `centre`, and about the diagonal if they can."""
    lines = []
    for line, middle in zip(knots, centre):
        distance = abs(line - middle) / (line[1] - line[0])
        lines.append(np.maximum(1 - abs(distance[:, None] - distance.min() - np.arange(len(line) // 2 + 1)), 0))
    basis = np.einsum("ai,bj->abij", *lines)
    if np.array_equal(knots[0], knots[1]):
        basis = basis + basis.swapaxes(2, 3)
    return orth(basis.reshape(len(knots[0]) * len(knots[1]), -1))


def _smoothest_fit(form: _Form, curvature: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray]:
    """Minimise misfit + smoothing · curvature at unit contrast. Returns the cross-validated misfit and the weights."""
    misfits, modes = eigh(basis.T @ form.gram @ basis, basis.T @ curvature @ basis)
    misfits, contrasts = misfits.clip(0), form.contrast @ basis @ modes
    inverses = 1 / (misfits + _SMOOTHINGS[:, None] * misfits[-1])
    fits = contrasts * inverses / (inverses @ contrasts**2)[:, None]
    scores = fits**2 @ misfits / np.maximum(1 - _CAUTION * (inverses @ misfits) / form.equations, 1e-6) ** 2
    return float(scores.min()), basis @ (modes @ fits[np.argmin(scores)])


def _estimate_psf(msi: np.ndarray, sample: Sample, near: Degradation) -> tuple[np.ndarray, np.ndarray] | None:
    """The PSF and the whole offset nearest to its centre of mass, starting from a rough offset."""
    ratio = np.array(near.ratio)
    centre, half = np.round(near.offset).astype(int), np.maximum(6, np.ceil(1.25 * ratio)).astype(int)
    for _ in range(3):  # the window follows the PSF: off its centre it clips, too wide it is coarse
        form, weights = _free_form(_misfit_form(msi, sample, near, centre, half))
        psf = form.psf(weights)
        step = np.round(psfs.centroid(psf)).astype(int)
        wanted = _half_width(psf, step, ratio, spurious=max(0.005, form.misfit(weights) / 2))
        settled = (wanted + abs(step) <= half).all() and (_spacing(wanted) >= _spacing(half)).all()
        if settled or not form.is_credible(weights):
            break
        centre, half = centre - step, wanted
    if form.misfit(weights) > _EXACT and any(len(hats) > hats.shape[1] for hats in form.hats):
        # A PSF much sharper than the knots fits so badly that it is smoothed, and then never looks narrow.
        fine, sharp = _free_form(_misfit_form(msi, sample, near, form.centre - step, np.full(2, _KNOTS_EACH_WAY)))
        if fine.is_credible(sharp) and fine.misfit(sharp) < form.misfit(weights) / 2:
            return _recentred(fine.psf(sharp), fine.centre)
    return _recentred(psf, form.centre) if form.is_credible(weights) else None


def _spacing(half: np.ndarray, knots_each_way: int = _KNOTS_EACH_WAY) -> np.ndarray:
    return -(-half // knots_each_way)


def _half_width(psf: np.ndarray, step: np.ndarray, ratio: np.ndarray, spurious: float) -> np.ndarray:
    """How far from its centre all but a spurious share of the PSF lies, with a pixel to spare."""
    reach = []
    for axis, size in enumerate(psf.shape):
        mass = np.bincount(abs(np.arange(size) - size // 2 - step[axis]), psf.sum(1 - axis))
        reach.append(np.searchsorted(np.cumsum(mass), 1 - spurious) + 1)
    return np.minimum(reach, np.maximum(10, 2 * ratio))


def _misfit_form(
    msi: np.ndarray,
    sample: Sample,
    near: Degradation,
    centre: np.ndarray,
    half: np.ndarray,
    each_way: int = _KNOTS_EACH_WAY,
) -> _Form:
    knots, hats, reads = [], [], []
    for axis, spacing in enumerate(_spacing(half, each_way)):
        count = -(-half[axis] // spacing)
        knots.append(spacing * np.arange(-count, count + 1))
        taps = np.arange(knots[axis][0] - spacing + 1, knots[axis][-1] + spacing)
        hats.append(np.maximum(1 - abs(taps[:, None] - knots[axis]) / spacing, 0) / spacing)
        reads.append(centre[axis] + np.arange(taps[0], near.ratio[axis] * (near.coarse_shape[axis] - 1) - taps[0] + 1))
    rows, cols = (fold(read, size, near.boundary) for read, size in zip(reads, msi.shape))
    window = len(hats[0]), len(hats[1])
    left, right = hats[0][::-1].T, hats[1][::-1]  # a convolution reads backwards
    coarse = near.forward(msi)[sample.rows, sample.cols]
    scales, grams, contrast = inverse_spread(coarse), [], np.zeros(len(knots[0]) * len(knots[1]))
    batches = np.array_split(np.arange(sample.size), 1 + sample.size * window[0] * window[1] // _VALUES_AT_A_TIME)
    for band in np.flatnonzero(scales):
        plane = msi[..., band].take(rows, 0).take(cols, 1)
        if near.boundary == "zero":
            plane *= np.outer(rows == reads[0], cols == reads[1])
        windows = sliding_window_view(plane, window)[:: near.ratio[0], :: near.ratio[1]]
        patches = (windows[sample.rows[batch], sample.cols[batch]].astype(float) for batch in batches)
        seen = np.concatenate([left @ patch @ right for patch in patches])
        misses = sample.unexplained(seen.reshape(sample.size, -1))
        contrast += scales[band] ** 2 * (coarse[:, band] - coarse[:, band].mean()) @ seen.reshape(sample.size, -1)
        grams.append(scales[band] ** 2 / sample.freedom * (misses.T @ misses))
    stacked = np.array(grams or [np.zeros((len(knots[0]) * len(knots[1]),) * 2)])
    contrast /= sample.size * len(stacked)
    return _Form(centre, knots, hats, stacked, stacked.mean(0), sample.freedom * min(len(stacked), 3), contrast)


def _free_form(form: _Form) -> tuple[_Form, np.ndarray]:
    """Non-negative weights of unit sum, the smoother the worse they fit."""
    eyes = [np.eye(len(knots)) for knots in form.knots]
    rows, cols = (np.diff(eye, axis=0).T @ np.diff(eye, axis=0) for eye in eyes)
    roughness = np.kron(rows, eyes[1]) + np.kron(eyes[0], cols) + 1e-6 * np.eye(len(form.gram))
    radius = np.hypot(form.knots[0][:, None] / form.knots[0][-1], form.knots[1] / form.knots[1][-1])
    roughness += np.diag(4 * radius.ravel() ** 6)  # noise would scatter weight over the window's rim
    unit = np.trace(form.gram) / len(form.gram) + 1e-30
    smoothing = 1e-6 * unit
    for _ in range(3):
        # The form is homogeneous, so asking for a sum near 1 and rescaling gives the exact minimum.
        weights = non_negative_solution((form.gram + smoothing * roughness) / unit + 1, np.ones(len(roughness)))
        weights /= weights.sum()
        form = form.discounted(weights)
        smoothing = max(3e3 * form.misfit(weights) ** 2 / form.equations, 1e-9 * unit)
    return form, weights


def _recentred(psf: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move the whole part of the centre of mass into the offset, and drop rings that hold nothing."""
    step = np.round(psfs.centroid(psf)).astype(int)
    psf = np.pad(psf, [(max(-2 * n, 0), max(2 * n, 0)) for n in step])
    for axis in (0, 1):
        mass = psf.sum(1 - axis)
        empty = min(int(np.searchsorted(np.cumsum(mass + mass[::-1]), 2e-4)), len(mass) // 2)
        psf = psf.take(range(empty, len(mass) - empty), axis)
    return psf / psf.sum(), centre - step
