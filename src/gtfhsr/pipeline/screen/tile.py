"""The screen at work on one tile: what is taken out of the pair before it is solved, and out of the cube after."""

import dataclasses

import numpy as np

from gtfhsr.calibration.calibration import Calibration, expected_msi
from gtfhsr.calibration.corrections import relit, toned
from gtfhsr.calibration.flags.changes import without_changes
from gtfhsr.calibration.flags.fill import with_black_ground, without_fill
from gtfhsr.calibration.flags.flags import Flags
from gtfhsr.calibration.flags.pair import Pair, measured_pixels
from gtfhsr.calibration.flags.selection import beyond_the_hsi, without_spectrum
from gtfhsr.calibration.flags.spectra import completed
from gtfhsr.errors import warn
from gtfhsr.methods.cube import Factored
from gtfhsr.methods.result import Solution
from gtfhsr.ops.degradation import Blur
from gtfhsr.ops.images.masks import nearest_coarse
from gtfhsr.ops.images.statistics import over_pixels, spectra_at
from gtfhsr.pipeline.screen.scene import Screen

_LEAST_SPECTRA = 40
_RIDGE = 1e-6  # of the spectra's variance
_SCARCE = 0.25  # the share of a tile's spectra that must have a band


def screen_pair(pair: Pair, blur: Blur, calibration: Calibration, light: np.ndarray | None) -> Pair:
    """Correct the MSI's tone and light, and flag the remaining zeros, clouds and changes."""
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


def complete_scarce_bands(hsi: np.ndarray, screen: Screen) -> np.ndarray:
    """Predict, from the scene's spectra, the bands of which a tile has too little to learn them itself."""
    known, enough_rows = np.flatnonzero(screen.hsi_bands), hsi[: int(_SCARCE * len(hsi)) + 1]
    if not np.isnan(over_pixels(np.minimum, enough_rows)[known]).any():
        return hsi
    gaps = np.isnan(hsi)
    measured = measured_pixels(hsi, gaps)
    count = int(measured.sum())
    scarce = spectra_at(gaps, measured).sum(0, np.int32)[known] > (1 - _SCARCE) * count
    if not (scarce.any() and len(screen.spectra)):
        return hsi
    spectra = np.concatenate([hsi[measured][:, known], screen.spectra[:, known]])
    teaching = ~np.isnan(spectra[:, scarce]).any(1)
    spectra = completed(spectra, np.isnan(spectra))

    # Ridge regression on the other bands, over the spectra that have the scarce ones. Without any, the guess stays.
    if teaching.sum() >= _LEAST_SPECTRA and not scarce.all():
        mean = spectra[teaching].mean(0)
        others, wanted = (spectra[:, bands] - mean[bands] for bands in (~scarce, scarce))
        gram = others[teaching].T @ others[teaching]
        gram += (_RIDGE * np.trace(gram) or 1) * np.eye(len(gram))
        spectra[:, scarce] = mean[scarce] + others @ np.linalg.solve(gram, others[teaching].T @ wanted[teaching])
    hsi = hsi.copy()
    for band, values in zip(known[scarce], spectra[:count, scarce].T):
        hsi[measured, band] = np.where(gaps[measured, band], values, hsi[measured, band])
    return hsi


def with_junk(cube: Factored, junk: np.ndarray, bands: np.ndarray, blur: Blur) -> Factored:
    """Give these bands the values of the nearest HSI pixel. `junk` is (HSI rows, HSI cols, those bands)."""
    planes = np.nan_to_num(junk).astype(cube.scores.dtype)[nearest_coarse(blur)]
    others = ~np.isin(np.arange(cube.shape[2]), bands)
    knees = None if cube.knees is None else np.where(others, cube.knees, np.nan)
    if cube.basis is None:
        return Factored(cube.scores * others, None, knees).plus(planes, bands)
    return Factored(cube.scores, cube.basis * others, knees).plus(planes, bands)


def blank_unknown(
    solution: Solution, hsi: np.ndarray, flags: Flags, blur: Blur, screen: Screen, overhang: float | None
) -> Solution:
    """Take out the bands and the places of which the HSI, as it was read, says nothing.

    `overhang` is how many HSI pixels the cube may pass the HSI's edge, or None for any number.
    """
    cube, absent = solution.cube, flags.absent_bands.copy()
    absent[screen.junk] = False

    # A band that the sample lacked cannot be predicted in every tile, and so is predicted in none.
    if len(rare := np.flatnonzero(~screen.hsi_bands & ~flags.absent_bands)):
        cube = Factored(cube.dense())
        cube.scores[..., rare] += np.where(np.isnan(hsi[..., rare]), np.nan, 0)[nearest_coarse(blur)]

    beyond = None if overhang is None else beyond_the_hsi(blur, overhang)
    empty = flags.empty if screen.empty is None else screen.empty
    for unknown, value in (without_spectrum(flags, blur), empty), (beyond, np.nan):
        if unknown is not None:
            cube.scores[unknown] = value
            if solution.uncertainty is not None:
                solution.uncertainty[unknown] = np.nan
    if cube.basis is None:
        cube.scores[..., absent] = np.nan
    else:
        cube = dataclasses.replace(cube, basis=np.where(absent, np.nan, cube.basis))
    return solution._replace(cube=cube)
