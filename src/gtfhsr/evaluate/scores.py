"""Figures of merit: against a reference cube, or against the two inputs."""

import numpy as np

from gtfhsr import metrics
from gtfhsr.evaluate.wald import CalibratedPair
from gtfhsr.ops.tucker import mode3_product

_SSIM_WINDOW = 11
_LEAST_INSIDE = 0.9  # of an HSI pixel's footprint; the rest would be judged by a guess at the ground beyond


def scores(reference: np.ndarray, estimate: np.ndarray, ratio: float) -> dict[str, float]:
    """PSNR, RMSE in the cubes' units, SAM, SSIM (NaN below 11 × 11 pixels) and ERGAS."""
    return {
        "psnr": metrics.psnr(reference, estimate),
        "rmse": metrics.rmse(reference, estimate),
        "sam": metrics.sam(reference, estimate),
        "ssim": metrics.ssim(reference, estimate) if min(reference.shape[:2]) >= _SSIM_WINDOW else np.nan,
        "ergas": metrics.ergas(reference, estimate, ratio),
    }


def consistency(cube: np.ndarray, pair: CalibratedPair, flagged: np.ndarray | None = None) -> dict[str, float]:
    """How well a cube explains both inputs. A figure is NaN if no pixel can be compared.

    `hsi_rmse` and `msi_rmse` are in each image's units, `hsi_misfit` and `msi_misfit` are shares of each
    image's root mean square, and `hsi_sam` is in degrees. The MSI's figures leave out the `flagged` pixels.
    """
    hsi, msi = pair.hsi, pair.corrected_msi
    hsi_residual, msi_residual = residuals(cube, pair, flagged)
    found: dict[str, float] = {}
    for name, image, residual in (("hsi", hsi, hsi_residual), ("msi", msi, msi_residual)):
        known = ~np.isnan(residual)
        rmse, size = (float(root_mean_square(values[known])) for values in (residual, image))
        found |= {f"{name}_rmse": rmse, f"{name}_misfit": rmse / size if size else np.nan}
    unknown = np.isnan(hsi_residual)
    angle = np.nan if unknown.all() else metrics.sam(np.where(unknown, np.nan, hsi), hsi + hsi_residual)
    return found | {"hsi_sam": angle}


def residuals(
    cube: np.ndarray, pair: CalibratedPair, flagged: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """What each sensor would record of the cube, less the HSI and the corrected MSI. NaN where either is unknown.

    `flagged` (rows, cols) marks pixels in which the cube is not meant to follow the MSI, such as clouds.
    """
    msi, calibration = pair.corrected_msi, pair.calibration
    hsi_residual = np.empty(pair.hsi.shape, np.result_type(cube, pair.hsi))
    for bands, blur in pair.detectors():
        recorded = blur.forward(cube if len(bands) == cube.shape[2] else cube.take(bands, 2))
        at_border = blur.inside() < _LEAST_INSIDE
        if not at_border.all():
            recorded[at_border] = np.nan
        hsi_residual[..., bands] = recorded - pair.hsi[..., bands]

    present = ~np.isnan(cube).all((0, 1))
    if not present.any():
        return hsi_residual, np.full(msi.shape, np.nan)
    response = calibration.gain[:, None] * calibration.srf[:, present]
    seen = mode3_product(cube if present.all() else cube[..., present], response.T, calibration.dark)
    if flagged is not None:
        seen[flagged] = np.nan
    return hsi_residual, seen - msi


def root_mean_square(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Of the values that are not NaN, and NaN where there is none."""
    count = np.sum(~np.isnan(values), axis)
    return np.sqrt(np.nansum(np.square(values, dtype=float), axis) / np.where(count > 0, count, np.nan))
