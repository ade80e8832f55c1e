"""The spatial degradation D: blur, then keep every ratio-th pixel."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import check_choice, per_axis, real_array, whole_per_axis
from gtfhsr.ops.kronecker import low_rank_factors
from gtfhsr.ops.sensors import psf as psfs
from gtfhsr.ops.stencil import BOUNDARIES, SINGLE, convolution, gather
from gtfhsr.ops.upsampling import consistent_upsampling
from gtfhsr.runtime.cached import cached_property

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_LEAST_INSIDE = 0.2  # of a footprint. Under the zero border, less would amplify noise without bound


class Blur(Protocol):
    """What the methods need of D, be it a PSF, a displaced one or a user's matrix."""

    shape: tuple[int, int]
    coarse_shape: tuple[int, int]
    ratio: tuple[int, int]

    @property
    def noise_gain(self) -> float:
        """The variance that is left of white noise of variance 1."""

    def forward(self, cube: np.ndarray) -> np.ndarray: ...

    def adjoint(self, hsi: np.ndarray) -> np.ndarray: ...

    def positions(self) -> np.ndarray:
        """Where the HSI's pixels are centred on the MSI: (HSI rows, HSI cols, 2), as (row, col)."""

    def coordinates(self) -> np.ndarray:
        """Where the MSI's pixels lie on the HSI: (MSI rows, MSI cols, 2), as (row, col)."""

    def inside(self) -> np.ndarray:
        """The share of each HSI pixel's footprint that does not depend on the border rule."""

    def coverage(self) -> np.ndarray:
        """(HSI rows, HSI cols, 1): an image of ones, degraded. It is below 1 at a zero border."""

    def upsample(self, coarse: np.ndarray) -> Callable[..., np.ndarray]:
        """A smooth image that degrades to `coarse`, as a function (bands=None, onto=None) -> image."""


class KroneckerBlur(Blur, Protocol):
    """A D that is a sum of Kronecker products, as Algorithms 1 and 2 need. Axis 0 is P1 and axis 1 is P2."""

    def centres(self, axis: int) -> np.ndarray:
        """Where the HSI's rows or columns lie, in MSI pixels."""

    def factor_products(self, axis: int, matrix: np.ndarray) -> np.ndarray:
        """P^(r) · matrix for each Kronecker term r, stacked."""

    def factor_adjoint(self, axis: int, stack: np.ndarray) -> np.ndarray:
        """Σ_r P^(r)ᵀ · stack[r]."""


class RegularGrid:
    """The positions and coordinates of a blur whose HSI pixels lie in straight rows and columns."""

    def positions(self: KroneckerBlur) -> np.ndarray:
        return _grid(self.centres(0), self.centres(1))

    def coordinates(self: KroneckerBlur) -> np.ndarray:
        return _grid(*((np.arange(n) - self.centres(axis)[0]) / self.ratio[axis] for axis, n in enumerate(self.shape)))


