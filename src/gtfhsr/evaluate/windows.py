"""Tiles as calibrated pairs, to be scored."""

import dataclasses

from gtfhsr.errors import InputError
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.io.gdal import limit_cache
from gtfhsr.pipeline.align.alignment import Scene
from gtfhsr.pipeline.driver import Fusion
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.tiles import Inputs, Tiling
from gtfhsr.runtime.limits import check_memory

_SIDE = 256  # HSI pixels of the window that stands for a larger scene
_COPIES = 8  # of the window's images, while they are registered, fused and scored


def pair_of(tiling: Tiling, index: int, inputs: Inputs) -> CalibratedPair:
    rows, cols = tiling.tile(index)
    light = tiling.corrections.at(rows.coarse, cols.coarse)[1]
    return CalibratedPair(inputs.hsi, inputs.msi, tiling.blur(index), tiling.calibration, light)


def calibrated_tiling(scene: Scene, options: Options, side: int) -> Tiling:
    """Screen and calibrate a scene, and cut it into tiles whose windows lie within it."""
    fusion = Fusion(scene, options)
    calibration, corrections, *_ = fusion.survey()
    if max(scene.shape[:2]) > side:
        calibration = dataclasses.replace(calibration, boundary="reflect")
    return fusion.tiling(calibration, corrections, side)


def middle_pair(scene: Scene) -> CalibratedPair:
    """The whole of a small scene, or else the window with data that is nearest the middle."""
    side = _SIDE * max(scene.ratio)
    values = min(side, scene.shape[0]) * min(side, scene.shape[1]) * scene.msi.shape[2] + _SIDE**2 * scene.shape[2]
    check_memory(4 * _COPIES * values, "An experiment on this pair", "Crop the images.")
    with limit_cache(scene.cache_bytes):
        tiling = calibrated_tiling(scene, Options(boundary="reflect"), side)
        for index in tiling.from_the_middle():
            if (inputs := tiling.read(index)) is not None:
                return pair_of(tiling, index, inputs)
    raise InputError(f"{scene.names[0]} has no data where {scene.names[1]} lies. Check its nodata value.")
