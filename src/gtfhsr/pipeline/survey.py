"""The survey of a scene's files, and what it found in words."""

import dataclasses
import functools

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.scene.findings import findings
from gtfhsr.calibration.scene.images import Images
from gtfhsr.calibration.scene.survey import Survey, survey
from gtfhsr.errors import prefix_errors
from gtfhsr.io.gdal import limit_cache
from gtfhsr.io.location.crs import is_geographic
from gtfhsr.io.tables.specs import is_text, resolve_psf, resolve_srf
from gtfhsr.methods.coarse_bands import sharpened
from gtfhsr.ops.sensors.catalogue import edges_within
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.align.views import matrix_of, read
from gtfhsr.pipeline.options import Options
from gtfhsr.runtime.extras import require

_METRES_PER_DEGREE = 111_200


def images_of(scene: Scene) -> Images:
    readers = functools.partial(read, scene.hsi), functools.partial(read, scene.msi)
    return Images(scene.hsi.shape, scene.msi.shape, *readers, scene.ratio, scene.offset, sharpened, scene.positions)


def survey_scene(scene: Scene, known: Known, with_fields: bool = True) -> Survey:
    with prefix_errors(*scene.names):
        return survey(images_of(scene), known, with_fields)._replace(pair=None)


def calibrate_scene(scene: Scene, known: Known) -> Calibration:
    with limit_cache(scene.cache_bytes):
        return survey_scene(scene, known, with_fields=False).calibration


def scene_findings(scene: Scene, known: Known, calibration: Calibration, corrections: Corrections) -> tuple[str, ...]:
    return findings(calibration, corrections, not known.may_move, pixel_metres(scene))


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


def known_of(scene: Scene, options: Options) -> Known:
    """What the options say of the sensors, on the scene's aligned grids."""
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
        return known.checked(scene.ratio, hsi.shape[2], msi.shape[2])
