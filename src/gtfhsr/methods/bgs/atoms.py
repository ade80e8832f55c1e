"""Steps 3 to 13 of Algorithm 1: the spatial atoms that only the HSI shows, by sparse dictionary learning."""

import numpy as np

from gtfhsr.ops.degradation import KroneckerBlur
from gtfhsr.runtime.limits import check_memory

RHO, GROWTH, MOST_RHO = 0.1, 1.3, 1e6
TOLERANCE, MOST_ITERATIONS = 1e-3, 60
CG_TOLERANCE, MOST_CG_STEPS = 1e-10, 200


def learn_atoms(
    unfolded: np.ndarray, known: np.ndarray, count: int, blur: KroneckerBlur, axis: int, sparsity: float
) -> np.ndarray:
    """Uˣ, for the HSI's unfolding X and the SVD atoms Uʸ. Codes are (term, atom, column of X)."""
    degraded = blur.factor_products(axis, known)
    shape = len(degraded), known.shape[1] + count, unfolded.shape[1]
    check_memory(48 * int(np.prod(shape)), "Learning atoms", "Set learned_share to 0, or crop the images.")
    sparse = np.random.default_rng(0).random(shape)
    codes, dual, atoms, rho = sparse.copy(), np.zeros(shape), np.zeros((len(known), count)), RHO
    for _ in range(MOST_ITERATIONS):
        remainder = unfolded - np.sum(degraded @ codes[:, : known.shape[1]], 0)
        previous, atoms = atoms, _atom_step(remainder, codes[:, known.shape[1] :], atoms, blur, axis)
        dictionary = np.hstack([*np.concatenate([degraded, blur.factor_products(axis, atoms)], axis=2)])
        codes = _code_step(unfolded, dictionary, sparse + dual / rho, rho)
        sparse = codes - dual / rho
        sparse -= sparse.clip(-sparsity / rho, sparsity / rho)
        dual += rho * (sparse - codes)
        rho = min(GROWTH * rho, MOST_RHO)
        if np.linalg.norm(atoms - previous) < TOLERANCE * np.linalg.norm(previous):
            break
    return atoms


def _atom_step(
    remainder: np.ndarray, codes: np.ndarray, atoms: np.ndarray, blur: KroneckerBlur, axis: int
) -> np.ndarray:
    """Step 7: set the gradient to zero, by conjugate gradients."""
    from scipy.sparse.linalg import LinearOperator, cg

    overlaps = np.tensordot(codes, codes, (2, 2))

    def normal(flat: np.ndarray) -> np.ndarray:
        degraded = blur.factor_products(axis, flat.reshape(atoms.shape))
        return blur.factor_adjoint(axis, np.tensordot(degraded, overlaps, ((0, 2), (0, 1))).transpose(1, 0, 2)).ravel()

    target = blur.factor_adjoint(axis, remainder @ codes.transpose(0, 2, 1)).ravel()
    operator = LinearOperator((atoms.size, atoms.size), normal, dtype=float)
    return cg(operator, target, atoms.ravel(), rtol=CG_TOLERANCE, maxiter=MOST_CG_STEPS)[0].reshape(atoms.shape)


def _code_step(unfolded: np.ndarray, dictionary: np.ndarray, anchor: np.ndarray, rho: float) -> np.ndarray:
    """Step 9 in Woodbury's form, which inverts a matrix of the HSI's side, not of L · kr."""
    small = dictionary @ dictionary.T + rho / 2 * np.eye(len(dictionary))
    miss = unfolded - dictionary @ anchor.reshape(dictionary.shape[1], -1)
    return anchor + (dictionary.T @ np.linalg.solve(small, miss)).reshape(anchor.shape)
