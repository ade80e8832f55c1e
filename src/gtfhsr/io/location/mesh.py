"""One mapping between pixels and the ground, for transforms, control points and swaths alike.

Pixel positions are (2, n) arrays of (col, row), counted from the outer corner of the first pixel.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads ndimage only on first use

from gtfhsr.errors import InputError, warn
from gtfhsr.io.location.crs import is_geographic, near_longitude
from gtfhsr.io.location.rounding import smooth_and_complete
from gtfhsr.io.raster import Grid, Swath

MAX_SWATH_PIXELS = 2**26
MAX_CONTROL_POINTS = 2000  # of more, as many are used, spread over the list
AFFINE_TOLERANCE = 0.02  # pixels by which a transform may miss a control point
SPLINE_NODES = 129  # a side; the spline through the control points is evaluated there
WRITTEN_POINTS = 33  # a side; a swath as control points
NEWTON_STEPS, NEWTON_TOLERANCE = 20, 1e-4  # the tolerance is in pixels

ControlPoints = tuple[tuple[float, float, float, float], ...]


@dataclass(frozen=True, eq=False)
class Mesh:
    """An affine mapping, plus a bend that is bilinear between nodes and constant beyond them."""

    affine: np.ndarray  # (2, 3), from (col, row, 1) to (x, y)
    bend: np.ndarray | None = None  # (2, node rows, node cols), in x and y
    first_node: float = 0.5  # its column, and its row
    spacing: tuple[float, float] = (1, 1)  # of the nodes, in columns and rows

    def ground(self, pixels: np.ndarray) -> np.ndarray:
        ground = self.affine[:, :2] @ pixels + self.affine[:, 2:]
        if self.bend is None:
            return ground
        nodes = ((pixels - self.first_node) / np.reshape(self.spacing, (2, 1)))[::-1]
        return ground + [scipy.ndimage.map_coordinates(plane, nodes, order=1, mode="nearest") for plane in self.bend]

    def pixels(self, ground: np.ndarray) -> np.ndarray:
        """The inverse of `ground`, by Newton's method."""
        inverse = np.linalg.inv(self.affine[:, :2])
        pixels = inverse @ (ground - self.affine[:, 2:])
        moving = np.arange(0 if self.bend is None else pixels.shape[1])
        for _ in range(NEWTON_STEPS):
            miss = inverse @ (ground[:, moving] - self.ground(pixels[:, moving]))
            unsettled = np.abs(miss).max(0) > NEWTON_TOLERANCE
            moving, (col_miss, row_miss) = moving[unsettled], miss[:, unsettled]
            if not moving.size:
                break
            at = pixels[:, moving]
            (a, c), (b, d) = (inverse @ (self.ground(at + h) - self.ground(at - h)) / 2 for h in np.eye(2)[..., None])
            area = np.maximum(a * d - b * c, 0.2)  # relief can fold a swath over itself
            pixels[:, moving] += np.array([d * col_miss - b * row_miss, a * row_miss - c * col_miss]) / area
        return pixels


def is_located(grid: Grid) -> bool:
    return grid.transform is not None or grid.swath is not None or grid.control_points is not None


