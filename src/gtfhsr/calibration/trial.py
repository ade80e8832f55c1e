"""One hypothesis of how the two images relate, tried on a pair.

Everything rests on one fact: under the right hypothesis, the detail of the degraded MSI and the detail of the HSI
are linear functions of each other. "Detail" is the Laplacian on the HSI's grid. In a real pair the operator's error can
drown that. Its "coarse detail" is then used: the Laplacian of a Gaussian.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.calibration.corrections import relit, toned
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.flags.selection import training_pixels
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.displaced import Displaced
from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.fields import Field
from gtfhsr.ops.images.filters import filtered, gaussian_window, laplacian
from gtfhsr.ops.images.statistics import inverse_spread, least_squares, whitening_matrix
from gtfhsr.ops.tucker import mode3_product
from gtfhsr.runtime.cached import cached_property

_MOST_COMPONENTS = 24
_PIXELS_PER_COMPONENT = 8
_TEST_BANDS = 24
_COARSE_SIGMA = 0.8  # in HSI pixels
_COARSE_BLOCK = 3  # HSI pixels, over which coarse detail is correlated
_PIXELS_PER_COARSE_SAMPLE = 2.0
_MOST_SPECTRA = 3000  # for a covariance
_LEAST_INSIDE = 0.6  # of a footprint. The robust weights deal with the ground beyond the MSI
_LEAST_UNEXPLAINED = 1e-7  # of a canonical variate, where float32 ends
_USUAL_CONTRAST = 20.0  # times the median squared detail, above which a pixel is given less weight
_USUAL_RESIDUAL = 6.0  # times the median squared residual, the same


class Evidence:
    """A pair, with the HSI cut down to a few channels: its principal components, and then some of its bands."""

    def __init__(self, pair: Pair, test_bands: int = _TEST_BANDS) -> None:
        self.pair, bands = pair, pair.hsi.shape[2]
        spectra = pair.hsi[pair.flags.measured]
        count = int(np.clip(len(spectra) // _PIXELS_PER_COMPONENT, 1, _MOST_COMPONENTS))
        spectra = spectra[:: 1 + len(spectra) // _MOST_SPECTRA].astype(float)
        mean = spectra.mean(0)
        variances, axes = leading_axes(spectra - mean, count)
        self.components = max(int(np.sum(variances > 1e-12 * variances[0])), 1)

        live = np.flatnonzero(inverse_spread(spectra))
        tested = live[np.unique(np.linspace(0, len(live) - 1, min(test_bands, len(live))).astype(int))]
        self.mixing = np.hstack([axes[:, : self.components], np.eye(bands)[:, tested]]) / (np.sqrt(variances[0]) or 1)
        self.mean = mean @ self.mixing
        self.channels = mode3_product(pair.hsi - mean.astype(pair.hsi.dtype), self.mixing)
        self.is_coarse = False

        self.held_out = _held_out(pair.hsi.shape, 2)
        self._parts: dict[bytes, Evidence] = {}
        self._detail: tuple[np.ndarray, np.ndarray] | None = None

    def coarser(self) -> "Evidence":
        """Return the same evidence, to be judged by its coarse detail."""
        other = copy.copy(self)
        other.is_coarse, other.held_out = True, _held_out(self.pair.hsi.shape, _COARSE_BLOCK)
        other._parts, other._detail = {}, None
        return other

    def detail_of(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        detail = laplacian(image, valid)
        return filtered(detail, gaussian_window(_COARSE_SIGMA)) * valid[..., None] if self.is_coarse else detail

    def detail(self, valid: np.ndarray) -> np.ndarray:
        """Return the channels' detail. One trial after another asks for it with the same mask."""
        if (kept := self._detail) is None or not np.array_equal(kept[0], valid):
            kept = self._detail = valid, self.detail_of(self.channels, valid)
        return kept[1]

    def of_bands(self, chosen: np.ndarray) -> "Evidence":
        if (key := chosen.tobytes()) not in self._parts:
            part = Evidence(replace(self.pair, hsi=self.pair.hsi[..., chosen]))
            self._parts[key] = part.coarser() if self.is_coarse else part
        return self._parts[key]


