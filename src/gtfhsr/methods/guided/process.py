"""The Gaussian process of `guided`, on one patch of HSI pixels.

The covariance of two pixels is a sum: linear in their MSI values; linear in random hinges of those values,
which makes it nonlinear; linear with coefficients that drift across the image, at two ranges; smooth; white.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from gtfhsr.model.tucker import mix

# Each term's variance, and its range in HSI pixels.
LINEAR, HINGE, WHITE = 150.0, 1.0, 0.018
DRIFTS = (0.1, 1.5), (0.37, 6.0)
SMOOTH = ((0.05, 3.0),)


@functools.lru_cache(maxsize=2)
def _decay(shape: tuple[int, int], terms: tuple[tuple[float, float], ...], dtype: np.dtype) -> np.ndarray:
    """Σ variance · exp(−distance / range) between all pixels of a patch."""
    distance = np.hypot(np.arange(1 - shape[0], shape[0])[:, None], np.arange(1 - shape[1], shape[1]))
    by_lag = sum(variance * np.exp(-distance / length) for variance, length in terms)
    windows = np.lib.stride_tricks.sliding_window_view(np.asarray(by_lag, dtype), shape)[::-1, ::-1]
    return windows.reshape(shape[0] * shape[1], -1).copy()


@functools.lru_cache(maxsize=2)
def _decay_root(shape: tuple[int, int], terms: tuple[tuple[float, float], ...], dtype: np.dtype) -> np.ndarray:
    return np.linalg.cholesky(_decay(shape, terms, dtype))


class Process:
    """Its arguments are (rows, cols, ...): the two sets of `Features`, and each pixel's extra variance."""

    def __init__(self, linear: np.ndarray, hinged: np.ndarray, noise: np.ndarray) -> None:
        self._shape, self._dtype = linear.shape[:2], linear.dtype
        self._linear, self._hinged = (part.reshape(noise.size, -1) for part in (linear, hinged))
        self._drift, self._smooth = (_decay(self._shape, terms, self._dtype) for terms in (DRIFTS, SMOOTH))
        self._noise = WHITE + noise.ravel()
        # The linear term is far larger than the rest. It is added by Woodbury's identity, so that the
        # large matrix stays well conditioned in float32.
        covariance = mix(self._linear, self._linear.T)
        covariance *= self._drift
        covariance += self._smooth
        covariance += mix(self._hinged, HINGE * self._hinged.T)
        covariance.flat[:: len(covariance) + 1] += self._noise
        factorise, self._solve_with = lapack.get_lapack_funcs(("potrf", "potrs"), (covariance,))
        self._root, failure = factorise(covariance.T, lower=True, overwrite_a=True, clean=False)
        if failure:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self._solved_linear = self._solve(self._linear).astype(float)
        self._precision = self._linear.T @ self._solved_linear + np.eye(linear.shape[2]) / LINEAR

    def posterior(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hinges' weights, the features' coefficient maps, and K⁻¹ · targets, for targets (pixels, k)."""
        solved = self._solve(targets)
        slopes = np.linalg.solve(self._precision, self._linear.T.astype(float) @ solved)
        alpha = (solved - self._solved_linear @ slopes).astype(self._dtype)
        products = (self._linear[:, :, None] * alpha[:, None]).reshape(len(alpha), -1)
        maps = mix(self._drift, products).reshape(len(alpha), *slopes.shape)
        maps += slopes
        return HINGE * self._hinged.T @ alpha, maps, alpha

    def errors(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws of the posterior's error, in the form of `posterior`: draw a truth, observe it, predict it."""

        def normal(*shape: int) -> np.ndarray:
            return rng.standard_normal(shape, dtype=self._dtype)

        pixels, features = self._linear.shape
        drift, smooth = (_decay_root(self._shape, terms, self._dtype) for terms in (DRIFTS, SMOOTH))
        weights = HINGE**0.5 * normal(self._hinged.shape[1], count)
        maps = mix(drift, normal(pixels, features * count)).reshape(pixels, features, count)
        observed = self._hinged @ weights + np.einsum("pf,pfk->pk", self._linear, maps)
        observed += mix(smooth, normal(pixels, count)) + np.sqrt(self._noise)[:, None] * normal(pixels, count)
        found_weights, found_maps, alpha = self.posterior(observed)
        return weights - found_weights, maps - found_maps, alpha

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return self._solve_with(self._root, right, lower=True)[0]
