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
from gtfhsr.methods.protocol import Method, Size
from gtfhsr.methods.registry import find_method
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.solve import solve
from gtfhsr.ops.checks import real_array
from gtfhsr.ops.degradation import Blur, Degradation
from gtfhsr.ops.displaced import displaced
from gtfhsr.ops.matrix_degradation import MatrixDegradation
from gtfhsr.ops.sensors.ratio import ratio_of
from gtfhsr.ops.stencil import working_type
from gtfhsr.pipeline.screen.tile import blank_unknown, screen_pair
from gtfhsr.runtime.limits import check_memory


def fuse_arrays(
    hsi: Any,
    msi: Any,
    known: Known,
    boundary: str | None,
    settings: Any,
    matrix: Any = None,
    callback: Callback | None = None,
    non_negative: bool = True,
) -> Result:
    hsi, msi, ratio, known = _checked(hsi, msi, known, boundary)
    method = find_method(settings=settings)
    check_fits(hsi.shape, msi.shape, method, working_type(hsi))
    known = dataclasses.replace(known, corrections=known.corrections and method.takes_corrections)

    blur: Blur
    if matrix is None:
        calibration, corrections, _, surveyed = survey(Images.of(hsi, msi, ratio, sharpened), known)
        pair = surveyed or Pair.of(hsi, sharpened(msi.astype(working_type(hsi), copy=False), calibration.band_grids))
        blur = Degradation(
            calibration.psf, msi.shape[:2], ratio, calibration.offset, calibration.boundary, hsi.shape[:2]
        )
    elif method.needs.convolution:
        raise InputError(f"The method {method.name} needs a PSF, not a matrix D. Give psf and offset, or choose bgs.")
    elif known.psf is None and known.offset is None:
        pair, corrections = Pair.of(hsi, msi), Corrections()
        blur = MatrixDegradation(matrix, msi.shape[:2], hsi.shape[:2], method.kronecker_rank)
        calibration, warnings = estimate_under(pair, blur, known)
        for message in warnings:
            warn(message)
    else:
        raise InputError("The matrix D holds the blur and the offset. Leave out psf, offset and calibration.")

    displacement, light = corrections.at(range(hsi.shape[0]), range(hsi.shape[1]))
    blur = displaced(blur, displacement) if isinstance(blur, Degradation) else blur
    pair = screen_pair(pair, blur, calibration, light)
    solution = blank_unknown(solve(method, pair, blur, calibration, non_negative, callback), pair.flags, blur)
    return solution.result(calibration, displacement, findings(calibration, corrections, not known.may_move))


def calibrate_arrays(hsi: Any, msi: Any, known: Known, boundary: str | None) -> Calibration:
    hsi, msi, ratio, known = _checked(hsi, msi, known, boundary)
    return survey(Images.of(hsi, msi, ratio, sharpened), known, with_fields=False).calibration


def check_fits(hsi: tuple[int, ...], msi: tuple[int, ...], method: Method, dtype: type) -> None:
    method.check(size := Size(hsi, msi, np.dtype(dtype).itemsize))
    check_memory(
        method.working_bytes(size),
        f"A cube of {msi[0]} × {msi[1]} × {hsi[2]}",
        "Use fuse_files or the gtfhsr command, which work in tiles.",
    )


def _checked(
    hsi: Any, msi: Any, known: Known, boundary: str | None
) -> tuple[np.ndarray, np.ndarray, tuple[int, int], Known]:
    if isinstance(hsi, str | os.PathLike) or isinstance(msi, str | os.PathLike):
        raise InputError("An image is given by name, not as an array. For files use gtfhsr.fuse_files or gtfhsr.read.")
    known = dataclasses.replace(known, boundary=boundary)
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
