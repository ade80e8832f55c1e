"""Slow, dense, literal transcriptions of the paper. They share no code with the library."""

import itertools

import numpy as np
from scipy.special import lambertw


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def leading(tensor, mode, count):
    matrix = unfold(tensor, mode)
    return np.linalg.svd(matrix, full_matrices=matrix.shape[1] < count)[0][:, :count]


def tucker(tensor, *matrices):
    for mode, matrix in enumerate(matrices):
        tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, mode)), 0, mode)
    return tensor


def degrade(cube, psf, ratio, offset=(0, 0), boundary="periodic"):
    """The model's formula, for whole offsets."""
    pad, (h, w) = 64, psf.shape
    mode = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}[boundary]
    padded = np.pad(cube, ((pad, pad), (pad, pad), (0, 0)), mode)
    hsi = np.zeros((-(-cube.shape[0] // ratio[0]), -(-cube.shape[1] // ratio[1]), cube.shape[2]))
    for i, j, a, b in np.ndindex(*hsi.shape[:2], h, w):
        row, col = offset[0] + ratio[0] * i - (a - h // 2), offset[1] + ratio[1] * j - (b - w // 2)
        hsi[i, j] += psf[a, b] * padded[pad + row, pad + col]
    return hsi


def matrix_d(psf, shape, ratio, offset=(0, 0), boundary="periodic"):
    """D of X₍₃₎ = Z₍₃₎ D, with pixels counted down the columns."""
    impulses = np.eye(shape[0] * shape[1]).reshape(*shape, -1, order="F")
    hsi = degrade(impulses, psf, ratio, offset, boundary)
    return hsi.reshape(-1, hsi.shape[2], order="F").T


def laplace_prox(norm, weight, gamma):
    """The closed form, by Lambert's W."""
    argument = -weight / gamma**2 * np.exp(-norm / gamma)
    if argument < -1 / np.e:
        return 0.0
    x = max(norm + gamma * lambertw(argument).real, 0)
    return x if (x - norm) ** 2 / 2 + weight * (1 - np.exp(-x / gamma)) < norm**2 / 2 else 0.0


def group_prox(core, block, weight, gamma=1.0):
    out = np.zeros_like(core)
    for corner in itertools.product(*(range(0, size, t) for size, t in zip(core.shape, block))):
        where = tuple(slice(first, first + t) for first, t in zip(corner, block))
        if norm := np.linalg.norm(core[where]):
            out[where] = core[where] * laplace_prox(norm, weight, gamma) / norm
    return out


def kronecker_solve(h, qs, k, tau):
    """argmin ‖H − S ×₁ Q1 ×₂ Q2 ×₃ Q3‖² + τ ‖S − K‖², by steps 8 to 14."""
    sigmas, vs = zip(*(np.linalg.eigh(q.T @ q) for q in qs))
    t = tucker(h, *(q.T for q in qs)) + tau * k
    return tucker(tucker(t, *(v.T for v in vs)) / (np.einsum("i,j,k", *sigmas) + tau), *vs)


def bgs_coding(x, y, terms, srf, factors, iterations, lam=1e2, rho=0.1, nu=1.1, block=(8, 8, 3), tau=1, **changes):
    """Algorithm 2, with the supplement's dual updates. Returns each iteration's core."""
    (u1, u2, u3), kr = factors, len(terms)
    wx, wy = changes.get("weights", (1, 1))
    g = changes.get("start", np.zeros([u.shape[1] for u in factors]))
    x, y, qs, qy = wx * x, wy * y, [(wx * p1 @ u1, p2 @ u2, u3) for p1, p2 in terms], (u1, u2, wy * srf @ u3)
    copies, duals = [g] * kr, [0 * g] * kr
    px, py, w, cores = 0 * x, 0 * y, 0 * g, []
    for _ in range(iterations):
        for r in range(kr):
            h = x + px / rho - sum(tucker(copies[other], *qs[other]) for other in range(kr) if other != r)
            copies[r] = kronecker_solve(h, qs[r], g + duals[r] / rho, 1)
        sparse = group_prox(g - w / rho, block, 2 * lam / rho, changes.get("gamma", 1.0))
        k = (sparse + w / rho + sum(copy - dual / rho for copy, dual in zip(copies, duals))) / (kr + 1)
        g = kronecker_solve(y + py / rho, qy, k, tau or kr + 1)
        px = px + rho * (x - sum(tucker(copy, *q) for copy, q in zip(copies, qs)))
        py, w = py + rho * (y - tucker(g, *qy)), w + rho * (sparse - g)
        duals = [dual + rho * (g - copy) for dual, copy in zip(duals, copies)]
        rho *= nu
        cores.append(g)
    return cores


def learn_atoms(x, ps, known, count, a, iterations, mu=3.0, rho=0.1, nu=1.3):
    """Steps 4 to 13 of Algorithm 1 from the codes `a`, with a direct solve in place of CG."""
    kr, size = len(ps), known.shape[1] + count
    b, m, atoms = a.copy(), 0 * a, np.zeros((len(known), count))
    for _ in range(iterations):
        parts = b.reshape(kr, size, -1)
        rest = x - sum(p @ known @ part[:-count] for p, part in zip(ps, parts))
        system = sum(np.kron(p, part[-count:].T) for p, part in zip(ps, parts))
        atoms = atoms + np.linalg.lstsq(system, rest.ravel() - system @ atoms.ravel(), 1e-9)[0].reshape(atoms.shape)
        d = np.hstack(ps) @ np.kron(np.eye(kr), np.hstack([known, atoms]))
        b = np.linalg.inv(d.T @ d + rho / 2 * np.eye(kr * size)) @ (d.T @ x + rho / 2 * (a + m / rho))
        a = np.sign(b - m / rho) * np.maximum(abs(b - m / rho) - mu / rho, 0)
        m, rho = m + rho * (a - b), nu * rho
    return atoms
