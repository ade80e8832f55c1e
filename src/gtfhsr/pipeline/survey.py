"""A scene and its options, in the terms that the calibration takes."""

import dataclasses
import functools
from typing import Any

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.scene.images import Images
from gtfhsr.errors import prefix_errors
from gtfhsr.io.location.crs import is_geographic
from gtfhsr.io.tables.specs import is_text, resolve_psf, resolve_srf
from gtfhsr.methods.coarse_bands import sharpened
from gtfhsr.ops.sensors.catalogue import edges_within
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import matrix_of, read
from gtfhsr.pipeline.options import Options
from gtfhsr.runtime.extras import require

_METRES_PER_DEGREE = 111_200


def images_of(scene: Scene, junk: np.ndarray | None = None) -> Images:
    """Present a scene to the calibration, with NaN in the HSI's `junk` bands."""

    def read_hsi(rows: slice, cols: slice) -> np.ndarray:
        return without_bands(read(scene.hsi, rows, cols), junk)

    readers = read_hsi, functools.partial(read, scene.msi)
    return Images(scene.hsi.shape, scene.msi.shape, *readers, scene.ratio, scene.offset, sharpened, scene.positions)


def without_bands(image: np.ndarray, bands: np.ndarray | None) -> np.ndarray:
    if bands is None or not len(bands):
        return image
    image = image.copy()
    image[..., bands] = np.nan
    return image


def pixel_metres(scene: Scene) -> np.ndarray | None:
    """The height and width of the cube's pixels on the ground, if its grid says."""
    grid = scene.msi.grid
    if grid.transform is None or grid.crs is None:
        return None
    steps = matrix_of(grid.transform)[:2, 1::-1]
    if is_geographic(grid.crs):
        latitude = matrix_of(grid.transform)[1] @ [scene.shape[1] / 2, scene.shape[0] / 2, 1]
        return np.hypot(steps[0] * np.cos(np.radians(latitude)), steps[1]) * _METRES_PER_DEGREE
    try:
        return np.hypot(*steps) * require("rasterio.crs", "io").CRS.from_user_input(grid.crs).linear_units_factor[1]
    except ValueError:  # a CRS that states no unit, or no rasterio to read it
        return None


def known_of(scene: Scene, options: Options, **hints: Any) -> Known:
    """Resolve and check what the options say of the sensors. `hints` are fields that override the files' own."""
    hsi, msi = scene.hsi.source, scene.msi.source
    psf, (srf, edges) = (
        resolve_psf(options.psf),
        resolve_srf(options.srf, hsi.bands, hsi.shape[2], msi.bands, msi.shape[2]),
    )
    if options.srf is None and options.calibration is None:
        edges = edges_within(msi.bands.edges, hsi.bands.wavelengths)
    earlier = Calibration.load(options.calibration) if is_text(options.calibration) else options.calibration
    with prefix_errors(*([options.calibration] if is_text(options.calibration) else scene.names)):
        offset = None if options.offset is None else scene.offset_within(options.offset) - scene.misalignment
        known = Known(psf, srf, offset, hsi.bands.wavelengths, edges, earlier)
        corrections = options.corrections and options.chosen_method().takes_corrections
        known = dataclasses.replace(
            known, corrections=corrections, detectors=hsi.bands.detectors, boundary=options.boundary
        )
        known = dataclasses.replace(known, **{name: hint for name, hint in hints.items() if hint is not None})
        return known.checked(scene.ratio, hsi.shape[2], msi.shape[2])
