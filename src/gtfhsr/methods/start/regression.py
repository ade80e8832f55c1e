"""The linear map from MSI values to spectra."""

import numpy as np

_FOLDS = 5
_RIDGES = np.r_[1e-9, np.geomspace(1e-5, 1e3, 25)]  # relative to the strongest component


def detail_slopes(
    hsi: np.ndarray, coarse_guide: np.ndarray, trusted: np.ndarray, guide: np.ndarray, misfit: float
) -> np.ndarray:
    """The matrix (MSI bands, HSI bands) that turns the MSI's detail into the cube's.

    The map will supply detail only, so it is fitted to the coarse images' own finest detail. Its ridge
    penalises the detail that it would add at full resolution, and grows as the pair's agreement falls.
    """
    features, targets = _laplacian(coarse_guide, trusted), _laplacian(hsi, trusted)
    features = features.astype(float) @ (whitener := _detail_whitener(guide))
    parts = list(zip(np.array_split(features, _FOLDS), np.array_split(targets, _FOLDS)))
    grams, moments = np.array([x.T @ x for x, _ in parts]), np.array([x.T @ y for x, y in parts])
    gram, moment = grams.sum(0), moments.sum(0)
    if not gram.any():
        return np.zeros((guide.shape[2], hsi.shape[2]))
    ridges = _RIDGES[:, None, None] * np.linalg.eigvalsh(gram)[-1] * np.eye(len(gram))
    errors = np.full(len(ridges), np.einsum("ij,ij->", targets, targets, dtype=float))
    for held_gram, held_moment in zip(grams, moments):
        slopes = np.linalg.inv(gram - held_gram + ridges) @ (moment - held_moment)
        errors += np.sum(slopes * (held_gram @ slopes - 2 * held_moment), (1, 2))
    # Cross-validation sees only the coarse scale. The worse the pair, the more of its gain is given up.
    tolerated = errors.min() + (errors[-1] - errors.min()) * min(misfit, 1) ** 3 * 0.8
    ridge = ridges[np.flatnonzero(errors <= tolerated)[-1]]
    return whitener @ np.linalg.solve(gram + ridge, moment)


def _laplacian(image: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Each trusted pixel's summed differences from its trusted neighbours, as (pixels, bands)."""
    total = np.zeros_like(image)
    for near, far in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        step = image[near] - image[far]
        step[~(trusted[near] & trusted[far])] = 0
        total[near] += step
        total[far] -= step
    # Scattered pixels have no neighbours; their differences from the mean must do.
    return total[trusted] if _has_neighbours(trusted) else image[trusted] - image[trusted].mean(0)


def _has_neighbours(trusted: np.ndarray) -> bool:
    return bool(np.sum(trusted[1:] & trusted[:-1]) + np.sum(trusted[:, 1:] & trusted[:, :-1]) > trusted.sum() / 2)


def _detail_whitener(guide: np.ndarray) -> np.ndarray:
    """Mixes of the bands whose pixel-to-pixel steps are uncorrelated and equally large. Repeated bands drop out."""
    every = 1 + int(np.sqrt(guide[..., 0].size / 2048))
    corner = guide[:-1:every, :-1:every]
    steps = np.concatenate([guide[1::every, :-1:every] - corner, guide[:-1:every, 1::every] - corner])
    steps = steps.reshape(-1, guide.shape[2]).astype(float)
    # The bands have unit variance, so the floor stands for detail that the sample missed, or for rounding.
    variances, axes = np.linalg.eigh(steps.T @ steps / max(len(steps), 1))
    return axes / np.sqrt(np.maximum(variances, 1e-6 * variances[-1] + 1e-9))
