"""Algorithm 1: subspace identification."""

import functools

import numpy as np

from gtfhsr.errors import InputError
from gtfhsr.methods.atoms import learn_atoms
from gtfhsr.methods.settings import BgsSettings
from gtfhsr.model.degradation import Blur
from gtfhsr.runtime.threads import concurrently


def unfold(image: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(image, axis, 0).astype(float, order="C").reshape(image.shape[axis], -1)


def leading_vectors(image: np.ndarray, axis: int, count: int) -> np.ndarray:
    """The first left singular vectors of the unfolding along this axis."""
    unfolded = unfold(image, axis)
    return np.linalg.eigh(unfolded @ unfolded.T)[1][:, ::-1][:, :count]


def spectral_factor(hsi: np.ndarray, rank: int) -> np.ndarray:
    """U3 (step 14). It stays clear of bands that are all zero, so that they stay so."""
    live = hsi.any((0, 1)) if hsi.any() else np.ones(hsi.shape[2], bool)
    factor = np.zeros((hsi.shape[2], min(rank, live.sum())))
    factor[live] = leading_vectors(hsi if live.all() else hsi[..., live], 2, rank)
    return factor


def spatial_factors(hsi: np.ndarray, msi: np.ndarray, blur: Blur, settings: BgsSettings) -> list[np.ndarray]:
    """U1 and U2 (steps 1 to 13), with orthonormal columns."""
    ranks = settings.spatial_ranks or blur.shape
    if ranks[0] > blur.shape[0] or ranks[1] > blur.shape[1]:
        raise InputError(f"The spatial ranks {ranks} exceed the MSI's size {blur.shape}. Lower them.")
    factors = concurrently([functools.partial(leading_vectors, msi, axis, ranks[axis]) for axis in (0, 1)])
    for axis, rank in enumerate(ranks):
        if learned := min(round(settings.learned_share * rank), rank - 1):
            known = factors[axis][:, : rank - learned]
            atoms = learn_atoms(unfold(hsi, axis), known, learned, blur, axis, settings.atom_sparsity)
            # Side by side they are nearly dependent. QR keeps their span, and the SVD atoms up to sign.
            factors[axis] = np.linalg.qr(np.hstack([known, atoms]))[0]
    return factors
