"""Shapes from GeoJSON, a GeoPackage or a shapefile, as a mask or as an area of interest."""

import json
import os
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gtfhsr.errors import InputError, prefix_errors, warn
from gtfhsr.io.checks import wrap_read_errors
from gtfhsr.io.gdal import quiet_rasterio
from gtfhsr.io.location.crs import WGS84, converted, is_geographic, near_longitude, same_crs, wkt_of
from gtfhsr.io.location.mesh import is_located, lattice, mesh_of
from gtfhsr.io.raster import USER_MASK, Raster, Reader
from gtfhsr.io.read.sources import split_source
from gtfhsr.io.references import sidecars
from gtfhsr.io.text import read_text
from gtfhsr.io.tile_index import is_plain_vector, open_vector
from gtfhsr.runtime.extras import require

EDGE_PIECES = 64  # into which an edge as long as the image is cut, since it bends in another CRS
ON_THE_LINE = 1e-2  # pixels by which a polygon may pass a pixel's edge without masking the next
_JSON_SUFFIXES = (".geojson", ".json")


@dataclass(frozen=True)
class Shapes:
    name: str
    geometries: np.ndarray  # Shapely's, none of them empty
    crs: str | None
    files: tuple[Path, ...]


def read_shapes(source: str | os.PathLike[str]) -> Shapes | None:
    """Read FILE, or FILE:LAYER of a GeoPackage. None if it is no vector file, and so may be an image."""
    name, layer = split_source(os.fspath(source))
    path = Path(name).absolute()
    found: tuple[list[Any], str | None] | None = None
    with wrap_read_errors(name):
        if path.suffix.lower() in _JSON_SUFFIXES:
            found = _read_geojson(name)
        elif is_plain_vector(path):
            with open_vector(path) as (pyogrio, address):
                found = _read_layer(pyogrio, address, name, layer)
        elif path.suffix.lower() in (".shp", ".kml", ".kmz", ".gml"):
            raise InputError(f"{name} is no GeoJSON, GeoPackage or whole shapefile. Save the shapes as one of these.")
    if found is None:
        return None
    geometries = np.array([shape for shape in found[0] if shape is not None and not shape.is_empty], object)
    return Shapes(name, geometries, found[1], (path, *(sidecars(path) if path.suffix.lower() == ".shp" else ())))


def _read_geojson(name: str) -> tuple[list[Any], str | None]:
    """Parse it here, since GDAL would fetch a CRS that the file links to."""
    shapely = require("shapely", "io")
    try:
        root = json.loads(read_text(name)[0])
        features = root.get("features", [root])
        outlines = (feature.get("geometry", feature) for feature in features)
        geometries = [shapely.geometry.shape(outline) for outline in outlines if outline]
        stated = str(root["crs"]["properties"].get("name", "a link")) if root.get("crs") else "CRS84"
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{name} is no valid GeoJSON ({error}). Export the shapes again.") from error

    code = re.fullmatch(r".*\b(EPSG|ESRI)\b.*?(\d+)", stated, re.IGNORECASE)
    crs = WGS84 if stated.upper().endswith("CRS84") else code and wkt_of(f"{code[1]}:{code[2]}")
    if not crs:
        raise InputError(f"{name} gives its CRS as {stated[:60]}, which is not known. Save it in EPSG:4326.")
    if is_geographic(crs) and (abs(shapely.get_coordinates(geometries)) > [360, 90]).any():
        raise InputError(
            f"{name} does not hold longitudes and latitudes, in that order, and names no other CRS. Save it in "
            "EPSG:4326, or as a GeoPackage with its CRS."
        )
    return geometries, crs


def _read_layer(pyogrio: Any, address: str, name: str, layer: str | None) -> tuple[list[Any], str | None] | None:
    shapely = require("shapely", "io")
    try:
        layers = [title for title, kind in pyogrio.list_layers(address) if kind]
    except pyogrio.errors.DataSourceError:
        if not address.lower().endswith(".gpkg"):
            raise
        layers = []
    if not layers:  # a GeoPackage may hold an image instead
        return None
    if layer not in layers and (layer or len(layers) > 1):
        raise InputError(f"{name} has the layers {', '.join(layers)}. Name one, as in {name}:{layers[0]}")
    about, _, binary, _ = pyogrio.raw.read(address, layer or layers[0], columns=[], force_2d=True)
    crs = about["crs"] and wkt_of(about["crs"])
    if not crs or re.search("undefined", crs, re.IGNORECASE):
        warn(f"{name} states no CRS, so it is taken to be in the image's.")
        crs = None
    return list(shapely.from_wkb(binary)), crs