class Degradation(RegularGrid):
    """Blur and subsampling, as a linear operator that never forms its matrix.

    hsi[i, j] = Σ psf[a, b] · cube[offset + ratio·i − (a − h//2), offset + ratio·j − (b − w//2)]

    Parameters
    ----------
    psf
        Any h × w array with a positive sum. It is scaled to unit sum.
    shape
        The cube's (rows, cols).
    ratio
        MSI pixels per HSI pixel: a number or (row, col).
    offset
        Where HSI pixel (0, 0) lies, in MSI pixels: a number or (row, col). Between pixels the cube is
        read by cubic convolution.
    boundary
        "reflect" (the edge pixel is repeated), "periodic" or "zero".
    coarse_shape
        The HSI's (rows, cols). The default is shape / ratio, rounded up.

    Examples
    --------
    >>> blur = Degradation(np.ones((3, 3)), (6, 9), ratio=3, offset=1)
    >>> blur.forward(np.ones((6, 9, 5))).shape
    (2, 3, 5)
    """

    def __init__(
        self,
        psf: Any,
        shape: tuple[int, int],
        ratio: int | tuple[int, int],
        offset: float | tuple[float, float] = 0,
        boundary: str = "reflect",
        coarse_shape: tuple[int, int] | None = None,
    ) -> None:
        check_choice(boundary, BOUNDARIES, "boundary")
        self.psf, self.boundary = psfs.normalised(psf), boundary
        self.shape, self.ratio = whole_per_axis(shape, "shape"), whole_per_axis(ratio, "ratio")
        self.offset = per_axis(offset, "offset")
        self.coarse_shape = whole_per_axis(coarse_shape or np.ceil(np.divide(self.shape, self.ratio)), "shape")
        self._weights, self._first = at_whole_offset(self.psf, self.offset)

    def forward(self, cube: np.ndarray) -> np.ndarray:
        """D applied to (rows, cols) or (rows, cols, bands)."""
        return self._apply(cube, self.shape, self._tables)

    def adjoint(self, hsi: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        return self._apply(hsi, self.coarse_shape, self._adjoint_tables)

    def as_linear_operator(self, dtype: Any = np.float64) -> "LinearOperator":
        """D as a SciPy `LinearOperator` on one band, flattened in C order. A matrix's columns are taken as bands.

        Parameters
        ----------
        dtype
            The type that the operator declares: float32 or float64. It computes in float32 only if its input is
            float32 too.

        Examples
        --------
        >>> operator = Degradation(np.ones((3, 3)), (6, 9), ratio=3, offset=1).as_linear_operator()
        >>> operator.shape, (operator.T @ np.ones(6)).shape
        ((6, 54), (54,))
        """
        from scipy.sparse.linalg import LinearOperator

        if dtype not in (np.float32, np.float64, "float32", "float64", float):
            raise InputError(f"The dtype is {dtype!r}. Give float32 or float64.")

        def on_columns(apply: Callable[..., np.ndarray], shape: tuple[int, int]) -> Callable[..., np.ndarray]:
            def applied(columns: np.ndarray) -> np.ndarray:
                columns = np.asarray(columns, np.result_type(columns.dtype, dtype))
                if columns.dtype.kind == "c":
                    return applied(columns.real) + 1j * applied(columns.imag)
                return apply(columns.reshape(*shape, -1)).reshape(-1, *columns.shape[1:])

            return applied

        forward, adjoint = on_columns(self.forward, self.shape), on_columns(self.adjoint, self.coarse_shape)
        size = math.prod(self.coarse_shape), math.prod(self.shape)
        return LinearOperator(size, forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype)

    def derivative(self, cube: np.ndarray, axis: int) -> np.ndarray:
        """How `forward` of (rows, cols, bands) changes with the offset along an axis, by central differences."""
        slope = np.gradient(np.pad(self._weights, 2), axis=axis)[1:-1, 1:-1]
        geometry = zip(self.shape, self.coarse_shape, np.add(self._first, 1), self.ratio, slope.shape)
        rows, cols = (convolution(*line, self.boundary) for line in geometry)
        return gather(cube, slope, rows, cols)

    def kronecker_terms(self, rank: int | None = None) -> list[tuple[np.ndarray, np.ndarray]]:
        """The pairs (P1, P2) with hsi = Σ cube ×₁ P1 ×₂ P2, from the PSF's SVD, strongest first."""
        count = len(low_rank_factors(self._weights, rank)[0])
        return list(zip(*(self.factor_products(axis, np.eye(self.shape[axis]))[:count] for axis in (0, 1))))

    def footprint(self, axis: int, coarse: range) -> range:
        """The MSI pixels that these HSI pixels read, before the border rule."""
        first, ratio = self._first[axis], self.ratio[axis]
        return range(first + ratio * coarse[0] - self._weights.shape[axis] + 1, first + ratio * coarse[-1] + 1)

    def like(self, psf: Any, offset: Any) -> "Degradation":
        """Another blur between the same two grids."""
        return Degradation(psf, self.shape, self.ratio, offset, self.boundary, self.coarse_shape)

    @property
    def noise_gain(self) -> float:
        return float(np.sum(self._weights**2))

    def centres(self, axis: int) -> np.ndarray:
        first = self.offset[axis] - psfs.centroid(self.psf)[axis]
        return first + self.ratio[axis] * np.arange(self.coarse_shape[axis])

    def inside(self) -> np.ndarray:
        if self.boundary == "periodic":
            return np.ones(self.coarse_shape)
        within = []
        for axis, width in enumerate(self._weights.shape):
            read = self._first[axis] + self.ratio[axis] * np.arange(self.coarse_shape[axis])[:, None] - np.arange(width)
            within.append((read >= 0) & (read < self.shape[axis]))
        return within[0] @ self._weights @ within[1].T

    def coverage(self) -> np.ndarray:
        return (self.inside() if self.boundary == "zero" else np.ones(self.coarse_shape))[..., None]

    def factor_products(self, axis: int, matrix: np.ndarray) -> np.ndarray:
        table = self._tables[axis]
        return np.stack([gather(matrix[:, None], taps[:, None], table, SINGLE)[:, 0] for taps in self._taps[axis]])

    def factor_adjoint(self, axis: int, stack: np.ndarray) -> np.ndarray:
        total = np.zeros((self.shape[axis], 1, stack.shape[2]), stack.dtype)
        for taps, matrix in zip(self._taps[axis], stack):
            gather(matrix[:, None], taps[:, None], self._adjoint_tables[axis], SINGLE, total)
        return total[:, 0]

    def upsample(self, coarse: np.ndarray) -> Callable[..., np.ndarray]:
        periodic = self.boundary == "periodic" and tuple(np.multiply(self.coarse_shape, self.ratio)) == self.shape
        if self.boundary == "zero":  # undo the darkening at the border
            coarse = coarse / np.maximum(self.inside(), _LEAST_INSIDE)[..., None].astype(coarse.dtype)
        return consistent_upsampling(coarse, self._weights, self._first, self.ratio, self.shape, periodic)

    @cached_property
    def _tables(self) -> list[Any]:
        geometry = zip(self.shape, self.coarse_shape, self._first, self.ratio, self._weights.shape)
        return [convolution(*axis, self.boundary) for axis in geometry]

    @cached_property
    def _taps(self) -> tuple[np.ndarray, np.ndarray]:
        return low_rank_factors(self._weights)

    @cached_property
    def _adjoint_tables(self) -> list[Any]:
        return [table.transposed(size) for table, size in zip(self._tables, self.shape)]

    def _apply(self, image: np.ndarray, shape: tuple[int, int], tables: list[Any]) -> np.ndarray:
        image = real_array(image, "image")
        if image.ndim not in (2, 3) or image.shape[:2] != shape:
            raise InputError(f"The image has shape {image.shape}. Give {shape}, with any bands last.")
        out = gather(np.atleast_3d(image), self._weights, tables[0], tables[1])
        return out if image.ndim == 3 else out[..., 0]


def window_blur(
    blur: Degradation, fine: Sequence[slice | range], coarse: Sequence[slice | range], boundary: str = "reflect"
) -> Degradation:
    """Restrict a blur to some rows and columns of each grid."""
    row, col = (blur.offset[n] + blur.ratio[n] * coarse[n].start - fine[n].start for n in (0, 1))
    shape, coarse_shape = ((rows.stop - rows.start, cols.stop - cols.start) for rows, cols in (fine, coarse))
    return Degradation(blur.psf, shape, blur.ratio, (row, col), boundary, coarse_shape)


def at_whole_offset(psf: np.ndarray, offset: tuple[float, float]) -> tuple[np.ndarray, tuple[int, int]]:
    """The PSF with the offset's fraction folded in, and the pixel that its tap (0, 0) reads for HSI pixel (0, 0).

    Both axes are shifted separately, so the PSF's rank stays as it is.
    """
    first = []
    for axis, position in enumerate(offset):
        whole, t = divmod(round(position, 9), 1)
        first.append(int(whole) + psf.shape[axis] // 2 + (2 if t else 0))
        if t:  # Keys' cubic weights of the pixels at +2, +1, 0 and −1
            cubic = np.array([t * t * (t - 1), t * (1 + 4 * t - 3 * t * t), 2 + t * t * (3 * t - 5), -t * (1 - t) ** 2])
            shift = sum(weight / 2 * np.eye(psf.shape[axis] + 3, psf.shape[axis], -n) for n, weight in enumerate(cubic))
            psf = psf @ np.transpose(shift) if axis else shift @ psf
    return np.ascontiguousarray(psf), (first[0], first[1])


def _grid(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    grid = np.empty((len(rows), len(cols), 2), np.float32)
    grid[..., 0], grid[..., 1] = rows[:, None], cols
    return grid
