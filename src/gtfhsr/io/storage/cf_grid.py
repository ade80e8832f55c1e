"""Axis order and grid from named dimensions, coordinates and a grid mapping."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gtfhsr.errors import warn
from gtfhsr.io.location.axes import grid_from_axes, on_line
from gtfhsr.io.location.crs import WGS84, converted, is_geographic, metres_per_crs_unit
from gtfhsr.io.location.mesh import grid_from_points, grid_from_swath, lattice, swath_fits
from gtfhsr.io.raster import Grid, Transform
from gtfhsr.io.storage import cf_mapping
from gtfhsr.io.storage.cf_packing import encoding_of
from gtfhsr.io.storage.stored import image_axes
from gtfhsr.io.storage.variables import Variable, nearest

_DIM_NAMES = {
    "r": r"y|y_?(dim|coord\w*)|r?lat|latitude|rows?|lines?|northing|height|(down|along)_?track",
    "c": r"x|x_?(dim|coord\w*)|r?lon|long|longitude|cols?|columns?|samples?|easting|width|a?cross_?track",
    "b": r".*(band|wavelength|channel|spectral).*|wl|wvl|lambda",
}
# A coordinate is known by its name, its standard name or its unit.
_LONGITUDE, _LATITUDE = (
    r"(nav_)?(lons?|long|longitudes?)|degrees?_?e(ast)?",
    r"(nav_)?(lats?|latitudes?)|degrees?_?n(orth)?",
)
_EASTING, _NORTHING = r"xc?|eastings?|projection_x_coordinate", r"yc?|northings?|projection_y_coordinate"
_X, _Y = f"{_EASTING}|{_LONGITUDE}", f"{_NORTHING}|{_LATITUDE}"


def axes_of_dims(dims: Sequence[str], variables: Sequence[Variable] = ()) -> str | None:
    """An order such as "brc", if the names or the coordinates of two or three dimensions settle it."""

    def letter(dim: str) -> str:
        own = [variable for variable in variables if variable.leaf == dim]
        named = [axis for axis, names in _DIM_NAMES.items() if re.fullmatch(names, dim.lower())]
        described = [axis for axis, kind in (("r", _Y), ("c", _X)) if any(_is(kind, variable) for variable in own)]
        return (*named, *described, "?")[0]

    letters, wanted = "".join(map(letter, dims)), "rcb"[: len(dims)]
    missing = [axis for axis in wanted if axis not in letters]
    if len(missing) > 1 and "b" in missing:
        return None
    for axis in missing:
        letters = letters.replace("?", axis, 1)
    return letters if len(dims) > 1 and sorted(letters) == sorted(wanted) else None


def is_coordinate(variable: Variable) -> bool:
    """Whether it is a plane of per-pixel coordinates. A bare X or Y is more often an image."""
    return len(variable.shape) == 2 and variable.leaf.lower() not in "xy" and _is(f"{_X}|{_Y}", variable)


def has_swath(image: Variable, variables: list[Variable], axes: str) -> bool:
    return _planes(image, variables, axes, _LONGITUDE, _LATITUDE) is not None


def grid_of(name: str, image: Variable, variables: list[Variable], axes: str) -> Grid:
    """Coordinates come before a stated transform, which goes stale when an array is sliced."""
    positions = dict(zip(axes, image_axes(image.shape)))
    x, y = _vector(image, variables, positions["c"], _X), _vector(image, variables, positions["r"], _Y)
    mapping, crs = cf_mapping.grid_mapping(image, variables), cf_mapping.stated_crs(name, image, variables, x)
    stated = cf_mapping.stated_transform(mapping) or cf_mapping.own_transform(image)
    turned = stated is not None and bool(stated[1] or stated[3])
    points = None if stated else cf_mapping.stated_points(name, mapping)

    grid = Grid(stated, crs)
    if x and y:
        degrees = _is(_LONGITUDE, x) and _is(_LATITUDE, y)
        crs = WGS84 if degrees and not turned and not is_geographic(crs) else crs
        xs, ys = _values(name, x), _values(name, y)
        if points is not None:
            return grid_from_points(name, _points_of_slice(points, _slice_of(x), _slice_of(y)), crs)
        if turned and not degrees:
            grid = Grid(_transform_of_slice(stated, _slice_of(x), _slice_of(y)), crs)
        elif stated and on_line(xs, stated[2], stated[0]) and on_line(ys, stated[5], stated[4]):
            grid = Grid(stated, crs)  # free of the coordinates' rounding
        elif crs is None and _are_pixel_numbers(xs, ys, mapping):
            grid = Grid()
        else:
            xs, ys = _centres(image, xs * _to_crs_unit(x, crs), ys * _to_crs_unit(y, crs))
            if stated is None and not x.attrs and any(v.leaf == "epsg" and not v.shape for v in variables):
                xs, ys = _centres_without_transform(name, xs, ys)
            grid = grid_from_axes(name, xs, ys, crs, stated)
        if grid.crs and not turned:
            return grid
    elif points is not None:
        if np.any(points[:, :2].max(0) > np.add([image.shape[positions[axis]] for axis in "rc"], 1)):
            warn(f"{name} has control points beyond its edges. If it was sliced, they no longer locate it.")
        return grid_from_points(name, points, crs)
    rpcs = cf_mapping.stated_rpcs(name, mapping.text_attr("gdal_rpcs")) if mapping and not grid.transform else None
    return _from_planes(name, image, variables, axes, grid) or replace(grid, rpcs=rpcs)


def _is(kind: str, variable: Variable) -> bool:
    words = variable.leaf, *(variable.text_attr(key) for key in ("standard_name", "units", "axis"))
    return variable.dtype.kind in "iuf" and any(re.fullmatch(kind, word.lower()) for word in words)


def _vector(image: Variable, variables: list[Variable], position: int, kind: str) -> Variable | None:
    """The dimension's own coordinate, unless that only counts its places and another one locates them."""
    dim = image.dims[position] if image.dims else ""
    along = [
        variable
        for variable in variables
        if variable.shape == (image.shape[position],) and variable.dims in ((), (dim,)) and variable.dtype.kind in "iuf"
    ]
    own = [variable for variable in along if variable.leaf == dim]
    others = [v for v in along if v.leaf != dim and _is(kind, v) and (v.dims or len(v.leaf) > 1)]
    counts = bool(own) and np.array_equal(own[0].values(), np.arange(image.shape[position]))
    found = others if others and (counts or not own) else own
    return nearest(found, image)[0] if found else None