def bounds_of(source: str | os.PathLike[str], crs: str | None) -> tuple[float, float, float, float]:
    """Give the left, bottom, right and top of the box around a vector file's shapes, in `crs`."""
    shapes, shapely = read_shapes(source), require("shapely", "io")
    if shapes is None or not len(shapes.geometries):
        raise InputError(f"{os.fspath(source)} holds no shapes. Give GeoJSON, a GeoPackage or a shapefile with some.")
    geometries = shapes.geometries
    if not same_crs(shapes.crs, crs) and (size := np.ptp(shapely.get_coordinates(geometries), axis=0).max()):
        geometries = shapely.segmentize(geometries, size / EDGE_PIECES)
    with prefix_errors(shapes.name):
        x, y = converted(shapely.get_coordinates(geometries).T, shapes.crs, crs)
    x = near_longitude(x, x[0]) if is_geographic(crs) else x
    if not (x.min() < x.max() and y.min() < y.max()):
        raise InputError(f"{shapes.name} encloses no area. Give a polygon.")
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def burn(shapes: Shapes, image: Raster) -> Reader:
    """Make the reader of a mask that marks each pixel of the image which a shape reaches into."""
    shapely = require("shapely", "io")
    if not is_located(image.grid):
        raise InputError(f"{image.name} has no georeferencing to place {shapes.name} by. Give the mask as an image.")
    mesh = mesh_of(image.grid, image.shape)
    middle = mesh.ground(np.array([[image.shape[1] / 2], [image.shape[0] / 2]]))[0, 0]

    def to_pixels(points: np.ndarray) -> np.ndarray:
        ground = converted(points.T.copy(), shapes.crs, image.grid.crs)
        if is_geographic(image.grid.crs or shapes.crs):
            ground[0] = near_longitude(ground[0], middle)
        return mesh.pixels(ground).T

    # Only what lies near the image is projected: a world of coastlines does not fit into one UTM zone.
    with prefix_errors(shapes.name):
        around = mesh.ground(lattice(*(np.linspace(-2, size + 2, 17) for size in image.shape[:2])))
        x, y = converted(around, image.grid.crs, shapes.crs)
        in_degrees = is_geographic(shapes.crs or image.grid.crs)
        x, turns = (near_longitude(x, x[0]), (-360, 0, 360)) if in_degrees else (x, (0,))
        boxes = np.array([[shapely.box(x.min() + turn, y.min(), x.max() + turn, y.max())] for turn in turns])
        near = shapely.get_parts(shapely.intersection(shapely.make_valid(shapes.geometries), boxes).ravel())
        near = shapely.segmentize(near[~shapely.is_empty(near)], max(np.ptp(x), np.ptp(y)) / EDGE_PIECES)
        placed = shapely.transform(near, to_pixels) if len(near) else near
    if not len(placed):
        warn(f"No shape of {shapes.name} lies on {image.name}, so nothing is masked. Check its CRS.")

    shrunk = shapely.buffer(placed, -ON_THE_LINE)
    placed = np.where(shapely.is_empty(shrunk), placed, shrunk)  # points, lines and slivers stay as they are
    return partial(_read_burnt, placed, shapely.bounds(placed).reshape(-1, 4))


def _read_burnt(geometries: np.ndarray, boxes: np.ndarray, rows: slice, cols: slice) -> np.ndarray:
    marked = np.zeros((rows.stop - rows.start, cols.stop - cols.start), np.uint8)
    near = (boxes[:, :2] <= [cols.stop, rows.stop]).all(1) & (boxes[:, 2:] >= [cols.start, rows.start]).all(1)
    if marked.size and near.any():
        with quiet_rasterio() as rasterio:
            transform = rasterio.Affine.translation(cols.start, rows.start)
            require("rasterio.features", "io").rasterize(
                geometries[near], out=marked, transform=transform, all_touched=True, default_value=USER_MASK
            )
    return marked[..., None]
