"""The one driver: screen a scene, calibrate it, and cut it into tiles. Files and arrays differ only in the sink."""

import dataclasses
from typing import Any

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.calibration.estimate import estimate_under
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.scene.findings import findings
from gtfhsr.calibration.scene.survey import Survey, survey, survey_bytes
from gtfhsr.errors import InputError, prefix_errors, warn
from gtfhsr.io.gdal import limit_cache
from gtfhsr.methods.protocol import Method, Size
from gtfhsr.ops.degradation import Blur
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run.budget import PROCESS_BYTES, default_memory
from gtfhsr.pipeline.screen.scene import screen_scene
from gtfhsr.pipeline.survey import images_of, known_of, pixel_metres
from gtfhsr.pipeline.tiles import Tiling


class Fusion:
    """A screened scene, with its method and what is known of its sensors.

    `matrix` is the user's D. `hints` are further fields of `Known`.
    """

    def __init__(self, scene: Scene, options: Options, matrix: Blur | None = None, **hints: Any) -> None:
        self.options, self.method, self._matrix = options, options.chosen_method(), matrix
        with prefix_errors(*scene.names):
            # An offset or a matrix describes the HSI's pixels as they are stored.
            self.scene, self.screen = screen_scene(scene, may_regrid=options.offset is None and matrix is None)
        self.known = known_of(self.scene, options, **hints)

    def survey(self, with_fields: bool = True) -> Survey:
        """Calibrate the scene and, if they are wanted, fit its displacement and light."""
        images = images_of(self.scene, self.screen.junk)
        with prefix_errors(*self.scene.names):
            if self._matrix is None:
                # Blocks may take half of the memory that is left, since Dask's workers may be holding the rest.
                spare = int(self.options.max_memory or default_memory()) - PROCESS_BYTES - survey_bytes(images)
                return survey(images, self.known, with_fields, max(spare, 0) // 2)
            pair = Pair.of(*(read(slice(None), slice(None)) for read in (images.read_hsi, images.read_msi)))
            calibration, warnings = estimate_under(
                pair, self._matrix, dataclasses.replace(self.known, corrections=False)
            )
        for message in warnings:
            warn(message)
        return Survey(calibration, Corrections(), float(np.abs(pair.hsi).max()), pair)

    def tiling(self, calibration: Calibration, corrections: Corrections, side: int, **more: Any) -> Tiling:
        """Cut the scene into tiles of `side` MSI pixels."""
        parts = self.scene, self.screen, calibration, self.method, side, corrections, self.options.non_negative
        return Tiling(*parts, matrix=self._matrix, **more)

    def findings(self, calibration: Calibration, corrections: Corrections) -> tuple[str, ...]:
        """Say what was found and corrected."""
        metres, names = pixel_metres(self.scene), self.scene.msi.source.bands.names
        return self.screen.found + findings(calibration, corrections, not self.known.may_move, metres, names)


def check_method(method: Method, scene: Scene) -> None:
    """Refuse a method that cannot fuse this scene, before any pixel is read."""
    if method.needs.convolution and scene.positions is not None:
        raise InputError(f"The method {method.name} needs an HSI on a regular grid. Grid it, or choose bgs.")
    method.check(Size(scene.hsi.shape, scene.msi.shape))


def calibrate_scene(scene: Scene, options: Options, **hints: Any) -> Calibration:
    """Screen and calibrate a scene, and fuse nothing."""
    with limit_cache(scene.cache_bytes):
        return Fusion(scene, options, **hints).survey(with_fields=False).calibration
