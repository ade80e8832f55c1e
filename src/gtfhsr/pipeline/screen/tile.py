"""The screen at work on one tile: what is taken out of the pair before it is solved, and out of the cube after."""

import dataclasses

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.calibration.corrections import relit, toned
from gtfhsr.calibration.flags.changes import without_changes
from gtfhsr.calibration.flags.fill import with_black_ground, without_fill
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.flags.selection import beyond_the_hsi, empty_value, without_spectrum
from gtfhsr.errors import warn
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.result import Solution
from gtfhsr.ops.degradation import Blur


def screen_pair(pair: Pair, blur: Blur, calibration: Calibration, light: np.ndarray | None) -> Pair:
    """The pair with the MSI's tone and light corrected, and without fill, clouds and changes."""
    pair = without_fill(pair, blur)
    msi = toned(pair.msi, calibration.tone)
    pair = dataclasses.replace(pair, msi=msi if light is None else relit(msi, light, blur))

    screened = without_changes(pair, blur, expected_msi(calibration, pair.hsi), calibration.tolerance)
    if screened is not pair:
        warn(
            "In places the two images show different things, such as clouds or change. There the cube follows the "
            "HSI, with no added detail."
        )
    return with_black_ground(screened, blur, calibration.dark, calibration.tolerance)


def blank_unknown(solution: Solution, flags: Flags, blur: Blur, overhang: float | None = None) -> Solution:
    """Without the bands and the places of which the HSI says nothing."""
    scores, basis, knees = solution.cube.scores, solution.cube.basis, solution.cube.knees
    beyond = None if overhang is None else beyond_the_hsi(blur, overhang)
    for unknown, value in (without_spectrum(flags, blur), empty_value(flags)), (beyond, np.nan):
        if unknown is not None:
            scores[unknown] = value
            if solution.uncertainty is not None:
                solution.uncertainty[unknown] = np.nan
    if basis is None:
        scores[..., flags.absent_bands] = np.nan
    else:
        basis = np.where(flags.absent_bands, np.nan, basis)
    return solution._replace(cube=Factored(scores, basis, knees))
