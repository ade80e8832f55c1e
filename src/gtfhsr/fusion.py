"""Two arrays in, one cube out: check, calibrate, flag, solve."""

import dataclasses
import os
from typing import Any

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.corrections import Corrections
from gtfhsr.calibration.estimate import estimate_under
from gtfhsr.calibration.flags.pair import Pair
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.scene.findings import findings
from gtfhsr.calibration.scene.images import Images
from gtfhsr.calibration.scene.survey import survey
from gtfhsr.errors import InputError, warn
from gtfhsr.methods.coarse_bands import sharpened
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.settings import Settings, is_published
from gtfhsr.methods.solve import Problem, solve, working_bytes
from gtfhsr.ops.checks import check_choice, real_array
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.displaced import displaced
from gtfhsr.ops.matrix_degradation import MatrixDegradation
from gtfhsr.ops.sensors.ratio import ratio_of
from gtfhsr.ops.stencil import BOUNDARIES, working_type
from gtfhsr.runtime.limits import check_memory


def fuse_arrays(
    hsi: Any,
    msi: Any,
    known: Known,
    boundary: str,
    settings: Settings,
    matrix: Any = None,
    callback: Callback | None = None,
    non_negative: bool = True,
) -> Result:
    hsi, msi, ratio, known = _checked(hsi, msi, known, boundary)
    check_fits(hsi.shape, msi.shape, settings, working_type(hsi))
    known = dataclasses.replace(known, corrections=known.corrections and not is_published(settings))

    blur: Blur
    if matrix is None:
        calibration, corrections, _, surveyed = survey(Images.of(hsi, msi, ratio), known, boundary)
        pair = surveyed or Pair.of(hsi, sharpened(msi.astype(working_type(hsi), copy=False), calibration.band_grids))
        blur = Degradation(calibration.psf, msi.shape[:2], ratio, calibration.offset, boundary, hsi.shape[:2])
    elif known.psf is None and known.offset is None:
        pair, corrections = Pair.of(hsi, msi), Corrections()
        blur = MatrixDegradation(matrix, msi.shape[:2], hsi.shape[:2], getattr(settings, "kronecker_rank", None))
        calibration, warnings = estimate_under(pair, blur, known)
        for message in warnings:
            warn(message)
    else:
        raise InputError("The matrix D holds the blur and the offset. Leave out psf, offset and calibration.")

    displacement, light = corrections.at(range(hsi.shape[0]), range(hsi.shape[1]))
    blur = displaced(blur, displacement) if isinstance(blur, Degradation) else blur
    solution = solve(Problem(pair, blur, calibration, light, non_negative), settings, callback)[0]
    return solution.result(calibration, displacement, findings(calibration, corrections, not known.may_move))


def calibrate_arrays(hsi: Any, msi: Any, known: Known, boundary: str) -> Calibration:
    hsi, msi, ratio, known = _checked(hsi, msi, known, boundary)
    return survey(Images.of(hsi, msi, ratio), known, boundary, with_fields=False).calibration


def check_fits(hsi: tuple[int, ...], msi: tuple[int, ...], settings: Settings, dtype: type) -> None:
    check_memory(
        working_bytes((msi[0], msi[1]), hsi, msi[2], settings, np.dtype(dtype).itemsize),
        f"A cube of {msi[0]} × {msi[1]} × {hsi[2]}",
        "Use fuse_files or the gtfhsr command, which work in tiles.",
    )


def _checked(hsi: Any, msi: Any, known: Known, boundary: str) -> tuple[np.ndarray, np.ndarray, tuple[int, int], Known]:
    if isinstance(hsi, str | os.PathLike) or isinstance(msi, str | os.PathLike):
        raise InputError("An image is given by name, not as an array. For files use gtfhsr.fuse_files or gtfhsr.read.")
    check_choice(boundary, BOUNDARIES, "boundary")
    hsi, msi = real_array(hsi, "HSI"), real_array(msi, "MSI")
    if hsi.ndim == 2 and msi.ndim == 3:
        raise InputError(
            "The HSI has one band and the MSI many: they look swapped. Give the hyperspectral image first."
        )
    if hsi.ndim != 3 or msi.ndim not in (2, 3):
        raise InputError(f"The HSI has shape {hsi.shape} and the MSI {msi.shape}. Give each as (rows, cols, bands).")
    msi = np.atleast_3d(msi)
    ratio = ratio_of(hsi.shape, msi.shape)
    return hsi, msi, ratio, known.checked(ratio, hsi.shape[2], msi.shape[2])
