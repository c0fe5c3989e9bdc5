"""The ways from a Hankel matrix to its nodes λʳ that the paper names.

Each takes the matrix H as its SVD, and the number of nodes. ``vectors * values`` has the same column space
and Gram matrix as H, so it stands in for H however many samples there are.
"""

from collections.abc import Callable

import numpy as np

from subnyq.kernels.structs import Array
from subnyq.paper.subspace import Subspace


def esprit(subspace: Subspace, order: int) -> Array:
    """Roy and Kailath: the signal subspace, shifted by one row, is itself times a matrix with these nodes."""
    signal = subspace.vectors[:, :order]
    last = signal[-1]
    shifted = signal[:-1].conj().T @ signal[1:]
    # The columns are orthonormal but for the dropped last row, so the least-squares inverse has rank one.
    shifted += np.outer(last.conj(), last @ shifted) / max(1 - np.vdot(last, last).real, 1e-12)
    return np.linalg.eigvals(shifted)


def matrix_pencil(subspace: Subspace, order: int) -> Array:
    """Hua and Sarkar: the eigenvalues of the shifted matrix against the truncated unshifted one."""
    hankel = subspace.vectors * subspace.values
    left, values, right = np.linalg.svd(hankel[:-1], full_matrices=False)
    return np.linalg.eigvals(left[:, :order].conj().T @ hankel[1:] @ right[:order].conj().T / values[:order])


def root_music(subspace: Subspace, order: int) -> Array:
    """Schmidt's MUSIC in root form: the nodes are where the noise subspace's polynomials vanish together."""
    noise = subspace.vectors[:, order:]
    projector = noise @ noise.conj().T
    rows = len(projector)
    roots = np.roots([np.trace(projector, offset) for offset in range(rows - 1, -rows, -1)])
    # Roots come in pairs mirrored in the unit circle, which noise pulls apart: the angle is right, and
    # the radius is not. Steps down the null spectrum, off the circle, recover the decay.
    inside = roots[np.argsort(np.abs(roots), kind="stable")[: rows - 1]]
    nodes = inside[np.argsort(-np.abs(inside), kind="stable")[:order]]
    exponents = 1j * np.angle(nodes)
    lags = np.arange(rows)[:, None] - (rows - 1) / 2
    for _ in range(8):
        steering = np.exp(lags * exponents)
        miss, slope = noise.conj().T @ steering, noise.conj().T @ (lags * steering)
        step = np.sum(slope.conj() * miss, axis=0) / (np.sum(np.abs(slope) ** 2, axis=0) + 1e-300)
        exponents -= step / np.maximum(1, np.abs(step) * rows / 2)
    return np.exp(exponents)


def approximate_prony(subspace: Subspace, order: int) -> Array:
    """Potts and Tasche: the roots of a near-null vector of H, of which those with the most weight stay."""
    noise = subspace.vectors[:, order:]
    # Of all such vectors, the monic one of least norm keeps its spare roots away from the tones.
    polynomial = noise.conj() @ noise[-1]
    return _heaviest(subspace, np.roots(polynomial[::-1]), order)


def overdetermined_eigenvalues(subspace: Subspace, order: int) -> Array:
    """The rectangular pencil (H₁, H₀), solved by the least change to both that leaves `order` nodes."""
    hankel = subspace.vectors[:, :order] * subspace.values[:order]
    directions = np.linalg.svd(np.hstack([hankel[:-1], hankel[1:]]), full_matrices=False)[2][:order]
    return np.linalg.eigvals(np.linalg.lstsq(directions[:, :order], directions[:, order:])[0])


def simultaneous_qr(subspace: Subspace, order: int) -> Array:
    """Golub, Milanfar and Varah: one QR factorisation reduces H₀ and H₁ together; QZ solves the pencil."""
    from scipy.linalg import eigvals

    hankel = subspace.vectors[:, :order] * subspace.values[:order]
    triangle = np.asarray(np.linalg.qr(np.hstack([hankel[:-1], hankel[1:]]), mode="r"))[:order]
    return np.asarray(eigvals(triangle[:, order:], triangle[:, :order]))


def _heaviest(subspace: Subspace, nodes: Array, order: int) -> Array:
    lags = np.arange(len(subspace.vectors))[:, None]
    exponents = np.log(nodes.astype(complex) + 1e-30)
    vandermonde = np.exp(lags * exponents - lags[-1] * np.maximum(exponents.real, 0))
    vandermonde /= np.linalg.norm(vandermonde, axis=0)
    weights = np.linalg.lstsq(vandermonde, subspace.vectors[:, :order])[0]
    return nodes[np.argsort(-np.linalg.norm(weights, axis=1), kind="stable")[:order]]


BACKENDS: dict[str, Callable[[Subspace, int], Array]] = {
    "esprit": esprit,
    "pencil": matrix_pencil,
    "music": root_music,
    "apm": approximate_prony,
    "oeig": overdetermined_eigenvalues,
    "qr": simultaneous_qr,
}
