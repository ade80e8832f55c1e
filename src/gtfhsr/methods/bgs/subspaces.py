"""Algorithm 1: subspace identification."""

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.methods.bgs.atoms import learn_atoms
from gtfhsr.methods.bgs.settings import BgsSettings
from gtfhsr.ops.degradation import KroneckerBlur
from gtfhsr.runtime.threads import side_by_side


def unfold(image: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(image, axis, 0).astype(float, order="C").reshape(image.shape[axis], -1)


def spatial_factors(hsi: np.ndarray, msi: np.ndarray, blur: KroneckerBlur, settings: BgsSettings) -> list[np.ndarray]:
    """U1 and U2 (steps 1 to 13), with orthonormal columns."""
    ranks = settings.spatial_ranks or blur.shape
    if ranks[0] > blur.shape[0] or ranks[1] > blur.shape[1]:
        raise InputError(f"The spatial ranks {ranks} exceed the MSI's size {blur.shape}. Lower them.")
    factors = side_by_side(lambda axis: _singular_vectors(unfold(msi, axis), ranks[axis]), (0, 1))
    for axis, rank in enumerate(ranks):
        if learned := min(round(settings.learned_share * rank), rank - 1):
            known = factors[axis][:, : rank - learned]
            atoms = learn_atoms(unfold(hsi, axis), known, learned, blur, axis, settings.atom_sparsity)
            # Side by side they are nearly dependent. QR keeps their span, and the SVD atoms up to sign.
            factors[axis] = np.linalg.qr(np.hstack([known, atoms]))[0]
    return factors


def _singular_vectors(matrix: np.ndarray, count: int) -> np.ndarray:
    """The leading left ones, as columns."""
    return np.ascontiguousarray(np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1][:, :count])
