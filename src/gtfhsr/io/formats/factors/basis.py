"""Choosing the spectra: principal components for the bulk of the pixels, and one more for each rare spectrum.

Errors are measured in each band's tolerance: a small share of its detail, the mean absolute difference between
neighbouring pixels. A fused cube's own error is a far larger share of that, whatever its units and its offset.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gtfhsr.ops.images.components import leading_axes
from gtfhsr.ops.images.filters import filtered
from gtfhsr.ops.images.statistics import spectra_at
from gtfhsr.ops.tucker import mode3_product

TOLERANCE = 0.007  # of a band's detail. A fused cube errs by some 7 % of that or more, so this costs under 0.1 dB
LARGEST_MISS = 8.0  # tolerances, by which the mean of 2 × 2 pixels may be off in any band
_LEAST_TOLERANCE = 1e-6  # of a band's root mean square: float32 holds little more
_MEAN_OF_FOUR = np.full((2, 2), 0.25)
_OUTLIERS_AT_ONCE = 16  # from each cell. One that has more is looked at again
_FIRST_CELLS, _CELLS_AT_ONCE = 4, 256  # what many cells lack shows in a few, which spares the rest a second look


class Moments(NamedTuple):
    """Sums over a sample of an image's pixels."""

    root: np.ndarray  # (components, bands): root.T @ root is the sum of the spectra's outer products
    differences: np.ndarray  # (bands,): the sum of absolute differences from a neighbour
    pixels: np.ndarray  # (): how many


class Cell(NamedTuple):
    """A window of an image, as scores · basis."""

    read: Callable[[], np.ndarray]  # gives the scores (rows, cols, components), with zeros for no data
    basis: np.ndarray


class Spectra(NamedTuple):
    axes: np.ndarray  # (bands, components), orthonormal, in tolerances
    tolerances: np.ndarray  # (bands,)

    @property
    def basis(self) -> np.ndarray:
        """(components, bands), in the image's units."""
        return self.axes.T * self.tolerances

    def projection(self, basis: np.ndarray) -> np.ndarray:
        """The matrix that takes scores on another basis to scores on this one."""
        return basis / self.tolerances @ self.axes

    def remainder(self, spectra: np.ndarray) -> np.ndarray:
        """What the basis lacks of (n, bands), in tolerances."""
        return spectra / self.tolerances - self.projection(spectra) @ self.axes.T


def tolerances_of(moments: Sequence[Moments]) -> np.ndarray:
    pixels = max(sum(int(part.pixels) for part in moments), 1)
    detail = sum(part.differences for part in moments) / pixels
    size = np.sqrt(sum(np.square(part.root).sum(0) for part in moments) / pixels)
    tolerances = np.maximum(TOLERANCE * detail, _LEAST_TOLERANCE * size)
    # A band that is zero in the whole sample may still have values somewhere.
    tolerances[tolerances == 0] = tolerances[tolerances > 0].min() if tolerances.any() else 1e-9
    return tolerances


def choose_spectra(
    moments: Sequence[Moments],
    cells: Sequence[Cell],
    share: float = 1.0,
    each: Callable[..., Iterable[Any]] = map,
) -> Spectra:
    """Find one basis that holds all cells to within `share` of the tolerances. `each` may map on several threads."""
    root, tolerances = np.vstack([part.root for part in moments]), share * tolerances_of(moments)
    pixels = max(sum(int(part.pixels) for part in moments), 1)

    # Drop trailing components, until their mean square over the bands would pass one tolerance.
    powers, axes = leading_axes(root[None] / tolerances, root.shape[1])
    dropped = np.cumsum(powers[::-1])[::-1] * len(root) / pixels
    spectra = Spectra(axes[:, : max(np.count_nonzero(dropped > len(powers)), 1)], tolerances)

    # A rare spectrum weighs nothing in a mean square, so look at every pixel.
    first = range(0, len(cells), -(-len(cells) // _FIRST_CELLS) or 1)
    for waiting in [cells[n] for n in first], [cell for n, cell in enumerate(cells) if n not in first]:
        while waiting and spectra.axes.shape[1] < len(tolerances):
            batch, waiting = waiting[:_CELLS_AT_ONCE], waiting[_CELLS_AT_ONCE:]
            bases = {id(cell.basis): cell.basis for cell in batch}  # the cells of a block share one
            lacks = dict(zip(bases, each(partial(_Lack.of, spectra), bases.values())))
            outliers = list(each(_outliers, batch, [lacks[id(cell.basis)] for cell in batch]))
            if (extended := _extend(spectra, np.vstack(outliers))) is not spectra:
                waiting += [cell for cell, found in zip(batch, outliers) if len(found) == _OUTLIERS_AT_ONCE]
            spectra = extended
    return spectra


class _Lack(NamedTuple):
    """What the scene's basis lacks of another, in tolerances."""

    remainder: np.ndarray  # (components, bands)
    bound: np.ndarray  # (components, n): no band is off by more than the norm of a pixel's scores times this

    @classmethod
    def of(cls, spectra: Spectra, basis: np.ndarray) -> "_Lack":
        remainder = spectra.remainder(basis)
        axes, triangle = np.linalg.qr(remainder.T)
        return cls(remainder, triangle.T * np.linalg.norm(axes, axis=1).max())


def _outliers(cell: Cell, lack: _Lack) -> np.ndarray:
    """Find the spectra (n, bands) that the basis misses most, if by more than LARGEST_MISS."""
    means = filtered(cell.read(), _MEAN_OF_FOUR, 2)
    bounds = mode3_product(means, lack.bound)
    suspects = spectra_at(means, np.einsum("ijk,ijk->ij", bounds, bounds) > LARGEST_MISS**2)
    misses = abs(mode3_product(suspects, lack.remainder)).max(1)
    worst = np.argsort(misses)[-_OUTLIERS_AT_ONCE:]
    return suspects[worst[misses[worst] > LARGEST_MISS]] @ cell.basis


def _extend(spectra: Spectra, outliers: np.ndarray) -> Spectra:
    """Add the worst outlier's remainder as an axis, and repeat: Gram–Schmidt with pivoting."""
    remainders = spectra.remainder(outliers)
    while len(remainders) and (misses := abs(remainders).max(1)).max() > LARGEST_MISS:
        axis = remainders[misses.argmax()] / np.linalg.norm(remainders[misses.argmax()])
        remainders -= np.outer(remainders @ axis, axis)
        spectra = spectra._replace(axes=np.column_stack([spectra.axes, axis]))
    return spectra