def _values(name: str, coordinate: Variable) -> np.ndarray:
    """Unpacked in double precision, with NaN for fill."""
    packing = {key: value for key, value in coordinate.attrs.items() if not key.startswith("valid_")}
    encoding, stored = encoding_of(name, replace(coordinate, attrs=packing)), coordinate.values()
    if encoding.unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    # Zarr's default fill is 0, which is also a coordinate.
    fills = [fill for fill in encoding.nodata if fill]
    return np.where(np.isin(stored, fills), np.nan, stored.astype(float)) * encoding.scale[0] + encoding.offset[0]


def _to_crs_unit(coordinate: Variable, crs: str | None) -> float:
    metres = cf_mapping.metres_per_unit(coordinate)
    factor = 1 if metres is None or is_geographic(crs) else metres / metres_per_crs_unit(crs)
    return 1 if abs(factor - 1) < 1e-4 else factor


def _are_pixel_numbers(xs: np.ndarray, ys: np.ndarray, mapping: Variable | None) -> bool:
    """They say nothing about the ground. rioxarray gives them, with the identity, to a plain image."""
    if mapping and mapping.text_attr("geotransform") and not cf_mapping.stated_transform(mapping):
        return True
    return all(np.all(np.abs(np.diff(v)) == 1) and np.abs(v[[0, -1]]).min() in (0, 0.5, 1) for v in (xs, ys))


def _slice_of(coordinate: Variable) -> tuple[float, float]:
    """The outer edge and the step of pixels that are labelled by their index or, in odc-geo, by their centre."""
    numbers = coordinate.values().astype(float)
    step = numbers[1] - numbers[0] if len(numbers) > 1 else 1
    is_index = numbers[0] % 1 == 0 and coordinate.text_attr("units") != "pixel"
    return (numbers[0] + is_index / 2 - step / 2, step) if numbers[0] % 0.5 == step % 1 == 0 else (0, 1)


def _transform_of_slice(stated: Transform | None, cols: tuple[float, float], rows: tuple[float, float]) -> Transform:
    matrix = np.reshape(np.array(stated), (2, 3)) @ [[cols[1], 0, cols[0]], [0, rows[1], rows[0]], [0, 0, 1]]
    a, b, c, d, e, f = matrix.ravel().tolist()
    return a, b, c, d, e, f


