"""`guided`: a Gaussian process from MSI values to spectra, trained on the coarse grid through the blur."""

import numpy as np

from gtfhsr.calibration.calibration import Calibration
from gtfhsr.methods.guided.features import Features
from gtfhsr.methods.guided.process import WHITE, Process
from gtfhsr.methods.patches import patches
from gtfhsr.methods.result import Result
from gtfhsr.methods.settings import GuidedSettings
from gtfhsr.methods.spectral_basis import spectral_factor
from gtfhsr.methods.start.linear import Start
from gtfhsr.model.degradation import Blur
from gtfhsr.model.tucker import mix

_PATCH = 32  # HSI pixels a side; the solve is cubic in their number
_HALF_TRUST = 0.25  # the misfit at which half of the predicted detail is used
_DRAWS = 24
_UNDERSTATEMENT = 4  # on real scenes the errors' variance is about this many times the posterior's


def fuse_guided(start: Start, blur: Blur, calibration: Calibration, settings: GuidedSettings) -> Result:
    features = Features(start.guide, blur)
    basis = spectral_factor(start.residual * start.covered[..., None], settings.components)
    targets = mix(start.residual, basis)
    # Pixels at a border or beside a hole count for little, and missing ones for nothing.
    noise = np.where(start.trusted, 10 * start.misfit**2, np.where(start.covered, 30.0, 1e6))
    detail = np.zeros((*blur.shape, basis.shape[1]), targets.dtype)
    errors = np.zeros((*blur.shape, _DRAWS * settings.uncertainty), targets.dtype)
    surprise, rng = np.zeros((*blur.coarse_shape, 2)), np.random.default_rng(0)
    for patch in patches(blur, (_PATCH, _PATCH)):
        process = Process(features.coarse[patch.coarse], features.hinged[patch.coarse], noise[patch.coarse])
        weights, maps, alpha = process.posterior(targets[patch.coarse].reshape(-1, basis.shape[1]))
        patch.add(features.evaluate(patch, weights, maps), detail)
        if settings.uncertainty:
            weights, maps, drawn_alpha = process.errors(_DRAWS, rng)
            # Patches draw independently, so it is their variances that must blend.
            blend = patch._replace(row_weights=patch.row_weights**0.5, col_weights=patch.col_weights**0.5)
            blend.add(features.evaluate(patch, weights, maps), errors)
            energies = np.sum(np.square(alpha, dtype=float), 1), np.mean(drawn_alpha**2, 1)
            surprise[patch.coarse] += np.stack(energies, 1).reshape(surprise[patch.coarse].shape)
    del features
    uncertainty = _uncertainty(errors, surprise, start, blur, calibration) if settings.uncertainty else None
    spectra = basis.T / (1 + (start.misfit / _HALF_TRUST) ** 4)
    remainder = (start.residual - mix(blur.forward(detail), spectra)) * start.covered[..., None]
    cube = blur.lift(remainder, start.damping)(onto=start.cube(detail, spectra))
    return Result(cube, calibration, uncertainty=uncertainty)


def _uncertainty(
    errors: np.ndarray, surprise: np.ndarray, start: Start, blur: Blur, calibration: Calibration
) -> np.ndarray:
    """The posterior's spread, scaled by how much more the data surprise the process than its own draws do."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    # The lift corrects whatever the HSI can see of an error.
    blur.lift(-blur.forward(errors) * start.covered[..., None], start.damping)(onto=errors)
    local = gaussian_filter(surprise, (1, 1, 0)) + 0.05 * surprise.mean((0, 1))
    at = [
        np.interp(np.arange(n), blur.centres(axis), np.arange(len(blur.centres(axis))))
        for axis, n in enumerate(blur.shape)
    ]
    scale = map_coordinates(local[..., 0] / local[..., 1], np.meshgrid(*at, indexing="ij"), order=1)
    # What is white on the coarse grid is an average over fine pixels that each vary more.
    variance = (
        scale
        * (_UNDERSTATEMENT * np.einsum("ijk,ijk->ij", errors, errors) / _DRAWS + WHITE / blur.noise_gain)
        / len(start.mean)
    )
    return np.sqrt(variance + np.mean(calibration.hsi_noise**2) / 4).astype(errors.dtype)
