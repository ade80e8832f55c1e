"""The degradation of an HSI whose pixels do not lie on a regular grid of the MSI.

It rectifies the fine image, which is to resample it to a grid that follows the HSI's, and degrades that. Only what
the MSI shows is resampled on the way there, and only the upsampled HSI on the way back. The HSI's spectra never are.
"""

import copy
from collections.abc import Callable

import numpy as np

from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.images.filters import interpolated, resampled
from gtfhsr.runtime.cached import cached_property

_MARGIN = 2  # HSI pixels by which the rectified grid passes the HSI's edge
_INVERSION_STEPS = 8


class Displaced:
    """The `Blur` in which HSI pixel (i, j) lies `displacement[i, j]` MSI pixels from where `nominal` has it.

    `displacement` is (HSI rows, HSI cols, 2), as (row, col). It is smooth but may be large: a swath's is a rotation.
    """

    def __init__(self, nominal: Degradation, displacement: np.ndarray) -> None:
        self.nominal, self.displacement = nominal, displacement.astype(np.float32, copy=False)
        self.shape, self.coarse_shape, self.ratio = nominal.shape, nominal.coarse_shape, nominal.ratio

        self._spans = []
        for axis, ratio in enumerate(self.ratio):
            read, centres = nominal.footprint(axis, range(self.coarse_shape[axis])), nominal.centres(axis)
            first, last = centres[0] - _MARGIN * ratio, centres[-1] + _MARGIN * ratio
            self._spans.append(np.arange(min(read.start, int(first)), max(read.stop, int(last) + 1)))
        self.origin = np.array([span[0] for span in self._spans])
        rectified_shape, offset = (len(self._spans[0]), len(self._spans[1])), tuple(nominal.offset - self.origin)
        self.regular = Degradation(nominal.psf, rectified_shape, self.ratio, offset, "reflect", self.coarse_shape)

    def rectified(self, image: np.ndarray) -> np.ndarray:
        """A fine image on the grid that `regular` degrades."""
        return resampled(image, self._sources, self.nominal.boundary)

    def forward(self, cube: np.ndarray) -> np.ndarray:
        return self.regular.forward(self.rectified(cube))

    def adjoint(self, hsi: np.ndarray) -> np.ndarray:
        """The transpose of `forward`, as far as the displacement preserves areas."""
        return resampled(self.regular.adjoint(hsi), self._targets, "zero")

    @property
    def noise_gain(self) -> float:
        return self.nominal.noise_gain

    def positions(self) -> np.ndarray:
        return self.nominal.positions() + self.displacement

    def coordinates(self) -> np.ndarray:
        return self._coordinates

    def inside(self) -> np.ndarray:
        return self._inside

    def coverage(self) -> np.ndarray:
        return (self._inside if self.nominal.boundary == "zero" else np.ones(self.coarse_shape))[..., None]

    def upsample(self, coarse: np.ndarray) -> Callable[..., np.ndarray]:
        rectified = self.regular.upsample(coarse)

        def upsampled(bands: np.ndarray | None = None, onto: np.ndarray | None = None) -> np.ndarray:
            return resampled(rectified(bands), self._targets, "reflect", onto)

        return upsampled

    def shifted(self, by: np.ndarray) -> "Displaced":
        """With the HSI this many rectified pixels further along its own rows and columns."""
        other = copy.copy(self)
        other._sources, other._targets = self._sources, self._targets
        other._coordinates = self._coordinates - (by / self.ratio).astype(np.float32)
        other.regular = self.regular.like(self.regular.psf, self.regular.offset + by)
        return other

    @cached_property
    def _sources(self) -> np.ndarray:
        """Where each rectified pixel lies on the MSI."""
        rows, cols = ((span - self.nominal.centres(n)[0]) / self.ratio[n] for n, span in enumerate(self._spans))
        sources = interpolated(self.displacement, rows, cols)
        sources[..., 0] += self._spans[0][:, None]
        sources[..., 1] += self._spans[1]
        return sources

    @cached_property
    def _inside(self) -> np.ndarray:
        if self.nominal.boundary == "periodic":
            return np.ones(self.coarse_shape)
        rows, cols = (abs(self._sources[..., axis] - (n - 1) / 2) < n / 2 for axis, n in enumerate(self.shape))
        return self.regular.forward((rows & cols).astype(np.float32))

    @cached_property
    def _coordinates(self) -> np.ndarray:
        """The inverse of `positions`, on a lattice about as dense as the HSI, and interpolated from there."""
        lattice = (
            np.indices([n // ratio + 2 for n, ratio in zip(self.shape, self.ratio)]).transpose(1, 2, 0) * self.ratio
        )
        coarse = located(self.positions(), lattice).astype(np.float32)
        return interpolated(coarse, *(np.arange(n) / ratio for n, ratio in zip(self.shape, self.ratio)))

    @cached_property
    def _targets(self) -> np.ndarray:
        """Where each MSI pixel lies on the rectified grid."""
        targets = np.empty_like(self._coordinates)
        for axis, ratio in enumerate(self.ratio):
            targets[..., axis] = self._coordinates[..., axis] * ratio + float(self.regular.centres(axis)[0])
        return targets


def located(positions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The HSI's (row, col) under these (rows, cols, 2) points of the MSI, given where its pixels lie.

    The positions are an affine map plus a smooth rest, so the inverse is the fixed point of a contraction.
    """
    size = np.array(positions.shape[:2])
    steps = [np.diff(positions, axis=n).mean((0, 1), dtype=float) if size[n] > 1 else np.eye(2)[n] for n in (0, 1)]
    rest = positions - np.indices(positions.shape[:2]).transpose(1, 2, 0) @ np.array(steps)
    corner, inverse = rest.mean((0, 1)), np.linalg.inv(steps)
    rest = ((rest - corner) @ inverse).astype(np.float32)

    coordinates = affine = ((points - corner) @ inverse).astype(np.float32)
    for _ in range(_INVERSION_STEPS):
        previous, coordinates = coordinates, affine - resampled(rest, np.clip(coordinates, 0, size - 1))
        if abs(coordinates - previous).max() < 1e-3:
            break
    return coordinates


def shifted(blur: Blur, by: np.ndarray) -> Blur:
    """The blur of a detector that lies this many MSI pixels from the one that `blur` describes."""
    if isinstance(blur, Degradation):
        return blur.like(blur.psf, blur.offset + by)
    return blur.shifted(by) if isinstance(blur, Displaced) else blur


def displaced(nominal: Degradation, displacement: np.ndarray | None) -> Degradation | Displaced:
    return nominal if displacement is None else Displaced(nominal, displacement)
