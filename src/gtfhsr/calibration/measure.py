"""The SRF, the gains, the noise and the agreement under a settled hypothesis, and what the user should hear of them."""

import numpy as np

from gtfhsr.calibration import noise
from gtfhsr.calibration.calibration import Calibration
from gtfhsr.calibration.choice import POOR_AGREEMENT
from gtfhsr.calibration.flags.changes import tolerance_of
from gtfhsr.calibration.flags.flags import Flag
from gtfhsr.calibration.flags.selection import training_pixels
from gtfhsr.calibration.geometry.search import REACH
from gtfhsr.calibration.known import Known
from gtfhsr.calibration.radiometry.response import Response, estimate_response, fit_stated_gains
from gtfhsr.calibration.trial import Trial
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.images.statistics import chosen_pixels, inverse_spread, least_squares
from gtfhsr.ops.sensors import srf as srfs
from gtfhsr.ops.tucker import mode3_product

SUSPECT = 0.01  # a misfit above this share of the MSI's standard deviation is worth a second opinion
_EXACT = 3e-4  # a misfit below this is rounding
_MOST_SPECTRA = 4096
_MUCH_SATURATED = 0.2  # of the MSI's pixels
_SIGNIFICANT = 4.0  # standard errors


def measure(trial: Trial, known: Known) -> tuple[Calibration, list[str]]:
    """The calibration, and the warnings."""
    pair, hypothesis = trial.evidence.pair, trial.hypothesis
    hsi, trusted = _aligned_hsi(trial), training_pixels(pair.flags, trial.blur)
    pixels = chosen_pixels(hsi, trusted, _MOST_SPECTRA)
    spectra, targets = hsi[pixels].astype(float), trial.degraded_msi[pixels].astype(float)
    if known.srf is None:
        support = None if known.band_edges is None else srfs.from_edges(known.wavelengths, known.band_edges) > 0
        response = estimate_response(spectra, targets, support, known.wavelengths)
    else:
        response = fit_stated_gains(spectra, targets, known.srf)

    warnings, best = _warnings_of_the_msi(trial, known), response
    if response.misfit > SUSPECT and (known.srf is not None or known.band_edges is not None):
        free = estimate_response(spectra, targets, None, known.wavelengths)
        if response.misfit > max(SUSPECT / 2, 2 * free.misfit) and _misses_ground(trial, hsi, trusted, response):
            best, given = free, "given SRF" if known.srf is not None else "MSI's band edges"
            warnings.append(
                f"The data contradict the {given}: that leaves {response.misfit:.1%} of the MSI unexplained, and "
                f"an estimated SRF {free.misfit:.1%}. Check the sensor, the wavelengths and the band order."
            )

    hsi_noise, msi_noise = np.zeros(hsi.shape[2]), np.zeros(targets.shape[1])
    if best.misfit >= _EXACT:
        floors = noise.hsi_floor(pair.hsi, trusted), noise.msi_floor(trial.msi, pair.flags.holes)
        if known.earlier is not None:
            floors = (
                np.minimum(floors[0], known.earlier.hsi_noise**2),
                np.minimum(floors[1], known.earlier.msi_noise**2),
            )
        hsi_noise, msi_noise = map(np.sqrt, noise.capped(*floors, best, trial.blur.noise_gain))
    blur = hypothesis.blur
    calibration = Calibration(
        ratio=blur.ratio,
        offset=blur.offset if isinstance(blur, Degradation) else (0, 0),
        psf=blur.psf if isinstance(blur, Degradation) else None,
        srf=response.srf,
        gain=response.gain,
        dark=response.dark,
        hsi_noise=hsi_noise,
        msi_noise=msi_noise,
        tolerance=tolerance_of(response.variances, targets),
        agreement=max(trial.agreement, trial.coarser().agreement),
        detectors=hypothesis.detectors,
        detector_shifts=hypothesis.detector_shifts,
        tone=hypothesis.tone,
        srf_is_stated=best is response and known.states_srf,
        boundary=blur.boundary if isinstance(blur, Degradation) else "reflect",
    )
    return calibration, warnings


def _aligned_hsi(trial: Trial) -> np.ndarray:
    """As far as the MSI tells, the HSI with every detector where the first lies."""
    hsi = trial.evidence.pair.hsi
    for bands, moved in trial.other_detectors():
        gains = least_squares(trial.detail(moved)[trial.valid], trial.detail(hsi)[trial.valid]) * bands
        hsi = hsi + mode3_product(trial.degraded_msi - moved, gains)
    return hsi


def _misses_ground(trial: Trial, hsi: np.ndarray, trusted: np.ndarray, response: Response) -> bool:
    """Whether what a response leaves is alike in neighbouring pixels. What noise alone leaves is not."""
    misses = (trial.degraded_msi - mode3_product(hsi, response.srf.T * response.gain, response.dark)) * trusted[
        ..., None
    ]
    misses = misses * inverse_spread(trial.degraded_msi[trusted])
    products = np.concatenate([(misses[1:] * misses[:-1]).sum(2), (misses[:, 1:] * misses[:, :-1]).sum(2)], None)
    return bool(products.sum() > _SIGNIFICANT * np.linalg.norm(products) and products.sum() > np.sum(misses**2) / 2)


def _warnings_of_the_msi(trial: Trial, known: Known) -> list[str]:
    pair, warnings = trial.evidence.pair, []
    flat = np.flatnonzero(inverse_spread(trial.degraded_msi[trial.valid]) == 0)
    dead = [band + 1 for band in flat if np.ptp(pair.msi[..., band]) <= 1e-6 * abs(pair.msi[0, 0, band])]
    if len(dead) == pair.msi.shape[2] and not inverse_spread(pair.hsi[trial.valid]).any():
        return []  # the ground is uniform
    if len(dead) == pair.msi.shape[2]:
        return ["The MSI is blank, so the cube is only a smooth enlargement of the HSI. Check the MSI's file."]
    if dead:
        warnings.append(
            f"MSI band {', '.join(map(str, dead))} has one value everywhere, or none, and adds no detail. "
            "Check the MSI's file, or leave that band out."
        )
    if (share := pair.flags.in_msi(Flag.SATURATED).mean()) > _MUCH_SATURATED:
        warnings.append(f"The MSI is saturated in {share:.0%} of its pixels. There the cube has less detail, or none.")
    if trial.agreement < POOR_AGREEMENT:
        searched = f", and no displacement of up to {REACH} HSI pixels was found that helps" if known.may_move else ""
        warnings.append(
            f"The two images agree poorly ({trial.agreement:.2f}, where a good pair is above {POOR_AGREEMENT})"
            f"{searched}. The cube has little of the MSI's detail. Check that they show the same, textured ground "
            "at about the same time, and mask any clouds."
        )
    return warnings
