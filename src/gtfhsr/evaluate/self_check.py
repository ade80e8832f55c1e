"""How a fusion compares with interpolation at the pair's own scale, where the MSI's bands are the only truth.

Wald's protocol cannot see a wrong operator, since it degrades with its own. Here a band is left out of the fusion, and
predicted from the cube.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import call

import numpy as np
from scipy.ndimage import gaussian_filter

from gtfhsr.calibration.calibration import expected_msi
from gtfhsr.calibration.flags.changes import without_changes
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.errors import InputError, suppress_warnings
from gtfhsr.evaluate.baselines import regression_gains
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.methods.protocol import Method
from gtfhsr.methods.solve import solve
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.filters import laplacian, resampled
from gtfhsr.ops.images.masks import grown, nearest_coarse, share_seen
from gtfhsr.ops.tucker import mode3_product
from gtfhsr.runtime.threads import side_by_side

CLEAR_GAIN = 0.5  # dB. A smaller gain, which lowers the error by under 6 %, is no win
LEAST_PIXELS = 64  # of the HSI, that both images have
_MOST_HELD_OUT = 4  # MSI bands. Each costs one more fusion
_WITNESS = 0.7  # the correlation of its texture with the HSI's, from which an MSI band can serve as truth
_RESPONDS = 0.1  # of its peak, from which an MSI band's response covers an HSI band
_TWIN = 0.99  # the correlation from which a band's texture is that of a covered band
_TEXTURE = 1.0, 3.0  # σ in HSI pixels: between these scales both sensors resolve the ground
_DETAIL, _RINGS = (0.0, 1.0), (0.25, 0.6)  # σ in HSI pixels, between which the errors are taken
_STRIP_ROWS = 16  # of a cube, that are multiplied out at a time


@dataclass(frozen=True, eq=False)
class SelfCheck:
    """Figures are in dB over cubic interpolation, and NaN for an MSI band that was not judged."""

    gains: np.ndarray  # (MSI bands,): by how much the cube predicts the detail of a band that was left out better
    regression_gains: np.ndarray  # (MSI bands,): the same for the plain regression
    ringing: np.ndarray  # (MSI bands,): the error in patterns two or three HSI pixels long, with no band left out
    unvouched: np.ndarray  # the HSI bands of which no MSI band says anything directly
    pixels: int  # of the HSI, that were scored

    @property
    def gain(self) -> float:
        """NaN if no band could be left out, as with a panchromatic image."""
        return _mean(self.gains)

    @property
    def regression_gain(self) -> float:
        return _mean(self.regression_gains)

    @property
    def rings(self) -> bool:
        return _mean(self.ringing) > CLEAR_GAIN

    @property
    def wins(self) -> bool:
        return self.gain >= CLEAR_GAIN and _mean(self.ringing) < 0

    def warning(self) -> str | None:
        """Say how the cube fails, if it does."""
        faults = [f"it predicts an MSI band that was left out {-self.gain:.1f} dB worse"] * (self.gain <= -CLEAR_GAIN)
        faults += [f"it has {_mean(self.ringing):.1f} dB more error in rings and ripples"] * self.rings
        if not faults:
            return None
        return (
            f"The cube fails the self-check against interpolation: {', and '.join(faults)}. Look at the report's "
            "close-up, and try the default method with the PSF and the offset left out."
        )


def self_check(
    windows: Iterable[CalibratedPair],
    method: Method,
    non_negative: bool = True,
    bands: np.ndarray | None = None,
    at_once: int = 1,
) -> SelfCheck | None:
    """Judge a method on these windows of one scene. None if they have too few pixels, or no MSI band to judge by.

    `bands` are the HSI bands that the output holds, if not all. Up to `at_once` fusions run side by side.
    """
    squares, vouched, pixels = [], [], 0
    with suppress_warnings():  # what these fusions warn of is no news of the user's cube
        for window in windows:
            try:
                check = _Window(window, method, non_negative)
            except InputError:  # one of the images has no data here
                continue
            if check.usable.sum() >= LEAST_PIXELS and check.scored.any() and len(witnesses := check.witnesses()):
                squares.append(check.squared_errors(witnesses, at_once))
                vouched.append(check.vouched_bands(witnesses))
                pixels += int(check.usable.sum())
    if not squares:
        return None

    fused, regressed, interpolated, fused_rings, interpolated_rings = np.sum(squares, 0)
    unvouched = np.flatnonzero(~np.any(vouched, 0))
    return SelfCheck(
        _decibels(interpolated, fused),
        _decibels(interpolated, regressed),
        _decibels(fused_rings, interpolated_rings),
        unvouched if bands is None else np.intersect1d(unvouched, bands),
        pixels,
    )


def detail_error(
    estimate: np.ndarray, truth: np.ndarray, blur: Blur, scales: tuple[float, float] = _DETAIL
) -> np.ndarray:
    """Take the difference of two fine bands between two scales, which are σ in HSI pixels."""
    return _band_pass(estimate - truth, *(np.multiply(blur.ratio, scale) for scale in scales))


class _Window:
    """One window, with its gaps closed and its clouds left out."""

    def __init__(self, window: CalibratedPair, method: Method, non_negative: bool) -> None:
        self._window, self._method, self._non_negative = window, method, non_negative
        blur, calibration = window.blur, window.calibration
        pair = Pair.of(window.hsi, window.corrected_msi)
        self._pair = without_changes(pair, blur, expected_msi(calibration, pair.hsi), calibration.tolerance)

        flagged = self._pair.flags.msi != 0
        self.usable = self._pair.flags.complete & (share_seen(blur, flagged) < 0.1) & (blur.inside() > 0.5)
        inner = ~grown(np.pad(~self.usable, 1, constant_values=True))[1:-1, 1:-1]
        self.scored = inner[nearest_coarse(blur)] & ~flagged
        self._recorded = mode3_product(self._pair.hsi, calibration.srf.T)  # the MSI's bands, as the HSI has them
        degraded = blur.forward(self._pair.msi)
        self._textures = [_band_pass(image, *_TEXTURE)[self.usable] for image in (self._recorded, degraded)]

    def witnesses(self) -> np.ndarray:
        """Find the MSI bands that have the full resolution, and that the HSI has too."""
        grids = self._window.calibration.band_grids
        alike = np.diag(_correlations(*self._textures)) > _WITNESS
        return np.flatnonzero(alike if grids is None else alike & (grids[:, 0] == 1))

    def vouched_bands(self, witnesses: np.ndarray) -> np.ndarray:
        srf = self._window.calibration.srf[witnesses]
        details = (laplacian(image, self.usable)[self.usable] for image in (self._pair.hsi, self._recorded))
        twins = _correlations(*details)[:, witnesses] > _TWIN
        return (srf >= _RESPONDS * srf.max(1, keepdims=True)).any(0) | twins.any(1) | self._pair.flags.absent_bands

    def squared_errors(self, witnesses: np.ndarray, at_once: int) -> np.ndarray:
        """Sum the squared errors (5, MSI bands), in the order in which `self_check` names them."""
        count = self._pair.msi.shape[2]
        groups = np.array_split(witnesses, _MOST_HELD_OUT) if count > 1 else []
        held_out = [group[len(group) // 2] for group in groups if len(group)]
        interpolated = resampled(self._recorded, self._window.blur.coordinates())

        tests = [partial(self._held_out_errors, band, interpolated) for band in held_out]
        rings, *details = side_by_side(call, [partial(self._ring_errors, witnesses, interpolated), *tests], at_once)
        squares = np.zeros((5, count))
        squares[3:, witnesses], squares[:3, held_out] = np.transpose(rings), np.reshape(details, (-1, 3)).T
        return squares

    def _ring_errors(self, bands: np.ndarray, interpolated: np.ndarray) -> list[list[float]]:
        fused = self._fuse(np.arange(interpolated.shape[2]), self._pair.msi)
        return [self._scores([fused[..., band], interpolated[..., band]], band, _RINGS) for band in bands]

    def _held_out_errors(self, band: int, interpolated: np.ndarray) -> list[float]:
        blur, others = self._window.blur, np.delete(np.arange(interpolated.shape[2]), band)
        msi = self._window.with_msi_bands(others).corrected_msi
        msi = np.where(np.isnan(msi), self._pair.msi[..., others], msi)

        degraded = blur.forward(msi)
        gains = regression_gains(self._recorded[..., [band]], degraded)[:, 0]
        regressed = interpolated[..., band] + (msi - resampled(degraded, blur.coordinates())) @ gains
        images = self._fuse(others, msi)[..., band], regressed, interpolated[..., band]
        return self._scores(images, band, _DETAIL)

    def _scores(self, estimates: Iterable[np.ndarray], band: int, scales: tuple[float, float]) -> list[float]:
        # The two sensors' contrasts are matched at the scales that both resolve.
        truth = self._pair.msi[..., band] * (self._textures[0][:, band].std() / self._textures[1][:, band].std())
        errors = (detail_error(estimate, truth, self._window.blur, scales) for estimate in estimates)
        return [float(np.square(error[self.scored], dtype=float).sum()) for error in errors]

    def _fuse(self, msi_bands: np.ndarray, msi: np.ndarray) -> np.ndarray:
        """Fuse with these MSI bands, and return all of the MSI's bands as the cube has them."""
        flags, window = self._pair.flags, self._window
        flags = replace(flags, msi_guessed=None if flags.msi_guessed is None else flags.msi_guessed[..., msi_bands])
        pair, calibration = replace(self._pair, msi=msi, flags=flags), window.with_msi_bands(msi_bands).calibration
        cube = solve(self._method, pair, window.blur, calibration, self._non_negative, is_tile=True).cube
        strips = (cube.window(slice(top, top + _STRIP_ROWS), slice(None)) for top in range(0, len(msi), _STRIP_ROWS))
        return np.concatenate([mode3_product(strip.dense(), window.calibration.srf.T) for strip in strips])


def _band_pass(image: np.ndarray, fine: np.ndarray | float, coarse: np.ndarray | float) -> np.ndarray:
    return gaussian_filter(image, fine, axes=(0, 1)) - gaussian_filter(image, coarse, axes=(0, 1))


def _correlations(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between each column of one (pixels, n) and each of the other. They are 0 for a column of zeros."""
    one, other = one.astype(float), other.astype(float)
    sizes = np.outer(np.linalg.norm(one, axis=0), np.linalg.norm(other, axis=0))
    return one.T @ other / np.where(sizes > 0, sizes, np.inf)


def _decibels(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    judged = above + below > 0
    floor = 1e-10 * (above + below) + np.finfo(float).tiny
    return np.where(judged, 10 * np.log10((above + floor) / (below + floor)), np.nan)


def _mean(values: np.ndarray) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