def lattice(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The pixel positions at each of these rows and columns, row by row."""
    return np.reshape(np.meshgrid(cols, rows), (2, -1))


def mesh_of(grid: Grid, shape: tuple[int, ...]) -> Mesh:
    if grid.transform is not None:
        mesh = Mesh(np.reshape(grid.transform, (2, 3)).astype(float))
    elif grid.swath is not None:
        mesh = _through_swath(grid.swath, is_geographic(grid.crs))
    else:
        assert grid.control_points is not None
        mesh = _through_points(grid.control_points, is_geographic(grid.crs), shape)
    if not abs(np.linalg.det(mesh.affine[:, :2])) > 0:
        raise InputError("the georeferencing gives the pixels no area. Repair or remove it.")
    return mesh


def control_points_of(grid: Grid, shape: tuple[int, ...]) -> ControlPoints | None:
    """The grid's own control points, or some of its swath's pixels."""
    if grid.swath is None:
        return grid.control_points
    rows, cols = (np.unique(np.linspace(0, size - 1, WRITTEN_POINTS).round()) + 0.5 for size in shape[:2])
    pixels = lattice(rows, cols)
    return tuple(zip(*pixels[::-1].tolist(), *mesh_of(grid, shape).ground(pixels).tolist()))


def grid_from_points(name: str, points: np.ndarray, crs: str | None) -> Grid:
    """From control points (n, 4), as (row, col, x, y). It has a transform too if one fits them all."""
    points = points[np.isfinite(points).all(1)]
    points = points[np.sort(np.unique(points[:, :2], axis=0, return_index=True)[1])]
    if len(points) > MAX_CONTROL_POINTS:
        points = points[np.sort(np.random.default_rng(0).choice(len(points), MAX_CONTROL_POINTS, replace=False))]
    if len(points) < 3 or not all(_span_a_plane(pair.T) for pair in (points[:, :2], points[:, 2:])):
        warn(f"{name}: its control points do not locate it, and are ignored. It needs three that are not in line.")
        return Grid()
    pixels, ground = _pixels_and_ground(points, is_geographic(crs))
    mesh = Mesh(_fit_affine(pixels, ground))
    fits = np.abs(mesh.pixels(ground) - pixels).max() <= AFFINE_TOLERANCE
    # Twelve digits drop the noise of the fit, so that a north-up grid stays exactly so.
    linear = np.where(np.abs(mesh.affine) < 1e-9 * np.abs(mesh.affine[:, :2]).max(), 0, mesh.affine)
    a, b, c, d, e, f = (float(f"{value:.12g}") for value in linear.ravel())
    return Grid((a, b, c, d, e, f) if fits else None, crs, control_points=tuple(map(tuple, points.tolist())))


def grid_from_swath(name: str, x: np.ndarray, y: np.ndarray, crs: str | None) -> Grid:
    """From the coordinates of each pixel's centre, which may hold fill."""
    known = _known(Swath(x, y), is_geographic(crs))
    if not _span_a_plane(np.array(np.nonzero(known))):
        warn(f"{name}: its per-pixel coordinates hold only fill, and are ignored.")
        return Grid()
    return Grid(None, crs, Swath(x, y) if known.all() else Swath(*np.where(known, [x, y], np.nan)))


def swath_fits(name: str, shape: tuple[int, ...]) -> bool:
    """Whether the coordinates of so many pixels may be loaded. Warns if not."""
    if shape[0] * shape[1] > MAX_SWATH_PIXELS:
        warn(f"{name}: per-pixel coordinates are ignored beyond {MAX_SWATH_PIXELS:,} pixels. Crop or orthorectify it.")
    return shape[0] * shape[1] <= MAX_SWATH_PIXELS


def _span_a_plane(points: np.ndarray) -> bool:
    return points.shape[1] > 2 and bool(np.linalg.det(spread := np.cov(points)) > 1e-12 * np.trace(spread) ** 2)


def _known(swath: Swath, geographic: bool) -> np.ndarray:
    x, y = swath.x, swath.y
    possible = (np.abs(x) <= 720) & (np.abs(y) <= 90) if geographic else (np.abs(x) < 1e9) & (np.abs(y) < 1e9)
    return possible & ~((x == y) & np.isin(x, (0, -999, -9999)))


def _fit_affine(pixels: np.ndarray, ground: np.ndarray) -> np.ndarray:
    pixel_mean, ground_mean = pixels.mean(1, keepdims=True), ground.mean(1, keepdims=True)
    linear = np.linalg.lstsq((pixels - pixel_mean).T, (ground - ground_mean).T, rcond=None)[0].T
    return np.hstack([linear, ground_mean - linear @ pixel_mean])


def _pixels_and_ground(points: np.ndarray, geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    rows, cols, x, y = points.T
    return np.array([cols, rows]), np.array([near_longitude(x, x[0]) if geographic else x, y])


def _through_points(points: ControlPoints, geographic: bool, shape: tuple[int, ...]) -> Mesh:
    """A thin-plate spline. With enough points it has a quadratic trend, which follows a bend to the image's edge."""
    from scipy.interpolate import RBFInterpolator

    pixels, ground = _pixels_and_ground(np.array(points), geographic)
    flat = Mesh(_fit_affine(pixels, ground))
    col, row = (pixels - pixels.mean(1, keepdims=True)) / pixels.std(1, keepdims=True)
    curved = len(points) >= 9 and np.linalg.cond(np.array([col**0, col, row, col**2, col * row, row**2])) < 100
    spline = RBFInterpolator(pixels.T, (ground - flat.ground(pixels)).T, degree=2 if curved else 1)
    nodes = lattice(*(np.linspace(0, size, SPLINE_NODES) for size in shape[:2]))
    spacing = shape[1] / (SPLINE_NODES - 1), shape[0] / (SPLINE_NODES - 1)
    return Mesh(flat.affine, spline(nodes.T).T.reshape(2, SPLINE_NODES, SPLINE_NODES), 0, spacing)


def _through_swath(swath: Swath, geographic: bool) -> Mesh:
    known = _known(swath, geographic)
    if not _span_a_plane(np.array(np.nonzero(known))):
        raise InputError("the per-pixel coordinates hold only fill. Repair or remove them.")
    x, y = (np.where(known, plane, np.nan).astype(float) for plane in (swath.x, swath.y))
    if geographic:
        x = near_longitude(x, x[known][0])
    ground = np.array([smooth_and_complete(x), smooth_and_complete(y)])
    rows, cols = (np.arange(size) + 0.5 for size in x.shape)
    down, across = (max(size // SPLINE_NODES, 1) for size in x.shape)
    affine = _fit_affine(lattice(rows[::down], cols[::across]), ground[:, ::down, ::across].reshape(2, -1))
    for plane, (per_col, per_row, start) in zip(ground, affine):
        plane -= np.add.outer(per_row * rows + start, per_col * cols)
    return Mesh(affine, ground)
