"""Two arrays in, one cube out: check, calibrate, solve."""

import os
from typing import Any

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.estimate import estimate, measure, nominal_blur
from gtfhsr.calibration.known import Known
from gtfhsr.errors import InputError, warn
from gtfhsr.flags.fill import without_fill
from gtfhsr.flags.pair import Pair
from gtfhsr.methods.result import Callback, Result
from gtfhsr.methods.settings import Settings
from gtfhsr.methods.solve import solve, working_bytes
from gtfhsr.model.checks import real_array
from gtfhsr.model.degradation import Blur
from gtfhsr.model.geometry import corner_offset, ratio_of
from gtfhsr.model.matrix_degradation import MatrixDegradation
from gtfhsr.model.stencil import working_type
from gtfhsr.runtime.limits import check_memory


def fuse_arrays(
    hsi: Any,
    msi: Any,
    known: Known,
    boundary: str,
    settings: Settings,
    matrix: Any = None,
    callback: Callback | None = None,
) -> Result:
    hsi, msi, ratio, known = _checked(hsi, msi, known)
    check_fits(hsi.shape, msi.shape, settings, working_type(hsi))
    pair = Pair.of(hsi, msi)
    blur: Blur
    if matrix is None:
        nominal = nominal_blur(pair, ratio, corner_offset(ratio), boundary)
        calibration, doubts = estimate(pair, nominal, known)
        blur = nominal.like(calibration.psf, calibration.offset)
    elif known.psf is None and known.offset is None:
        blur = MatrixDegradation(matrix, msi.shape[:2], hsi.shape[:2], getattr(settings, "kronecker_rank", None))
        calibration, doubts = measure(without_fill(pair, blur), blur, known)
    else:
        raise InputError("The matrix D holds the blur and the offset. Leave out psf, offset and calibration.")
    for doubt in doubts:
        warn(doubt)
    return solve(pair, blur, calibration, settings, callback)


def calibrate_arrays(hsi: Any, msi: Any, known: Known, boundary: str) -> Calibration:
    hsi, msi, ratio, known = _checked(hsi, msi, known)
    check_memory(16 * (hsi.size + 2 * msi.size), "Calibrating on this pair", "Give the files instead, or a crop.")
    pair = Pair.of(hsi, msi)
    calibration, doubts = estimate(pair, nominal_blur(pair, ratio, corner_offset(ratio), boundary), known)
    for doubt in doubts:
        warn(doubt)
    return calibration


def check_fits(hsi: tuple[int, ...], msi: tuple[int, ...], settings: Settings, dtype: type) -> None:
    check_memory(
        working_bytes((msi[0], msi[1]), hsi, msi[2], settings, np.dtype(dtype).itemsize),
        f"A cube of {msi[0]} × {msi[1]} × {hsi[2]}",
        "Use fuse_files or the gtfhsr command, which work in tiles.",
    )


def _checked(hsi: Any, msi: Any, known: Known) -> tuple[np.ndarray, np.ndarray, tuple[int, int], Known]:
    if isinstance(hsi, str | os.PathLike) or isinstance(msi, str | os.PathLike):
        raise InputError("An image is given by name, not as an array. For files use gtfhsr.fuse_files or gtfhsr.read.")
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
