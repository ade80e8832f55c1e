"""The conditions of the paper's recoverability theorem (Theorem 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.ops.checks import finite_matrix, real_array
from gtfhsr.ops.degradation import Degradation
from gtfhsr.ops.matrix_degradation import MatrixDegradation
from gtfhsr.ops.sensors import srf as srfs


@dataclass(frozen=True)
class Recoverability:
    """Which conditions hold. The theorem also assumes a generic core, which no test can confirm."""

    conditions: dict[str, bool]
    kronecker_rank: int

    @property
    def holds(self) -> bool:
        """Whether every condition holds."""
        return all(self.conditions.values())


def check_recoverability(
    core: Any, factors: Any, degradation: Any, srf: Any, coarse_shape: tuple[int, int] | None = None
) -> Recoverability:
    """Say whether the pair determines the cube core ×₁ U1 ×₂ U2 ×₃ U3 among cubes of its spatial ranks.

    Parameters
    ----------
    core, factors
        The core (L1, L2, C) and the matrices (U1, U2, U3).
    degradation
        A `Degradation`, or the paper's matrix D together with `coarse_shape`.
    srf
        The responses (MSI bands, HSI bands).
    """
    core, factors = real_array(core, "core"), [finite_matrix(factor, "factor") for factor in factors]
    if core.ndim != 3 or tuple(factor.shape[1] for factor in factors) != core.shape:
        raise InputError(f"The factors do not fit a core of shape {core.shape}. Give U1, U2 and U3, by columns.")
    shape = len(factors[0]), len(factors[1])
    if not isinstance(degradation, Degradation):
        if coarse_shape is None:
            raise InputError("A matrix D does not tell the HSI's size. Give coarse_shape too.")
        degradation = MatrixDegradation(degradation, shape, coarse_shape, None)
    if degradation.shape != shape:
        raise InputError(f"The blur is for {degradation.shape} pixels. Give one for the factors' {shape}.")
    response = srfs.checked(srf, len(np.atleast_2d(srf)), len(factors[2])) @ factors[2]
    msi = np.einsum("abc,ia,jb,kc->ijk", core, factors[0], factors[1], response, optimize=True)
    rank, (l1, l2, c) = np.linalg.matrix_rank, core.shape
    conditions = {
        "U1, U2 and U3 have full column rank": all(rank(factor) == factor.shape[1] for factor in factors),
        "L1 ≤ L2·C": l1 <= l2 * c,
        "L2 ≤ L1·C": l2 <= l1 * c,
        "S ≥ 3": len(factors[2]) >= 3,
    }
    for axis, n in enumerate("12"):
        degraded = degradation.factor_products(axis, factors[axis])
        conditions[f"rank [P{n}·U{n} of all terms] = L{n}·kr"] = rank(np.hstack(degraded)) == core.shape[axis] * len(
            degraded
        )
        conditions[f"rank Y[{n}] = L{n}"] = rank(np.moveaxis(msi, axis, 0).reshape(shape[axis], -1)) == core.shape[axis]
    return Recoverability({name: bool(holds) for name, holds in conditions.items()}, len(degraded))
