"""A grid from a vector of x coordinates and one of y."""

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.location.crs import is_geographic
from gtfhsr.io.location.mesh import swath_fits
from gtfhsr.io.location.rounding import rounding_of
from gtfhsr.io.raster import Grid, Swath, Transform

SPACING_TOLERANCE = 0.01  # of a pixel


def grid_from_axes(name: str, xs: np.ndarray, ys: np.ndarray, crs: str | None, stated: Transform | None) -> Grid:
    """From the pixels' centres. An axis of one pixel takes its step from the stated transform."""
    xs = np.unwrap(xs, period=360) if is_geographic(crs) else xs
    if np.isfinite(xs).all() and np.isfinite(ys).all():
        (left, width), (top, height) = (
            _fit_line(xs, stated[0] if stated else 0),
            _fit_line(ys, stated[4] if stated else 0),
        )
        if width and height and on_line(xs, left, width, 2) and on_line(ys, top, height, 2):
            return Grid(
                (width, 0.0, left, 0.0, height, top),
                crs,
                rounding=max(_miss(xs, left, width), _miss(ys, top, height)) * 4,
            )
        if all(len(v) > 1 and abs(np.sign(np.diff(v)).sum()) == len(v) - 1 for v in (xs, ys)):
            uneven = Grid(None, crs, Swath(*np.meshgrid(xs, ys, copy=False)))
            return uneven if swath_fits(name, (len(ys), len(xs))) else Grid()
    warn(
        f"{name}: its x and y coordinates have gaps or are out of order, so they do not locate it. Sort or repair them."
    )
    return Grid()


def on_line(centres: np.ndarray, edge: float, step: float, roundings: float = 0.6) -> bool:
    """Whether they are evenly spaced as stated, to within so many steps of their rounding."""
    if not np.isfinite(centres).all():
        return False
    return _miss(centres, edge, step) <= max(SPACING_TOLERANCE * abs(step), roundings * rounding_of(centres))


def _miss(centres: np.ndarray, edge: float, step: float) -> float:
    return float(np.abs(centres - (edge + step * (np.arange(len(centres)) + 0.5))).max())


def _fit_line(centres: np.ndarray, lone_step: float) -> tuple[float, float]:
    """The outer edge of the first pixel, and the step. Least squares averages out the rounding."""
    count = len(centres)
    step = float(centres[-1] - centres[0]) / (count - 1) if count > 1 else lone_step
    edge = float(centres[0]) - step / 2
    if _miss(centres, edge, step) <= 1e-6 * abs(step):
        return edge, step
    step, edge = np.polyfit(np.arange(count) + 0.5, centres - centres[0], 1).tolist()
    return edge + float(centres[0]), step