def _held_out(shape: tuple[int, ...], block: int) -> np.ndarray:
    """Mark a quarter of the pixels, in blocks. They are kept out of the fits that they are to judge."""
    rows, cols = (np.arange(size) // block for size in shape[:2])
    return (2 * rows[:, None] + cols) % 4 == 1


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """What is assumed. Parts that are None are not corrected. `Calibration` and `Corrections` define them."""

    blur: Blur  # on the regular grid
    optics: np.ndarray | None = None  # (row, col) σ in MSI pixels, if the PSF is a square pixel behind a Gaussian
    widths: int = 1  # of the optics that are fitted: none, one for both axes, or two
    moved: bool = False  # whether the shift is fitted
    displacement: Field | None = None
    displacement_curvature: float | None = None  # as held-out pixels chose it
    detectors: np.ndarray | None = None
    detector_shifts: np.ndarray | None = None
    tone: np.ndarray | None = None
    light: Field | None = None
    light_curvature: float | None = None


class Canonical(NamedTuple):
    """Canonical correlation analysis (Hotelling, 1936) of the two images' detail, for k pairs of variates."""

    correlations: np.ndarray  # (k,), falling
    msi_weights: np.ndarray  # (MSI bands, k): a change of the MSI's detail times these lowers the residuals by as much
    residuals: np.ndarray  # (rows, cols, k), of unit variance: what the MSI's variates leave of the HSI's
    weights: np.ndarray  # (rows, cols): low at outliers, and zero at pixels that are not used


@dataclass(frozen=True, eq=False)
class Trial:
    evidence: Evidence
    hypothesis: Hypothesis
    msi: np.ndarray  # with its tone and light corrected
    holding_out: bool = True  # whether fits leave out the held-out pixels

    @classmethod
    def of(cls, evidence: Evidence, hypothesis: Hypothesis) -> "Trial":
        return cls(evidence, hypothesis, evidence.pair.msi).assuming(tone=hypothesis.tone)

    def assuming(self, **changes: Any) -> "Trial":
        """The trial of a changed hypothesis."""
        trial = replace(self, hypothesis=replace(self.hypothesis, **changes))
        if changes.keys() & {"tone", "light"}:
            light, msi = trial.hypothesis.light, toned(self.evidence.pair.msi, trial.hypothesis.tone)
            lit = msi if light is None else relit(msi, light.over(self.blur.coarse_shape), self.blur)
            return replace(trial, msi=lit)
        return trial

    def coarser(self) -> "Trial":
        """The trial of the same hypothesis on the coarse detail."""
        return self if self.evidence.is_coarse else replace(self, evidence=self.evidence.coarser())

    @cached_property
    def blur(self) -> Blur:
        blur, field = self.hypothesis.blur, self.hypothesis.displacement
        return blur if field is None else Displaced(self.regular, field.over(blur.coarse_shape))

    @property
    def regular(self) -> Degradation:
        assert isinstance(self.hypothesis.blur, Degradation)
        return self.hypothesis.blur

    @cached_property
    def rectified(self) -> tuple[np.ndarray, Any]:
        """The MSI with the displacement undone, and the regular blur that degrades it."""
        blur = self.blur
        return (blur.rectified(self.msi), blur.regular) if isinstance(blur, Displaced) else (self.msi, blur)

    def through(self, other: Degradation) -> np.ndarray:
        """The MSI under another regular blur, with the same displacement."""
        msi, blur = self.rectified
        return blur.like(other.psf, np.add(blur.offset, other.offset) - self.regular.offset).forward(msi)

    @cached_property
    def degraded_msi(self) -> np.ndarray:
        """The MSI as the HSI would see it."""
        msi, blur = self.rectified
        return blur.forward(msi)

    @cached_property
    def shift_jacobian(self) -> list[np.ndarray]:
        """How the detail of `degraded_msi` changes as the HSI moves one MSI pixel down, and one to the right."""
        msi, blur = self.rectified
        return [self.detail(blur.derivative(msi, axis)) for axis in (0, 1)]

    @cached_property
    def valid(self) -> np.ndarray:
        return training_pixels(self.evidence.pair.flags, self.blur, _LEAST_INSIDE)

    @property
    def fitted(self) -> np.ndarray:
        """The pixels that fits may use."""
        return self.valid & ~self.evidence.held_out if self.holding_out else self.valid

    def detail(self, image: np.ndarray) -> np.ndarray:
        if self._is_darkened:
            image = image / np.maximum(self.blur.coverage(), _LEAST_INSIDE).astype(image.dtype)
        return self.evidence.detail_of(image, self.valid)

    @property
    def _is_darkened(self) -> bool:
        """Whether the outer pixels see a zero border, which would darken the MSI's dark offset too."""
        return getattr(self.hypothesis.blur, "boundary", None) == "zero"

    @cached_property
    def msi_detail(self) -> np.ndarray:
        return self.detail(self.degraded_msi)

    @cached_property
    def channels(self) -> np.ndarray:
        """The HSI's channels as they would be if every detector lay where the first does."""
        channels = self.evidence.channels
        for bands, moved in self.other_detectors():
            own = mode3_product(self.evidence.pair.hsi[..., bands], self.evidence.mixing[bands])
            gains = least_squares(self.detail(moved)[self.valid], self.detail(own)[self.valid])
            channels = channels + mode3_product(self.degraded_msi - moved, gains)
        return channels

    def other_detectors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The bands of each detector but the first, and the MSI as it would see it."""
        detectors, shifts = self.hypothesis.detectors, self.hypothesis.detector_shifts
        if detectors is None or shifts is None:
            return []
        blurs = (self.regular.like(self.regular.psf, self.regular.offset + shift) for shift in shifts[1:])
        return [(detectors == number, self.through(blur)) for number, blur in enumerate(blurs, 1)]

    @cached_property
    def hsi_detail(self) -> np.ndarray:
        if self.hypothesis.detectors is None and not self._is_darkened:
            return self.evidence.detail(self.valid)
        return self.detail(self.channels + self.evidence.mean.astype(self.channels.dtype))

    @cached_property
    def canonical(self) -> Canonical:
        """By reweighted least squares, so that clouds and glints do not decide."""
        count, pixels = self.evidence.components, np.flatnonzero(self.valid)
        sample = np.unravel_index(pixels[:: 1 + len(pixels) // _MOST_SPECTRA], self.valid.shape)
        scale = inverse_spread(self.degraded_msi[sample]) if len(pixels) else np.zeros(self.msi.shape[2])
        hsi, msi = self.hsi_detail[sample][:, :count].astype(float), self.msi_detail[sample] * scale
        weights = _outlier_weights(msi, _USUAL_CONTRAST) * _outlier_weights(hsi, _USUAL_CONTRAST)
        for _ in range(2):
            correlations, of_hsi, of_msi = _canonical_pairs(hsi, msi, weights)
            spread = np.sqrt(np.maximum(1 - correlations**2, _LEAST_UNEXPLAINED))
            of_hsi, of_msi = of_hsi / spread, of_msi * correlations / spread
            weights = _outlier_weights(hsi @ of_hsi - msi @ of_msi, _USUAL_RESIDUAL)

        of_msi = of_msi * scale[:, None]
        residuals = mode3_product(self.hsi_detail[..., :count], of_hsi) - mode3_product(self.msi_detail, of_msi)
        weights = _outlier_weights(residuals.reshape(self.valid.size, -1), _USUAL_RESIDUAL).reshape(self.valid.shape)
        return Canonical(correlations, of_msi, residuals, weights * self.valid)

    @property
    def agreement(self) -> float:
        """The first canonical correlation squared, less what so few pixels would give by chance."""
        correlations, pixels = self.canonical.correlations, max(float(self.valid.sum()), 1)
        pixels /= _PIXELS_PER_COARSE_SAMPLE if self.evidence.is_coarse else 1
        chance = min((np.sqrt(self.evidence.components) + np.sqrt(self.msi.shape[2] - 1)) ** 2 / pixels, 0.9)
        return float(np.clip(1 - (1 - correlations[0] ** 2) / (1 - chance), 0, 1))


def _outlier_weights(values: np.ndarray, usual: float) -> np.ndarray:
    """Cauchy's weights for the rows of (pixels, k). Pixels with no detail at all do not set the scale."""
    squares = np.einsum("ij,ij->i", values, values).astype(float)
    varied = squares[squares > 1e-6 * squares.sum() / max(len(squares), 1)]
    return 1 / (1 + squares / (usual * np.median(varied))) if len(varied) else np.ones(len(squares))


def _canonical_pairs(one: np.ndarray, other: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The correlations, and the two sets of weights that make variates of unit variance."""
    both = np.hstack([one, other]) * np.sqrt(weights / weights.sum())[:, None]
    covariance, split = both.T @ both, one.shape[1]
    first, second = whitening_matrix(covariance[:split, :split]), whitening_matrix(covariance[split:, split:])
    left, correlations, right = np.linalg.svd(first.T @ covariance[:split, split:] @ second, full_matrices=False)
    return np.minimum(correlations, 1), first @ left, second @ right.T
