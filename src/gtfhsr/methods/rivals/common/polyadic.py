"""The canonical polyadic (CP) decomposition: tensor[i, j, k] ≈ Σ_f A[i, f] · B[j, f] · C[k, f]."""

from collections.abc import Sequence

import numpy as np

from gtfhsr.methods.rivals.common.solvers import Operator, conjugate_gradients

_OTHERS = ((1, 2), (0, 2), (0, 1))
_CG_STEPS = 10
_FIRST_RADIUS = 0.3  # of the trust region, as a share of the factors' norm
_JITTER = 4  # rounding errors that are added to a Gram matrix's diagonal


def normal_equations(tensor: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gram matrix E and the right side S with which this mode's least-squares factor solves X E = S."""
    first, second = (factors[n] for n in _OTHERS[mode])
    return (first.T @ first) * (second.T @ second), _contract(tensor, factors, mode)


def fit_factor(tensor: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """Return this mode's least-squares factor, given the other two."""
    gram, side = normal_equations(tensor, factors, mode)
    return np.linalg.solve(regularised(gram), side.T).T


def regularised(gram: np.ndarray) -> np.ndarray:
    """Make a Gram matrix definite, by no more than rounding could have changed it."""
    lift = _JITTER * np.finfo(gram.dtype).eps * (np.linalg.norm(gram, 1) or 1)
    return gram + lift * np.eye(len(gram), dtype=gram.dtype)


def gauss_newton(tensor: np.ndarray, start: Sequence[np.ndarray], iterations: int) -> list[np.ndarray]:
    """Fit the factors by inexact Gauss-Newton steps in a dogleg trust region (Sorber and others, 2013)."""
    point = _Linearisation(tensor, np.vstack(start))
    radius = _FIRST_RADIUS * float(np.linalg.norm(point.stacked))
    for _ in range(iterations):
        descent = point.descent()
        if not (curvature := np.vdot(descent, point.gramian(descent))) > 0:
            break
        cauchy = descent * (np.vdot(descent, descent) / curvature)
        newton = conjugate_gradients(point.gramian, descent, cauchy, _CG_STEPS, point.block_jacobi(), 1e-6)

        # Shrink the region until the step lowers the misfit (Nocedal and Wright, Algorithm 4.1).
        while radius > np.finfo(tensor.dtype).eps * np.linalg.norm(point.stacked):
            step = _dogleg(cauchy, newton, radius)
            trial, length = _Linearisation(tensor, point.stacked + step), float(np.linalg.norm(step))
            gain, promised = point.cost - trial.cost, np.vdot(step, descent - point.gramian(step) / 2)
            if gain > 0.75 * promised > 0:
                radius = max(radius, 2 * length)
            elif not gain > 0.25 * promised > 0:
                radius = length / 4
            if gain > 0:
                point = trial
                break
    return point.factors


class _Linearisation:
    """The misfit about one point, whose three factors are stacked into one matrix."""

    def __init__(self, tensor: np.ndarray, stacked: np.ndarray) -> None:
        self.stacked, self._cuts = stacked, np.cumsum(tensor.shape[:2])
        rows, cols, bands = self.factors = np.split(stacked, self._cuts)
        self._residual = tensor - (rows @ _khatri_rao(cols, bands).T).reshape(tensor.shape)
        self.cost = float(np.vdot(self._residual, self._residual)) / 2
        self._grams = [factor.T @ factor for factor in self.factors]
        self._blocks = [self._grams[first] * self._grams[second] for first, second in _OTHERS]

    def descent(self) -> np.ndarray:
        return np.vstack([_contract(self._residual, self.factors, mode) for mode in range(3)])

    def gramian(self, direction: np.ndarray) -> np.ndarray:
        """Apply Jᵀ J, from the factors' Gram matrices alone."""
        parts, grams = np.split(direction, self._cuts), self._grams
        crossed = [part.T @ factor for part, factor in zip(parts, self.factors)]
        return np.vstack(
            [
                parts[n] @ self._blocks[n] + self.factors[n] @ (crossed[a] * grams[b] + crossed[b] * grams[a])
                for n, (a, b) in enumerate(_OTHERS)
            ]
        )

    def block_jacobi(self) -> Operator:
        inverses = [np.linalg.inv(regularised(block)) for block in self._blocks]
        return lambda x: np.vstack([part @ inverse for part, inverse in zip(np.split(x, self._cuts), inverses)])


def _dogleg(cauchy: np.ndarray, newton: np.ndarray, radius: float) -> np.ndarray:
    """Follow the path through the Cauchy point to the Gauss-Newton point as far as the radius."""
    if np.linalg.norm(newton) <= radius:
        return newton
    if (length := np.linalg.norm(cauchy)) >= radius:
        return cauchy * (radius / length)
    leg = newton - cauchy
    square, along = np.vdot(leg, leg), np.vdot(cauchy, leg)
    return cauchy + leg * ((np.sqrt(along**2 + square * (radius**2 - length**2)) - along) / square)


def _khatri_rao(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, None] * second).reshape(-1, first.shape[1])


def _contract(tensor: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """Multiply the tensor's unfolding by the Khatri-Rao product of the other factors, without forming that."""
    shorter, longer = sorted(_OTHERS[mode], key=lambda n: tensor.shape[n])
    partial = np.tensordot(tensor.transpose(mode, shorter, longer), factors[longer], 1)
    return np.einsum("ijf,jf->if", partial, factors[shorter])