def _points_of_slice(points: np.ndarray, cols: tuple[float, float], rows: tuple[float, float]) -> np.ndarray:
    return (points - [rows[0], cols[0], 0, 0]) / [rows[1], cols[1], 1, 1]


def _centres(image: Variable, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """stackstac labels each pixel by its top left corner, unless it is told otherwise."""
    own = cf_mapping.own_transform(image)
    if own is None or not (own[0] and own[4]):
        return xs, ys
    places = (xs - own[2]) / own[0], (ys - own[5]) / own[4]
    on_corners = all(np.allclose(v, np.round(v), rtol=0, atol=1e-3) for v in places)
    # Averaging an even number of pixels swaps corners and centres, so there the default must decide.
    halved = all(np.allclose((np.diff(v) + 1) % 2, 1, rtol=0, atol=1e-3) for v in places)
    return (xs + own[0] / 2, ys + own[4] / 2) if ("spec" in image.attrs if halved else on_corners) else (xs, ys)


def _centres_without_transform(name: str, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a stackstac array that arithmetic has left without attributes. Its corners lie on multiples of the step."""
    if min(len(xs), len(ys)) < 2:
        return xs, ys
    width, height = xs[1] - xs[0], ys[1] - ys[0]
    if all(step and np.allclose(v / step, np.round(v / step), 0, 1e-3) for v, step in ((xs, width), (ys, height))):
        return xs + width / 2, ys + height / 2
    warn(f"{name} has lost its transform, so x and y are taken for the pixels' centres. Use keep_attrs=True.")
    return xs, ys


def _planes(image: Variable, variables: list[Variable], axes: str, *kinds: str) -> list[tuple[Variable, bool]] | None:
    """The per-pixel x and y, each with whether it is stored with its columns first."""
    order = [dict(zip(axes, image_axes(image.shape)))[axis] for axis in "rc"]
    shape, dims = tuple(image.shape[n] for n in order), tuple(image.dims[n] for n in order if image.dims)
    listed, found = image.text_attr("coordinates").split(), []
    for kind in kinds:
        planes = [v for v in variables if v is not image and len(v.shape) == 2 and _is(kind, v)]
        planes = [v for v in planes if (sorted(v.shape) == sorted(shape)) and (is_coordinate(v) or any(v.dims))]
        planes = [v for v in planes if not (all(dims) and any(v.dims)) or not dims or set(v.dims) == set(dims)]
        if not planes:
            return None
        plane = nearest([v for v in planes if v.leaf in listed] or planes, image)[0]
        named = any(dims) and any(plane.dims)
        found.append((plane, plane.dims != dims if named else plane.shape != shape))
    return found


def _from_planes(name: str, image: Variable, variables: list[Variable], axes: str, stated: Grid) -> Grid | None:
    crs, planes = stated.crs, _planes(image, variables, axes, _EASTING, _NORTHING)
    if planes is None or crs is None:
        degrees = _planes(image, variables, axes, _LONGITUDE, _LATITUDE)
        crs, planes = (crs if is_geographic(crs) else WGS84, degrees) if degrees else (crs, planes)
    if planes is None or not swath_fits(name, planes[0][0].shape):
        return None
    x, y = (
        _values(name, plane).transpose((1, 0) if swap else (0, 1)) * _to_crs_unit(plane, crs) for plane, swap in planes
    )
    if stated.transform and (crs == stated.crs or stated.crs) and (regular := _regular(name, x, y, crs, stated)):
        return regular
    return grid_from_swath(name, x, y, crs)


def _regular(name: str, x: np.ndarray, y: np.ndarray, crs: str | None, stated: Grid) -> Grid | None:
    """Coordinates beside a transform spell out that grid, or a slice of it."""
    pixels = lattice(*(np.linspace(0, size - 1, 5).round() for size in x.shape)).astype(int)
    ground = np.array([plane[pixels[1], pixels[0]] for plane in (x, y)])
    if not np.isfinite(ground).all():
        return stated
    ground, matrix = converted(ground, crs, stated.crs), np.reshape(np.array(stated.transform), (2, 3))
    misses = np.linalg.lstsq(matrix[:, :2], ground - matrix[:, 2:], rcond=None)[0] - (pixels + 0.5)
    if np.abs(misses).max() < 0.25:
        return stated
    fitted = grid_from_points(name, np.vstack([pixels[::-1] + 0.5, ground]).T, stated.crs)
    return Grid(fitted.transform, stated.crs) if fitted.transform else None
