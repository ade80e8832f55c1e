"""Where an HSI's pixels lie on an MSI, when either is located by per-pixel coordinates or control points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.io.location.crs import converted, is_geographic, near_longitude
from gtfhsr.io.location.mesh import lattice, mesh_of
from gtfhsr.io.raster import Raster

SEARCH_STEP = 8  # HSI pixels between those that are placed to find the overlap
NO_OVERLAP = "the images do not overlap. Check their georeferencing, and that they show the same place."


@dataclass(frozen=True, eq=False)
class Placement:
    """The HSI's rows and columns that overlap the MSI, and the MSI's that those cover."""

    hsi_window: tuple[range, range]
    msi_window: tuple[range, range]
    positions: np.ndarray  # (rows, cols, 2): each HSI pixel's centre, as (row, col) indices of the MSI's window
    steps: np.ndarray  # (2, 2): the mean (MSI row, col) per HSI (row, col)


def place(hsi: Raster, msi: Raster) -> Placement:
    on_msi, size = _mapping(hsi, msi), np.array(msi.shape[:2])

    # Projecting is slow, so a sparse lattice finds the part of the HSI that matters.
    sparse = [np.linspace(0, n, n // SEARCH_STEP + 2) for n in hsi.shape[:2]]
    nodes = on_msi(*sparse)
    rows, cols = _touching(nodes, 2 * _half_extent(nodes), size)
    near = [
        range(int(along[part[0]]), min(int(along[part[-1]]) + 1, n))
        for along, part, n in zip(sparse, (rows, cols), hsi.shape)
    ]

    centres = on_msi(*(np.add(part, 0.5) for part in near))
    if min(centres.shape[:2]) < 2:
        raise InputError(NO_OVERLAP)
    reach, steps = _half_extent(centres), np.stack([np.diff(centres, axis=axis).mean((0, 1)) for axis in (0, 1)], 1)
    rows, cols = _touching(centres, reach - np.minimum(reach / 2, 0.25), size)
    kept = np.s_[rows.start : rows.stop, cols.start : cols.stop]
    centres, reach = centres[kept], reach[kept]

    # MSI pixels whose centres lie within the bounding box of the HSI's footprint.
    first = np.maximum(np.ceil((centres - reach).min((0, 1)) - 0.5), 0).astype(int)
    stop = np.minimum(np.ceil((centres + reach).max((0, 1)) - 0.5), size).astype(int)
    msi_window = range(first[0], stop[0]), range(first[1], stop[1])
    return Placement((near[0][kept[0]], near[1][kept[1]]), msi_window, centres - 0.5 - first, steps)


def _mapping(hsi: Raster, msi: Raster) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From rows and columns of the HSI to (rows, cols, 2) positions on the MSI, both counted from the corner."""
    coarse, fine = mesh_of(hsi.grid, hsi.shape), mesh_of(msi.grid, msi.shape)
    middle = fine.ground(np.array([[msi.shape[1] / 2], [msi.shape[0] / 2]]))

    def on_msi(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        ground = converted(coarse.ground(lattice(rows, cols)), hsi.grid.crs, msi.grid.crs)
        if not np.isfinite(ground).all():
            raise InputError(NO_OVERLAP)
        if is_geographic(msi.grid.crs or hsi.grid.crs):
            ground[0] = near_longitude(ground[0], middle[0, 0])
        return fine.pixels(ground)[::-1].T.reshape(len(rows), len(cols), 2)

    return on_msi


def _half_extent(centres: np.ndarray) -> np.ndarray:
    """Half the height and width of each cell's bounding box."""
    return (np.abs(np.gradient(centres, axis=0)) + np.abs(np.gradient(centres, axis=1))) / 2


def _touching(centres: np.ndarray, reach: np.ndarray, size: np.ndarray) -> tuple[range, range]:
    """The rows and columns that hold cells which reach onto the MSI."""
    touches = ((centres + reach > 0) & (centres - reach < size)).all(2)
    if not touches.any():
        raise InputError(NO_OVERLAP)
    rows, cols = np.flatnonzero(touches.any(1)), np.flatnonzero(touches.any(0))
    return range(rows[0], rows[-1] + 1), range(cols[0], cols[-1] + 1)
